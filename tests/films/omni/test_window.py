import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.films.omni.analysis import (
    DegradedWindow,
    degraded_window,
    find_leaks,
    follow_window,
    full_width,
    locate_line,
    lossy_band,
    measure_window,
    summarize_trials,
    thickness_scales,
)
from fabkit.films.omni.precise import inverse_transmittance
from fabkit.films.omni.structure import Filter
from tests.films.omni.exact import transmittance

PUBLISHED = Filter(4.6, 1.6, 0.7936, 10)
WIDTHS = {5: 1.642e-7, 6: 6.401e-9, 7: 2.504e-10, 8: 9.803e-12, 9: 3.839e-13, 10: 1.503e-14}


def close(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("periods", WIDTHS)
def test_the_widths_of_the_published_design(periods):
    window = measure_window(Filter(4.6, 1.6, 0.7936, periods))
    assert window.transmittance == close(1, 1e-12)
    assert window.fwhm == close(WIDTHS[periods], 1e-3)


@pytest.mark.parametrize("design", [PUBLISHED, Filter(4.6, 1.6, 0.7936, 25), Filter(3.5, 1.45, 1.0, 8)])
def test_t_is_a_half_at_the_stated_widths(design):
    window = measure_window(design)
    assert transmittance(design, (1, window.fwhm / 2)) == close(0.5, 1e-3)
    assert transmittance(design, (1,), window.angle_fwhm_s_deg / 2) == close(0.5, 1e-6)
    assert transmittance(design, (1,), window.angle_fwhm_p_deg / 2, p=True) == close(0.5, 1e-6)


def test_a_filter_without_contrast_has_no_width():
    assert measure_window(Filter(1.01, 1.0, 0.8, 1)).fwhm is None


@settings(max_examples=15)
@given(
    st.floats(1, 10),
    st.floats(1, 3),
    st.floats(0.5, 1.5),
    st.integers(1, 12),
    st.floats(0, 4),
    st.floats(0, 89),
)
def test_long_decimals_agree_with_mpmath(contrast, n_low, f, periods, frequency, angle):
    design, p = Filter(max(contrast, n_low), n_low, f, periods), periods % 2 == 0
    expected = transmittance(design, (frequency,), angle, p)
    assert 1 / inverse_transmittance(design, angle, p)((frequency,)) == close(expected, 1e-8)


def test_off_the_normal_the_window_moves_to_the_blue_and_stays_open():
    track = {(peak.polarization, peak.angle_deg): peak for peak in follow_window(PUBLISHED)}
    assert len(track) == 180
    assert transmittance(PUBLISHED, (1,), 30) < 1e-20
    for polarization in "sp":
        peak = track[polarization, 30]
        line = locate_line(inverse_transmittance(PUBLISHED, 30, polarization == "p"), peak.frequency, 1e-4)
        assert 1.03 < peak.frequency < 1.04
        assert transmittance(PUBLISHED, line.centre, 30, polarization == "p") == close(
            peak.transmittance, 1e-3
        )
        assert peak.transmittance > 0.6


def test_each_halfs_own_cavity_leaks_at_its_bragg_frequency():
    """At ω = 1/f every layer of the upper half is a quarter wave, and that half is transparent."""
    design = Filter(4.6, 1.6, 0.7936, 6)
    (leak,) = [
        leak for leak in find_leaks(design, (1.258, 1.262)) if (leak.polarization, leak.angle_deg) == ("s", 0)
    ]
    assert leak.frequency == close(1 / 0.7936, 1e-5)
    assert transmittance(design, (leak.frequency,)) == close(leak.transmittance, 1e-4)
    assert transmittance(design, (leak.frequency, leak.width / 2)) == close(0.005, 1e-2)


@pytest.mark.parametrize("power", [2, 4])
def test_a_line_is_found_from_its_far_wings_even_with_a_flat_top(power):
    def line_shape(terms):
        return 4 * (1 + (math.fsum([*terms, -1.0]) / 1e-10) ** power)

    line = locate_line(line_shape, 1.00004, 1e-4)
    assert line.peak == close(0.25, 1e-4)
    assert full_width(line_shape, line, 0.125) == close(2e-10, 1e-3)


@pytest.mark.parametrize("loss", [(0.0, 0.0), (1e-9, 0.0), (1e-3, 2e-5)])
def test_what_flaws_leave_agrees_with_mpmath(loss):
    design = Filter(4.6, 1.6, 0.7936, 8)
    scales = thickness_scales(design, 0.01, seed=3, trial=0)
    left = degraded_window(design, loss, scales)

    def exact(*terms):
        return transmittance(design, (1, *terms), scales=scales, loss=loss)

    assert abs(left.shift) > 1e-4
    assert exact() == close(left.transmittance, 1e-6)
    assert exact(left.shift) == close(left.peak, 1e-3)
    assert exact(left.shift, -left.fwhm / 2) + exact(left.shift, left.fwhm / 2) == close(left.peak, 1e-2)


def test_a_uniform_error_scales_the_frequency_and_nothing_else():
    left = degraded_window(PUBLISHED, (0.0, 0.0), np.full(80, 1.01))
    assert (left.peak, left.shift, left.fwhm) == close((1, 1 / 1.01 - 1, WIDTHS[10] / 1.01), 1e-3)


def test_loss_of_one_tangent_sets_the_width_at_2k_over_n():
    assert degraded_window(PUBLISHED, (4.6e-6, 1.6e-6)).fwhm == close(2e-6, 1e-3)


def test_absorption_counts_against_the_band():
    assert lossy_band(PUBLISHED, (1e-9, 1e-9)) == (0.692, 1.676)
    assert lossy_band(PUBLISHED, (0.01, 0.01)) is None


def test_trials_without_a_peak_are_left_out_of_its_figures():
    left = summarize_trials(
        [DegradedWindow(0.1), DegradedWindow(0.2, 0.5, -3.0, 1.0), DegradedWindow(0.6, 0.7, 3.0, 2.0)]
    )
    assert left == DegradedWindow(0.2, 0.6, 3.0, 1.5)
