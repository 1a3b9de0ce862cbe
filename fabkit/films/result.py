"""The typed records of a film's results. A *key* is an entry of result.json, and the manual defines each."""

from fabkit.core.arrays import Floats, Texts
from fabkit.report.colors import ColorKeys
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable


class AmplitudeTable(Record):
    """The columns of amplitudes.csv: the absorptance A, and the complex amplitudes r and t."""

    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    A: Floats
    r_real: Floats
    r_imag: Floats
    t_real: Floats
    t_imag: Floats


class ProfileTable(Record):
    """The columns of profile.csv, with one row for each layer from the top down."""

    thickness_nm: Floats
    n: Floats
    porosity: Floats


class FilmKeys(ColorKeys):
    """The keys and tables that every film's result has."""

    spectrum: SpectrumTable
    amplitudes: AmplitudeTable
    profile: ProfileTable
    layer_count: int
    depth_um: float
    reference_wavelength_nm: float


class TargetRecord(Record):
    """One target of a design, and the RMS error across its band."""

    quantity: str
    angle_deg: float
    polarization: str
    weight: float
    from_nm: float
    to_nm: float
    rms: float


class StackResonanceRecord(Record):
    """One resonance of a stack. See `films.resonances.StackResonance`."""

    wavelength_nm: float
    width_nm: float
    Q: float
    depth: float
    shift_nm_per_riu: float | None
    angle_deg: float
    polarization: str


class AngularDipRecord(Record):
    """One resonant dip of an angle scan. See `films.dips.AngularDip`."""

    wavelength_nm: float
    polarization: str
    angle_deg: float
    width_deg: float
    R: float
    depth: float
    effective_index: float
    sensitivity_deg_per_riu: float | None
    analyte: str | None
    penetration_depth_nm: float | None


class ResonancePairRecord(Record):
    """A simulated resonance beside the measured one, whose values are None if it was not seen."""

    measurement: int
    measured_nm: float | None
    simulated_nm: float
    shift_nm: float | None
    measured_Q: float | None
    simulated_Q: float
    measured_depth: float | None
    simulated_depth: float | None


class DipPairRecord(Record):
    """A simulated dip of an angle scan beside the measured one, whose values are None if it was not seen."""

    measurement: int
    measured_deg: float | None
    simulated_deg: float
    shift_deg: float | None
    measured_width_deg: float | None
    simulated_width_deg: float
    measured_depth: float | None
    simulated_depth: float | None
    sensitivity_deg_per_riu: float | None


class ComparedDipKeys(Record):
    """The dips of measured angle scans, and the main one's measured minus simulated angle."""

    dips: list[DipPairRecord]
    dip_shift_deg: float | None


class BandPairRecord(Record):
    """A band's measured centre, its shift from the simulated centre, and its error from the design."""

    measurement: int
    measured_nm: float | None
    simulated_nm: float
    shift_nm: float | None
    target_nm: float | None
    error_nm: float | None


class ComparedResonanceKeys(Record):
    """The bands and resonances of a measured film, and the shift of the main resonance."""

    bands: list[BandPairRecord]
    resonances: list[ResonancePairRecord]
    resonance_shift_nm: float | None


class IntensityTable(Record):
    """The columns of field.csv: |E|² relative to that of the incident wave."""

    wavelength_nm: Floats
    depth_nm: Floats
    intensity: Floats


class StackKeys(FilmKeys):
    """The keys and tables of a stack's result."""

    resonances: list[StackResonanceRecord]
    dips: list[AngularDipRecord]
    field: IntensityTable
    rms: float
    targets: list[TargetRecord]


class DesignKeys(Record):
    """How well a designed film meets its targets, and the range of its index profile."""

    rms: float
    rms_ideal: float
    targets: list[TargetRecord]
    quiet_R_max: float
    optical_thickness_um: float
    largest_index_step: float
    index_min: float
    index_max: float
