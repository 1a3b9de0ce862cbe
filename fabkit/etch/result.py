"""The types of an etch's keys and tables, and of a calibration's."""

from fabkit.core.arrays import Bools, Floats, Ints, Texts
from fabkit.films.result import ProfileTable
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable
from fabkit.spec.process import Process


class RecipeTable(Record):
    step: Ints
    role: Texts
    start_s: Floats
    duration_s: Floats
    current_density_ma_cm2: Floats
    current_ma: Floats


class WaveformTable(Record):
    time_s: Floats
    current_density_ma_cm2: Floats
    current_ma: Floats


class ErrorEffect(Record):
    error: str
    deviation: float
    effect_rms: float


class ResonanceSpreadRecord(Record):
    std_nm: float
    p05_nm: float
    p50_nm: float
    p95_nm: float
    Q_p05: float
    Q_p50: float
    Q_p95: float
    lost: int


class ToleranceRecord(Record):
    yield_: float
    mean_rms: float
    p95_rms: float
    max_rms: float
    draws: int
    ranking: list[ErrorEffect]
    resonance: ResonanceSpreadRecord


class ToleranceTable(Record):
    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    R_nominal: Floats
    R_mean: Floats
    R_p05: Floats
    R_p50: Floats
    R_p95: Floats
    T_nominal: Floats
    T_mean: Floats
    T_p05: Floats
    T_p50: Floats
    T_p95: Floats


class ProcessKeys(Record):
    process: str
    illustrative: bool
    total_time_s: float
    profile_blurred: ProfileTable


class EtchKeys(ProcessKeys):
    recipe: RecipeTable
    sacrificial: RecipeTable
    waveform: WaveformTable
    sacrificial_waveform: WaveformTable
    spectrum_ideal: SpectrumTable
    profile_ideal: ProfileTable
    step_count: int
    charge_c: float
    etched_depth_um: float
    rms_from_ideal: float
    uncompensated_rms_from_ideal: float
    tolerances: ToleranceRecord
    tolerance_band: ToleranceTable


class WaferRecord(Record):
    current_density_ma_cm2: float
    time_s: float
    spectrum: str | None
    thickness_nm: float
    porosity: float
    index: float
    rate_nm_s: float
    thickness_stderr_nm: float | None
    porosity_stderr: float | None
    index_stderr: float | None
    rms: float | None
    wet_spectrum: str | None
    skipped: bool


class WaferTable(Record):
    current_density_ma_cm2: Floats
    time_s: Floats
    spectrum: Texts
    thickness_nm: Floats
    thickness_stderr_nm: Floats
    porosity: Floats
    porosity_stderr: Floats
    index: Floats
    index_stderr: Floats
    rate_nm_s: Floats
    rms: Floats
    wet_spectrum: Texts
    skipped: Bools


class MixingRuleRecord(Record):
    mixing: str
    rms: float
    thickness_nm: float
    spectra: list[str]


class CalibrationKeys(Record):
    mixing_rules: list[MixingRuleRecord]
    process: Process
    scatter_from: str | None
    runs: list[WaferRecord]
    wafers: WaferTable
