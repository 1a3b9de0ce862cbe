"""The types of the keys and tables of a lattice's defects."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record


class CavityRecord(Record):
    """Each error is an estimate, in the unit of its value."""

    wavelength_nm: float | None
    Q: float | None
    mode_volume: float | None
    wavelength_error_nm: float | None
    Q_error: float | None
    mode_volume_error: float | None
    mode_area: float
    frequency: float
    defect: int
    fundamental: bool
    polarization: str
    parity_x: str | None
    parity_y: str | None
    nm_per_edge_nm: float | None
    nm_per_thickness_nm: float | None


class WaveguideRecord(Record):
    k: Floats
    wavelength_nm: Floats
    group_index: Floats
    frequency: Floats
    cutoff_nm: float | None
    wavelength_error_nm: float | None
    defect: int
    polarization: str
    parity_y: str | None
    nm_per_edge_nm: float | None
    nm_per_thickness_nm: float | None


class WaveguideTable(Record):
    defect: Ints
    band: Ints
    parity_y: Texts
    k: Floats
    frequency: Floats
    wavelength_nm: Floats
    group_index: Floats


class DefectKeys(Record):
    cavities: list[CavityRecord]
    waveguides: list[WaveguideRecord]
    waveguide_bands: WaveguideTable
