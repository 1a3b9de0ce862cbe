import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.etch.calibrate.process import fit_curves


def test_repeats_are_averaged_and_give_the_scatter():
    curves = fit_curves(np.array([100, 40, 100.2]), np.array([0.70, 0.5, 0.72]), np.array([99.0, 40, 101]))
    assert curves.current_density == pytest.approx([40, 100.1])
    assert curves.level == pytest.approx([0.5, 0.71])
    assert (curves.rate_std, curves.level_std) == pytest.approx([0.01 * np.sqrt(2)] * 2)


@given(st.lists(st.floats(-0.03, 0.03), min_size=8, max_size=8), st.sampled_from([1, -1]))
def test_noisy_levels_become_strictly_monotone_and_stay_near(noise, sign):
    current = np.linspace(20, 160, 8)
    level = 0.5 + sign * 1e-3 * current + noise
    curves = fit_curves(current, level, current)
    assert (sign * np.diff(curves.level) > 1e-6).all()
    assert np.abs(curves.level - level).max() == curves.max_adjustment < 0.06
