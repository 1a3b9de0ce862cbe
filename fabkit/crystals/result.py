"""The types of the result keys and tables of a lattice with its defects and spectrum, and of a pixel search.

Frequencies are a/λ, lengths without a unit are in periods a, and k-points are in the basis of the reciprocal
lattice. A key is present only if the spec calls for it.

`nm_per_edge_nm` is a mode's wavelength shift when every sidewall moves by 1 nm so as to add solid, and
`nm_per_thickness_nm` is its shift when the film is 1 nm thicker. `defect` is an index into the spec's
`[[defects]]`.
"""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.masks.result import MaskKeys
from fabkit.report.colors import ColorKeys
from fabkit.report.records import OpenRecord, Record
from fabkit.report.spectrum import SpectrumTable
from fabkit.search.report import HistoryTable


class CavityRecord(Record):
    """A cavity resonance. Each error is an estimate in the unit of its value, and the volume is in (λ/n)³."""

    wavelength_nm: float | None
    Q: float | None
    Q_radiation: float | None
    Q_absorption: float | None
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


class DisorderTable(Record):
    """The random samples of a cavity's main mode."""

    wavelength_nm: Floats
    Q: Floats


class DisorderHoleTable(Record):
    """Each hole's fractions of the variance of the wavelength and of the mean scattering loss."""

    column: Ints
    row: Ints
    x_nm: Floats
    y_nm: Floats
    wavelength_variance_fraction: Floats
    loss_fraction: Floats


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
    disorder: DisorderTable
    disorder_holes: DisorderHoleTable
    waveguides: list[WaveguideRecord]
    waveguide_bands: WaveguideTable


class Parities(Record):
    """Each mode's mirror parity, (k-points, bands): +1 if even, −1 if odd, and 0 off a mirror line."""

    TE: Ints
    TM: Ints


class Velocities(Record):
    """The group velocities in units of c, (k-points, bands, 2)."""

    TE: Floats
    TM: Floats


class BandsRecord(Record):
    """The band diagram. Frequencies are a/λ with shape (k-points, bands), or NaN if not guided."""

    k_points: Floats
    TE: Floats
    TM: Floats
    parity: Parities
    group_velocity: Velocities
    light_line: Floats


class GapBands(Record):
    """The numbers of the bands below and above a gap, counted from 1."""

    TE: list[int]
    TM: list[int]


class GapRecord(Record):
    """A band gap. `relative_width` is its width over its mid-gap frequency, with the estimated `error`."""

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
    """The band gaps of each kind, widest first."""

    TE: list[GapRecord]
    TM: list[GapRecord]
    complete: list[GapRecord]


class BasisRecord(Record):
    """The size of a plane-wave basis, and the largest estimated relative error of its bands."""

    plane_waves: int
    error: float


class ConvergenceRecord(Record):
    """The basis in which each polarisation was solved."""

    TE: BasisRecord
    TM: BasisRecord


class SymmetryRecord(Record):
    """The crystal's point group, and the corners of its irreducible Brillouin zone."""

    point_group: str
    irreducible_zone: Floats


class EffectiveIndices(Record):
    """The effective indices of an unpatterned film whose permittivity is `epsilon`."""

    epsilon: float
    TE: float
    TM: float


class MaterialsRecord(Record):
    """The permittivity of each named material at one wavelength, by its key in the spec."""

    wavelength_nm: float
    epsilon: OpenRecord


class SlabRecord(Record):
    """How the slab was solved, and its effective indices at one wavelength."""

    method: str
    wavelength_nm: float
    effective_indices: list[EffectiveIndices]


class FieldTable(Record):
    """Samples of Hz (TE) or Ez (TM), with a row for each mode and point."""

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
    """The density of states, in modes per cell and per unit of a/λ."""

    frequency: Floats
    TE: Floats
    TM: Floats


class LatticeKeys(DefectKeys, MaskKeys):
    """The keys and tables of a lattice's bands, defects and mask."""

    bands: BandsRecord
    gaps: Gaps
    directional_gaps: list[GapRecord]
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
    """The winning cell as `[pixels]` takes it, and its dielectric filling fraction."""

    rows: list[str]
    fill: float


class ClaimRecord(Record):
    """A cell's relative gap width according to the published solver, and according to the converged one."""

    size: int
    claimed: float
    converged: float


class PixelSearchRecord(Record):
    """The number of cells that were scored, and the kind of gap that was sought."""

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
    """The keys and tables of a pixel search, which include those of its winner as a lattice."""

    best: BestCell
    search: PixelSearchRecord
    history: PixelHistoryTable


class OrdersTable(Record):
    """The fraction of the incident power in each diffraction order G = m1 b1 + m2 b2."""

    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    m1: Ints
    m2: Ints
    R: Floats
    T: Floats


class FilmResonanceRecord(Record):
    """A guided resonance that the light excites. `width_nm` is its full width at half maximum."""

    wavelength_nm: float
    Q: float
    width_nm: float
    shift_nm_per_riu: float
    angle_deg: float
    polarization: str


class SpectrumConvergenceRecord(Record):
    """The size of the basis, the estimated error of R and T, and the relative error of the wavelengths."""

    plane_waves: int
    error: float
    wavelength_error: float


class LatticeResonanceRecord(FilmResonanceRecord):
    """A resonance from above or, with these keys and no angle or polarisation, one of a finite beam.

    There Q is the loaded one, and 1/Q is the sum of the inverses of its three parts. A part is null if it is
    absent, or if the method leaves it out.
    """

    peak_T: float | None
    Q_waveguide: float
    Q_radiation: float | None
    Q_propagation: float | None
    wavelength_error_nm: float
    Q_error: float | None
    peak_T_error: float | None


class LatticeSpectrumTable(SpectrumTable):
    """The columns of spectrum.csv. A finite beam has these in place of the angle and the polarisation."""

    loss: Floats
    r_phase_rad: Floats
    t_phase_rad: Floats
    r_group_delay_ps: Floats
    t_group_delay_ps: Floats


class BeamAmplitudeTable(Record):
    """The complex amplitudes r and t of a finite beam, for fields that vary as exp(−iωt)."""

    wavelength_nm: Floats
    r_real: Floats
    r_imag: Floats
    t_real: Floats
    t_imag: Floats


class FiniteBeamRecord(Record):
    """A finite beam's method and size, the estimated error of R and T, and the relative one of λ."""

    method: str
    periods: int
    length_um: float
    error: float
    wavelength_error: float


class LatticeSpectrumKeys(ColorKeys):
    """The keys and tables that `[spectrum]` or a finite beam adds to a lattice's result."""

    spectrum: LatticeSpectrumTable
    amplitudes: BeamAmplitudeTable
    finite: FiniteBeamRecord
    orders: OrdersTable
    resonances: list[LatticeResonanceRecord]
    spectrum_convergence: SpectrumConvergenceRecord
