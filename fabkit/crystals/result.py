"""The types of a lattice's keys and tables, and of a pixel search's."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.crystals.defects.result import DefectKeys
from fabkit.masks.result import MaskKeys
from fabkit.report.records import OpenRecord, Record
from fabkit.search.report import HistoryTable


class Parities(Record):
    TE: Ints
    TM: Ints


class Velocities(Record):
    TE: Floats
    TM: Floats


class BandsRecord(Record):
    """Frequencies are a/λ, of shape (k-points, bands)."""

    k_points: Floats
    TE: Floats
    TM: Floats
    parity: Parities
    group_velocity: Velocities
    light_line: Floats


class GapBands(Record):
    TE: list[int]
    TM: list[int]


class GapRecord(Record):
    lower: float
    upper: float
    width: float
    relative_width: float
    error: float
    bands: GapBands
    lower_k: Floats
    upper_k: Floats
    lower_on_light_line: bool
    upper_on_light_line: bool
    from_nm: float
    to_nm: float


class Gaps(Record):
    """Widest first."""

    TE: list[GapRecord]
    TM: list[GapRecord]
    complete: list[GapRecord]


class BasisRecord(Record):
    plane_waves: int
    error: float


class ConvergenceRecord(Record):
    TE: BasisRecord
    TM: BasisRecord


class SymmetryRecord(Record):
    point_group: str
    irreducible_zone: Floats


class EffectiveIndices(Record):
    epsilon: float
    TE: float
    TM: float


class MaterialsRecord(Record):
    wavelength_nm: float
    epsilon: OpenRecord


class SlabRecord(Record):
    method: str
    wavelength_nm: float
    effective_indices: list[EffectiveIndices]


class FieldTable(Record):
    polarization: Texts
    band: Ints
    k1: Floats
    k2: Floats
    x: Floats
    y: Floats
    z: Floats
    real: Floats
    imag: Floats


class DensityTable(Record):
    frequency: Floats
    TE: Floats
    TM: Floats


class LatticeKeys(DefectKeys, MaskKeys):
    bands: BandsRecord
    gaps: Gaps
    period_nm: float | None
    convergence: ConvergenceRecord
    symmetry: SymmetryRecord
    slab: SlabRecord
    materials: MaterialsRecord
    fields: FieldTable
    fields_in_depth: FieldTable
    contours: OpenRecord
    density_of_states: DensityTable


class BestCell(Record):
    rows: list[str]
    fill: float


class ClaimRecord(Record):
    size: int
    claimed: float
    converged: float


class PixelSearchRecord(Record):
    evaluations: int
    gap: str
    claims: list[ClaimRecord]


class PixelHistoryTable(HistoryTable):
    """The refined method has the first three columns, and the published one the last two."""

    rough_gap: Floats
    verified_gap: Floats
    widest_verified_gap: Floats
    mean_claimed_gap: Floats
    widest_claimed_gap: Floats


class PixelSearchKeys(LatticeKeys):
    best: BestCell
    search: PixelSearchRecord
    history: PixelHistoryTable
