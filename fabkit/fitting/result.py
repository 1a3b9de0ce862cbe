"""The types of a comparison's keys and tables, and of a fit's."""

from typing import Any

from fabkit.core.arrays import Floats, Ints
from fabkit.report.records import Record


class BandRecord(Record):
    center_nm: float
    width_nm: float
    height: float


class DifferenceKeys(Record):
    rms: float
    max_error: float
    center_shift_nm: float | None
    width_change_nm: float | None
    height_change: float | None


class MeasurementRecord(DifferenceKeys):
    name: str
    quantity: str
    points: int
    range_nm: Floats
    angle_deg: float
    polarization: str
    azimuth_deg: float
    verdict: str
    resolution_nm: float
    cone_deg: float
    medium: Any
    ambient: Any
    max_error_at_nm: float
    measured_band: BandRecord | None
    simulated_band: BandRecord | None


class ComparisonTable(Record):
    measurement: Ints
    wavelength_nm: Floats
    measured: Floats
    simulated: Floats
    residual: Floats
    gain: Floats
    offset: Floats


class FeatureRecord(Record):
    kind: str
    measured_nm: float
    simulated_nm: float | None
    uncertainty_nm: float
    passes: str | None
    measured_Q: float | None
    simulated_Q: float | None
    near_noise: bool
    measurement: int


class ComparisonKeys(DifferenceKeys):
    features: list[FeatureRecord]
    rms_nm: float | None
    measurements: list[MeasurementRecord]
    comparison: ComparisonTable


class ParameterRecord(Record):
    path: str
    value: float
    stderr: float | None
    name: str | None
    paths: list[str]
    start: float
    min: float
    max: float


class FittedLayerRecord(Record):
    path: str
    medium: Any
    thickness_nm: float
    thickness_stderr_nm: float | None
    n: float
    n_stderr: float | None
    nL_nm: float
    nL_stderr_nm: float | None


class FitKeys(ComparisonKeys):
    layers: list[FittedLayerRecord]
    parameters: list[ParameterRecord]
    correlations: Floats
