"""The types of a filter's keys and tables, and of a stack's omnidirectional bands."""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record
from fabkit.search.report import HistoryTable


class ReflectedBand(Record):
    from_nm: float
    to_nm: float
    relative_width: float


class OmnidirectionalRecord(Record):
    bands: list[ReflectedBand]


class FilterBand(Record):
    lower: float | None
    upper: float | None
    width: float
    from_nm: float | None
    to_nm: float | None


class FilterBands(Record):
    whole: list[FilterBand]
    thin: list[FilterBand]
    thick: list[FilterBand]


class BestFilter(Record):
    f: float
    periods: int


class WindowRecord(Record):
    transmittance: float
    fwhm: float | None
    angle_fwhm_s_deg: float | None
    angle_fwhm_p_deg: float | None


class LeakRecord(Record):
    count: int
    widest: float


class RemnantRecord(Record):
    transmittance: float
    peak: float | None
    shift: float | None
    fwhm: float | None
    band: FilterBand


class FlawRecord(Record):
    loss: RemnantRecord
    thickness: RemnantRecord
    both: RemnantRecord


class FilterSearchRecord(Record):
    evaluations: int
    fitness: float


class FilterLayerTable(Record):
    layer: Ints
    material: Texts
    n: Floats
    quarter_waves: Floats
    thickness_nm: Floats


class WidthTable(Record):
    periods: Ints
    transmittance: Floats
    fwhm: Floats
    angle_fwhm_s_deg: Floats
    angle_fwhm_p_deg: Floats
    peak_with_loss: Floats
    fwhm_with_loss: Floats


class PeakTable(Record):
    polarization: Texts
    angle_deg: Floats
    frequency: Floats
    transmittance: Floats
    width: Floats


class FilterKeys(Record):
    best: BestFilter
    band: FilterBand
    bands: FilterBands
    fwhm: float | None
    window: WindowRecord
    published_fitness: float
    narrow_leaks: LeakRecord
    tolerances: FlawRecord
    search: FilterSearchRecord
    layers: FilterLayerTable
    widths: WidthTable
    track: PeakTable
    leaks: PeakTable
    history: HistoryTable
