"""The types of the result keys and tables of a lattice's cavities and waveguides."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record


class CavityRecord(Record):
    """A cavity resonance. Each error is an estimate in the unit of its value, and the volume is in (λ/n)³."""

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
    """A guided band, sampled at `k` in units of 2π over the pitch. The scalars are those of its last k."""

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
    """All guided bands, with a row for each band and k."""

    defect: Ints
    band: Ints
    parity_y: Texts
    k: Floats
    frequency: Floats
    wavelength_nm: Floats
    group_index: Floats


class DefectKeys(Record):
    """The keys and tables that `[[defects]]` add to a lattice's result."""

    cavities: list[CavityRecord]
    waveguides: list[WaveguideRecord]
    waveguide_bands: WaveguideTable
