import numpy as np
import pytest

from fabkit.report.blocks import Chart, Series
from fabkit.report.thinning import MAX_CHART_POINTS, decimate_chart, downsample_map


def test_a_huge_chart_keeps_lines_that_are_one_point_wide():
    x = np.arange(200_000.0)
    y = 0.5 + 0.01 * np.sin(x)
    y[[12_345, 12_346, 77_777, 199_998]] = 1, np.nan, 0, 0.9
    chart = decimate_chart(Chart("R", "R.", "x", "y", [Series(str(number), x, y) for number in range(7)]))
    assert sum(len(series.x) for series in chart.series) <= MAX_CHART_POINTS
    drawn = dict(zip(chart.series[0].x, chart.series[0].y, strict=True))
    assert [drawn[at] for at in (0, 12_345, 77_777, 199_998)] == [0.5, 1, 0, 0.9]
    assert "highest and lowest" in chart.caption


def test_the_longest_single_spectrum_is_drawn_whole():
    chart = Chart("R", "R.", "x", "y", [Series("s", np.arange(200_000.0), np.zeros(200_000))])
    assert decimate_chart(chart) is chart


def test_a_map_stays_on_its_scales():
    x, y = np.linspace(400, 800, 4321), np.linspace(0, 80, 7)
    plane = downsample_map(3 * x + y[:, None])
    assert plane.shape == (7, 1000)
    assert plane == pytest.approx(3 * downsample_map(x) + y[:, None])
