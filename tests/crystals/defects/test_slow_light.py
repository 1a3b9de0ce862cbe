"""The slow-light band of a waveguide, and the gradients that optimise it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fabkit
from fabkit import InputError, LatticeSpec
from fabkit.crystals.defects.slow_light import SampledBand, slow_light_band
from fabkit.crystals.defects.waveguide_model import SMOOTH_PRODUCT, WaveguideModel
from fabkit.search.parameters import free_parameters
from fabkit.solvers.slab.defects.band_tracking import follow_mode
from tests.crystals.defects.support import defect_modes, holes, rods
from tests.crystals.gradients import check_gradients, free

K = np.linspace(0.3, 0.5, 1001)
FEW = {"count": 2, "points_per_segment": 1, "accuracy": 0.005}


def w1(crystal, **defect):
    return LatticeSpec(**{"bands": FEW, **crystal}, defects=[{"kind": "W1", **defect}])


def band_with(speeds):
    """A falling band with these speeds at `K`, which ends at a/λ = 0.26."""
    rise = np.append(0, np.cumsum((speeds[1:] + speeds[:-1]) / 2 * np.diff(K)))
    return SampledBand(K, 0.26 + rise[-1] - rise, -speeds)


def warnings(result):
    return {warning["code"]: warning["message"] for warning in result["warnings"]}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(10, 100), st.floats(1, 3))
def test_a_parabolic_band_has_the_bandwidth_of_its_closed_form(group_index, curvature):
    """With a speed of c (0.5 − k), the frequency lies v² / 2c above the band edge."""
    slow = band_with(curvature * (0.5 - K)).widest_range(group_index)
    offsets = [1 / (2 * curvature * (group_index * factor) ** 2) for factor in (1.1, 0.9)]
    assert [slow.lower - 0.26, slow.upper - 0.26] == pytest.approx(offsets, rel=1e-3)


def test_a_ripple_beyond_the_limits_splits_the_band_and_lowers_the_smooth_product_first():
    heights = 0, 0.05, 0.08, 0.09, 0.15
    bands = [band_with(1 / (30 + 30 * height * np.exp(-(((K - 0.38) / 0.01) ** 2)))) for height in heights]
    products = [band.widest_range(30).product for band in bands]
    whole = 0.2 / (0.26 + 0.1 / 30)  # n_g Δω/ω is Δk/ω.
    assert products[:4] == pytest.approx([whole] * 4, rel=0.01)
    assert bands[4].widest_range(30).k == pytest.approx((0.38 + 0.01 * np.log(1.5) ** 0.5, 0.5), abs=1e-4)
    smooth = [band.smooth_product(30) for band in bands]
    assert smooth[0] == pytest.approx(whole, rel=0.01)
    assert (np.diff(smooth) < 0).all()


def test_without_a_group_index_a_fast_plateau_does_not_count():
    slow = band_with(np.where(K < 0.45, 1 / 5, 1 / 40)).widest_range(None)
    assert slow.k == pytest.approx((0.45, 0.5), abs=1e-3)
    assert slow.group_index == pytest.approx(40 / 0.9, rel=0.005)


@pytest.mark.slow
def test_a_published_flat_band_is_resolved_and_converged():
    """The design of Li, White, O'Faolain, Gomez-Iglesias and Krauss has n_g Δλ/λ = 0.27 at n_g = 52."""
    crystal = holes(12.1, 0.286, period_nm=414, slab={"thickness_nm": 220}, slow_light_group_index=51)
    band = defect_modes(w1(crystal, shifts=[0.116, -0.039]), 414).waveguides[0]
    slow, mode, point = slow_light_band(band), band.mode, band.mode.reference
    assert slow.product == pytest.approx(0.27, abs=0.02)
    assert (band.frequencies < mode.k).all()

    def direct_group_index(k, discretization):
        """The difference quotient of two solves, with no spline and no derivative of the operator."""
        nonlocal point
        frequencies = []
        for nearby in (k + 0.002, k - 0.002):
            point = follow_mode(point, discretization, nearby, np.interp(nearby, mode.k, mode.frequencies))
            frequencies.append(point.frequency)
        return 0.004 / (frequencies[1] - frequencies[0])

    # These wavenumbers lie between those that were solved, and span the flat band and its knee.
    for k in np.arange(0.455, 0.35, -0.02).round(9):
        listed = band.group_indices[list(mode.k).index(k)]
        assert listed == pytest.approx(direct_group_index(k, mode.discretization), rel=0.005)
    finer = replace(mode.discretization, resolution=40, rows=mode.discretization.rows + 4)
    error = abs(band.group_indices[list(mode.k).index(0.385)] / direct_group_index(0.385, finer) - 1)
    assert error < slow.group_index_error < 0.03


