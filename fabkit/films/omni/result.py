"""The typed records of an omnidirectional filter's results, and of a stack's omnidirectional bands.

The *window* is the filter's narrow transmission peak at its design frequency, and a *leak* is any narrow line
in its omnidirectional band. Frequencies and their widths are in units of the design frequency ω₀. The manual
defines each key.
"""

from fabkit.core.arrays import Floats, Ints, Texts
from fabkit.report.records import Record
from fabkit.search.report import HistoryTable


class ReflectedBand(Record):
    """A band that a stack reflects at every angle. `relative_width` is its gap-to-midgap ratio."""

    from_nm: float
    to_nm: float
    relative_width: float


class OmnidirectionalRecord(Record):
    """A stack's omnidirectional bands, widest first."""

    bands: list[ReflectedBand]


class FilterBand(Record):
    """A band that the filter reflects at every angle. The edges are None if there is no band."""

    lower: float | None
    upper: float | None
    width: float
    from_nm: float | None
    to_nm: float | None


class FilterBands(Record):
    """The bands of the whole filter and of each half alone, widest first."""

    whole: list[FilterBand]
    thin: list[FilterBand]
    thick: list[FilterBand]


class BestFilter(Record):
    """The design: the upper half's layer thickness in quarter-waves, and the periods in each mirror."""

    f: float
    periods: int


class WindowRecord(Record):
    """The ideal window's T at ω₀, and its full widths at half maximum in frequency and in angle."""

    transmittance: float
    fwhm: float | None
    angle_fwhm_s_deg: float | None
    angle_fwhm_p_deg: float | None


class LeakRecord(Record):
    """The number of narrow lines in the band at whose peak R < 0.995, and the width of the widest."""

    count: int
    widest: float


class RemnantRecord(Record):
    """The window with loss or thickness errors: T at ω₀, and the nearest peak's T, shift and FWHM."""

    transmittance: float
    peak: float | None
    shift: float | None
    fwhm: float | None
    band: FilterBand


class FlawRecord(Record):
    """The window with loss, with thickness errors, and with both. Only `loss` has a `band`."""

    loss: RemnantRecord
    thickness: RemnantRecord
    both: RemnantRecord


class FilterSearchRecord(Record):
    """The number of designs that a search evaluated, and the best fitness."""

    evaluations: int
    fitness: float


class FilterLayerTable(Record):
    """The columns of layers.csv, from the top down."""

    layer: Ints
    material: Texts
    n: Floats
    quarter_waves: Floats
    thickness_nm: Floats


class WidthTable(Record):
    """The columns of widths.csv: the window for each number of periods, ideal and with loss."""

    periods: Ints
    transmittance: Floats
    fwhm: Floats
    angle_fwhm_s_deg: Floats
    angle_fwhm_p_deg: Floats
    peak_with_loss: Floats
    fwhm_with_loss: Floats


class PeakTable(Record):
    """The columns of track.csv and leaks.csv, with one peak of T in each row."""

    polarization: Texts
    angle_deg: Floats
    frequency: Floats
    transmittance: Floats
    width: Floats


class FilterKeys(Record):
    """The keys and tables of a filter's result."""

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
