"""The types of the keys and tables in the result of an etch, a replay and a calibration.

A *process* is the calibration of an etching cell together with its limits, and a *recipe* is a sequence of
constant-current steps. A *replay* computes the film that a given table of currents etches. RMS values are
differences in reflectance or transmittance, on a scale from 0 to 1.
"""

from fabkit.core.arrays import Bools, Floats, Ints, Texts
from fabkit.films.result import ProfileTable
from fabkit.report.records import Record
from fabkit.report.spectrum import SpectrumTable
from fabkit.spec.process import Process


class RecipeTable(Record):
    """The steps of a recipe. `role` is "layer", "break" (an etch break) or "liftoff"."""

    step: Ints
    role: Texts
    start_s: Floats
    duration_s: Floats
    current_density_ma_cm2: Floats
    current_ma: Floats


class WaveformTable(Record):
    """The current at equally spaced times, for a DAQ card. The last sample is zero."""

    time_s: Floats
    current_density_ma_cm2: Floats
    current_ma: Floats


class RetuningRecord(Record):
    """The factor on the thicknesses of short forms, and their detuning in nm without it and with it."""

    layers: str
    wavelength_nm: float
    thickness_factor: float
    detuning_before_nm: float
    detuning_nm: float


class ErrorEffect(Record):
    """One source of error, its standard deviation, and the mean RMS change of the spectrum that it causes."""

    error: str
    deviation: float
    effect_rms: float


class ResonanceSpreadRecord(Record):
    """The spread of a resonance's wavelength and Q over the simulated etches.

    p05, p50 and p95 are percentiles, and `lost` counts the etches in which the resonance was not found.
    """

    std_nm: float
    p05_nm: float
    p50_nm: float
    p95_nm: float
    Q_p05: float
    Q_p50: float
    Q_p95: float
    lost: int


class ToleranceRecord(Record):
    """The outcome of `[tolerances]`. The yield is the fraction of etches whose RMS is within `max_rms`."""

    yield_: float
    mean_rms: float
    p95_rms: float
    max_rms: float
    draws: int
    ranking: list[ErrorEffect]
    resonance: ResonanceSpreadRecord


class ToleranceTable(Record):
    """R and T without errors, and their means and their 5th, 50th and 95th percentiles under the errors."""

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
    """The keys of any result made with a process. An `illustrative` process was not measured."""

    process: str
    illustrative: bool
    total_time_s: float
    profile_blurred: ProfileTable


class EtchKeys(ProcessKeys):
    """The keys that `[etch]` and `[tolerances]` add. "Ideal" refers to the design before it is rounded."""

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
    retuning: list[RetuningRecord]
    tolerances: ToleranceRecord
    tolerance_band: ToleranceTable


class WaferRecord(Record):
    """One test wafer of a calibration. Its standard errors and `rms` are None without a spectrum."""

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
    """The records of the test wafers as columns, with one row for each wafer."""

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
    """The RMS residual and the mean thickness that one effective-medium approximation gives for `spectra`."""

    mixing: str
    rms: float
    thickness_nm: float
    spectra: list[str]


class CalibrationKeys(Record):
    """The keys of a calibration. `scatter_from` is "repeats", "trend", or None if the scatter is unknown."""

    mixing_rules: list[MixingRuleRecord]
    process: Process
    scatter_from: str | None
    runs: list[WaferRecord]
    wafers: WaferTable
