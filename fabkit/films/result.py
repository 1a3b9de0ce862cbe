"""The types of a film's keys and tables. The manual says what each holds."""

from fabkit.core.arrays import Floats, Texts
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable


class AmplitudeTable(Record):
    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    A: Floats
    r_real: Floats
    r_imag: Floats
    t_real: Floats
    t_imag: Floats


class ProfileTable(Record):
    thickness_nm: Floats
    n: Floats
    porosity: Floats


class FilmKeys(Record):
    spectrum: SpectrumTable
    amplitudes: AmplitudeTable
    profile: ProfileTable
    layer_count: int
    depth_um: float
    reference_wavelength_nm: float


class TargetRecord(Record):
    quantity: str
    angle_deg: float
    polarization: str
    weight: float
    from_nm: float
    to_nm: float
    rms: float


class StackResonanceRecord(Record):
    wavelength_nm: float
    width_nm: float
    Q: float
    depth: float
    shift_nm_per_riu: float | None
    angle_deg: float
    polarization: str


class ResonancePairRecord(Record):
    measurement: int
    measured_nm: float | None
    simulated_nm: float
    shift_nm: float | None
    measured_Q: float | None
    simulated_Q: float
    measured_depth: float | None
    simulated_depth: float | None


class ComparedResonanceKeys(Record):
    resonances: list[ResonancePairRecord]
    resonance_shift_nm: float | None


class IntensityTable(Record):
    wavelength_nm: Floats
    depth_nm: Floats
    intensity: Floats


class StackKeys(FilmKeys):
    resonances: list[StackResonanceRecord]
    field: IntensityTable


class DesignKeys(Record):
    rms: float
    rms_ideal: float
    targets: list[TargetRecord]
    quiet_R_max: float
    optical_thickness_um: float
    largest_index_step: float
    index_min: float
    index_max: float
