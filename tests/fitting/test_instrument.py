import numpy as np
import pytest
import tmm
from hypothesis import given
from hypothesis import strategies as st

from fabkit.films.layers import PlainLayer
from fabkit.films.sample import FilmSample
from fabkit.fitting.instrument import Quadrature, Setup, isotropic_cone_rule, refine_quadrature
from fabkit.spec.light import FilmSpec
from tools.simulate_wafers import airy

GLASS = FilmSpec(kind="stack", substrate=1.5)


def read(setup, wavelength_nm, thickness_nm, media=GLASS):
    sample = FilmSample(media, (PlainLayer(2.0, thickness_nm, "layer"),))
    probe, converged = refine_quadrature(Quadrature(setup, "R", wavelength_nm, sample.range_nm, True), sample)
    assert converged
    return probe.simulate(sample)


@pytest.mark.parametrize(("thickness_nm", "resolution_nm"), [(3000, 8), (20_000, 2), (20_000, 15)])
def test_the_line_shape_matches_a_fine_gaussian_sum(thickness_nm, resolution_nm):
    centres = np.array([500, 500.3, 611.1, 800])
    offsets = np.linspace(-3, 3, 6001) * resolution_nm
    weights = 0.5 ** ((2 * offsets / resolution_nm) ** 2)
    expected = [
        np.average(airy([1, 2, 1.5], [thickness_nm], at + offsets), weights=weights) for at in centres
    ]
    assert read(Setup(resolution_nm=resolution_nm), centres, thickness_nm) == pytest.approx(
        expected, abs=3e-4
    )


def test_unresolved_fringes_give_the_incoherent_sum():
    top, bottom = 1 / 9, 1 / 49
    expected = top + (1 - top) ** 2 * bottom / (1 - top * bottom)
    assert read(Setup(resolution_nm=5), np.linspace(500, 600, 51), 200_000) == pytest.approx(
        expected, abs=3e-4
    )


def test_the_line_shape_may_reach_past_the_end_of_a_table():
    silicon = FilmSpec(kind="stack", substrate="Si")
    edge = FilmSample(silicon).range_nm[1] - np.array([10.0, 0.0])
    assert read(Setup(resolution_nm=20), edge, 0, silicon) == pytest.approx(
        read(Setup(), edge, 0, silicon), abs=1e-4
    )


@pytest.mark.parametrize(("axis_deg", "half_deg"), [(0, 25), (8, 15), (45, 10)])
def test_a_cone_matches_rays_traced_one_by_one(axis_deg, half_deg):
    count = 600
    along = 1 - (1 - np.cos(np.radians(half_deg))) * (np.arange(count) + 0.5) / count
    turn = np.arange(count) * np.pi * (3 - np.sqrt(5))
    axis = np.radians(axis_deg)
    angles = np.arccos(along * np.cos(axis) + np.sqrt(1 - along**2) * np.cos(turn) * np.sin(axis))
    expected = np.mean(
        [tmm.unpolarized_RT([1, 2, 1.5], [np.inf, 4000, np.inf], at, 600)["R"] for at in angles]
    )
    assert read(Setup(axis_deg, cone_deg=half_deg), np.array([600.0]), 4000) == pytest.approx(
        [expected], abs=4e-4
    )


@given(st.floats(0, 60), st.floats(1e-6, 29), st.sampled_from(["s", "p", "unpolarized"]), st.integers(2, 20))
def test_a_cone_keeps_the_light_and_has_the_mean_cosine_of_a_cap(axis_deg, half_deg, polarization, count):
    angle_deg, weights = isotropic_cone_rule(axis_deg, half_deg, polarization, count)
    both = weights["s"] + weights["p"]
    assert both.sum() == pytest.approx(1)
    mean = np.cos(np.radians(axis_deg)) * (1 + np.cos(np.radians(half_deg))) / 2
    assert both @ np.cos(np.radians(angle_deg)) == pytest.approx(mean)


def test_a_polarised_cone_is_half_s_on_the_normal_and_pure_far_from_it():
    assert isotropic_cone_rule(0, 30, "s", 4)[1]["s"].sum() == pytest.approx(0.5)
    assert isotropic_cone_rule(50, 0.1, "p", 4)[1]["p"].sum() == pytest.approx(1, abs=1e-5)
