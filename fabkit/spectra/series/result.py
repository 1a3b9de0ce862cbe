"""The types of the result of tracking a series of spectra: its keys, and the columns of its table."""

from fabkit.core.arrays import Floats, Texts
from fabkit.report.records import OpenRecord, Record


class SeriesTable(OpenRecord):
    """The columns of series.csv. A double layer and a fit add their own."""

    name: Texts
    time_s: Floats
    x_mm: Floats
    y_mm: Floats
    fringe_2nl_nm: Floats
    shift_nm: Floats
    shift_stderr_nm: Floats
    position_nm: Floats
    width_nm: Floats
    rms: Floats
    status: Texts
    note: Texts


class SeriesKeys(Record):
    feature: str
    range_nm: Floats
    shift_at_nm: float
    series: SeriesTable
