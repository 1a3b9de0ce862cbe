"""The types of a mask's keys and tables."""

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
