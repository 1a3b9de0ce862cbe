import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.report.blocks import Chart, Series
from fabkit.report.line_shapes import FLOOR_DB, decibel_chart, resonance_points
from fabkit.report.thinning import MAX_CHART_POINTS, decimate_chart

GRID = np.linspace(1500, 1600, 101)


def fano(wavelength_nm, centre_nm, width_nm, q):
    """A line that runs from 0 at a detuning of −q half widths, to 1 at 1/q."""
    detuning = 2 * (wavelength_nm - centre_nm) / width_nm
    return (q + detuning) ** 2 / (1 + detuning**2) / (1 + q**2)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(1540, 1560), st.floats(-5.5, 0.5), st.floats(0.05, 20), st.sampled_from([-1, 1]))
def test_a_fano_line_is_drawn_to_its_maximum_and_its_minimum(centre_nm, log_width, q, sign):
    added = resonance_points(GRID[::-1], [centre_nm], [10**log_width])
    drawn = fano(np.union1d(GRID, added), centre_nm, 10**log_width, sign * q)
    assert drawn.max() > 1 - 2e-4
    assert drawn.min() < 2e-4
    assert len(added) < 350
    assert not np.isin(added, GRID).any()


def test_straight_lines_between_the_points_follow_the_wings_in_decibels():
    x = np.union1d(GRID, resonance_points(GRID, [1550.3], [1e-3]))
    fine = 1550.3 + np.geomspace(1e-5, 40, 2000)
    drawn, true = (-10 * np.log10(1 + ((nm - 1550.3) / 5e-4) ** 2) for nm in (x, fine))
    assert np.interp(fine, x, drawn) == pytest.approx(true, abs=0.1)


def test_points_are_added_only_where_the_samples_are_too_sparse():
    assert not len(resonance_points(GRID, [1550], [25]))
    assert not len(resonance_points(GRID, [], []))
    assert not len(resonance_points(GRID[:1], [1500], [0.1]))
    uneven = np.append(np.linspace(1500, 1510, 1001), 1600)
    added = resonance_points(uneven, [1505, 1599.9], [0.5, 0.5])
    assert 1510 < added.min() < 1599.9 < added.max() < 1600


def test_a_narrow_line_keeps_its_height_when_a_long_curve_is_thinned():
    grid = np.linspace(1500, 1600, 2 * MAX_CHART_POINTS)
    x = np.union1d(grid, resonance_points(grid, [1550.00007], [1e-5]))
    [curve] = decimate_chart(Chart("", "", "", "", [Series("", x, fano(x, 1550.00007, 1e-5, 2))])).series
    assert len(curve.x) < len(grid)
    assert (curve.y.min(), curve.y.max()) == pytest.approx((0, 1), abs=2e-4)


def test_a_decibel_chart_keeps_zero_power_on_its_axis():
    power = Series("s", GRID[:4], np.array([1, 0.01, 0, -1e-17]))
    chart = decibel_chart(Chart("spectrum", "Reflectance.", "x", "Reflectance", [power]))
    assert (chart.name, chart.y_label) == ("spectrum_db", "Reflectance (dB)")
    assert chart.series[0].y == pytest.approx([0, -20, FLOOR_DB, FLOOR_DB])