@pytest.mark.slow
def test_tune_centres_the_band_and_the_summary_agrees_with_the_listed_group_indices():
    crystal = holes(8, 0.286, wavelength_nm=1550, tune="slow-light", slow_light_group_index=19)
    result = fabkit.solve(w1(crystal, shifts=[0.12, 0]))
    summary, band = result.summary, result.waveguides[0]
    assert summary.slow_light_center_nm == pytest.approx(1550, abs=0.01)
    assert summary.group_index_bandwidth_product == pytest.approx(
        19 * summary.slow_light_bandwidth_nm / 1550, rel=1e-4
    )
    distances = np.abs(band.wavelength_nm - 1550) / summary.slow_light_bandwidth_nm
    is_near = np.abs(band.group_index / 19 - 1) < 0.1
    assert is_near[distances < 0.5].all() and (distances < 0.5).sum() > 5
    assert not is_near[(distances > 0.5) & (distances < 1)].any()
    assert summary.slow_light_overlapping_bands == 0 and not warnings(result)


@pytest.mark.slow
def test_an_optimised_design_without_a_period_keeps_its_group_index_and_lists_its_overlaps():
    crystal = holes(8, 0.286, optimize={"slow_light_group_index": 3.5, "budget": {"evaluations": 2}})
    result = fabkit.solve(w1(crystal, shifts=[free(0, -0.1, 0.1)]), workers=1)
    summary = result.summary
    assert summary.group_index_bandwidth_product > summary.objective_before
    assert result.optimized.slow_light_group_index == summary.slow_light_group_index == 3.5
    width = summary.slow_light_frequency * summary.group_index_bandwidth_product / 3.5
    overlapping = [
        f"band {number} ({band.parity_y})"
        for number, band in enumerate(result.waveguides[1:], start=2)
        if (np.abs(band.frequency - summary.slow_light_frequency) < width / 2).any()
    ]
    assert len(overlapping) == summary.slow_light_overlapping_bands > 0
    assert overlapping[0] in warnings(result)["slow-light-multimode"]


@pytest.mark.slow
def test_a_group_index_that_is_never_reached_is_reported():
    result = fabkit.solve(w1(holes(period_nm=420, slow_light_group_index=2)))
    assert (result.summary.slow_light_bandwidth_nm, result.summary.slow_light_center_nm) == (0, None)
    assert "within 10% of 2" in warnings(result)["no-slow-light"]


def test_slow_light_needs_a_waveguide():
    with pytest.raises(InputError, match="slow_light_group_index needs a waveguide"):
        LatticeSpec(**holes(slow_light_group_index=30), defects=[{"kind": "L3"}])
    with pytest.raises(InputError, match=r'needs a waveguide to solve.*"W1"'):
        fabkit.solve(LatticeSpec(**holes(wavelength_nm=1550, tune="slow-light"), defects=[{"kind": "L3"}]))


FIGURES = ["slow_light_center_nm", "slow_light_bandwidth_nm", "group_index_bandwidth_product", SMOOTH_PRODUCT]
SILICON = {"background_epsilon": 1.0, "background": "Si", "slow_light_group_index": 30}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "keys"),
    [
        (
            w1(
                holes(1, free(0.286, 0.2, 0.4), period_nm=414, slab={"thickness_nm": 220}) | SILICON,
                shifts=[free(0.06, -0.1, 0.2)],
            ),
            [*FIGURES, "cutoff_nm"],
        ),
        (
            w1(rods(period_nm=free(590, 500, 700), slow_light_group_index=8), width=free(1, 0.8, 1.2)),
            FIGURES[:3],
        ),
    ],
    ids=["membrane", "rods"],
)
def test_gradients_agree_with_finite_differences(spec, keys):
    parameters = free_parameters(spec)
    model = WaveguideModel(spec, parameters)
    evaluation = model.evaluate(np.array([one.start for one in parameters]), None)
    check_gradients(
        evaluation, lambda values: model.evaluate(values, evaluation).values, parameters, keys, 0.02
    )
