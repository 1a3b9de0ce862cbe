"""The secant search must be frugal, since each evaluation stands for a full solve."""

import math

import pytest

from fabkit.crystals.bands.secant import secant_root


def search(residual, start, max_steps=12):
    """Return the root, the last slope, and every x that was tried."""
    tried = []

    def recorded(x):
        tried.append(x)
        return residual(x)

    return *secant_root(recorded, start, -0.8, (-4, -0.4), lambda x: 1e-3 * x, max_steps), tried


def test_a_good_start_costs_one_evaluation():
    assert search(lambda x: 400.1 - x, 400) == (400, -0.8, [400])


def test_a_linear_residual_costs_three_evaluations():
    root, slope, tried = search(lambda x: 0.6 * (450 - x), 400)
    assert (root, slope, len(tried)) == pytest.approx((450, -0.6, 3))


def test_a_distant_root_is_approached_in_limited_steps():
    root, _, tried = search(lambda x: 50 - x, 400)
    assert tried[:3] == pytest.approx([400, 250, 156.25])
    assert root == pytest.approx(50)


def test_a_jump_is_bracketed_until_the_steps_run_out():
    root, _, tried = search(lambda x: 40 if x < 420 else -40, 400)
    assert len(tried) == 13
    assert root == tried[-1] == pytest.approx(420, abs=0.5)


def test_an_undefined_residual_ends_the_search():
    assert search(lambda x: 8 if x == 400 else math.nan, 400)[2] == [400, 410]
