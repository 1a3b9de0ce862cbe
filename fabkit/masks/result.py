"""The types of the keys and tables that a mask adds to a result.

Positions are in the top cell's coordinates. A *tone* is "solid", the material of higher permittivity, or
"air", and `draw` names the tone that the polygons represent. `as_made` holds the band gap as fabricated:
`lower` and `upper` are its edges as a/λ, or None if it is closed, and `relative_width` is its gap–midgap
ratio. An *edge error* moves every edge of the solid outward, and the *closing* one is the smallest in
magnitude at which the gap vanishes. `matrix` has a row for each combination of dose, period and bias.
"""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record


class LayerRecord(Record):
    layer: list[int]
    holds: str


class PortRecord(Record):
    cell: str
    name: str
    x_um: float
    y_um: float
    direction_deg: int
    width_nm: float


class Violation(Record):
    check: str
    tone: str | None
    size_nm: float
    at_um: Floats


class MaskRecord(Record):
    top_cell: str
    draw: str
    period_nm: float
    lattice_vectors_nm: Floats
    strain: float
    sites: int
    bounds_um: Floats
    layers: list[LayerRecord]
    ports: list[PortRecord]
    alignment_marks_um: Floats
    violations: list[Violation]
    acute_corners: int


class MadeEdges(Record):
    edge_error_nm: float
    thickness_error_nm: float
    lower: float | None
    upper: float | None
    relative_width: float


class AsMadeRecord(Record):
    cases: list[MadeEdges]
    common: MadeEdges
    closing_edge_error_nm: float | None


class MatrixTable(Record):
    label: Texts
    cell: Texts
    dose: Floats
    period_nm: Floats
    bias_nm: Floats
    layer: Ints
    datatype: Ints
    x_um: Floats
    y_um: Floats
    wavelength_nm: Floats


class PortTable(Record):
    cell: Texts
    name: Texts
    x_um: Floats
    y_um: Floats
    direction_deg: Ints
    width_nm: Floats


class MaskKeys(Record):
    mask: MaskRecord
    as_made: AsMadeRecord
    matrix: MatrixTable
    ports: PortTable
