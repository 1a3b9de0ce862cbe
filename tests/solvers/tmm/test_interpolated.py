"""Interpolated blocks against Airy's recursion, at sizes where they are really used."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabkit.core.threads import serially
from fabkit.materials.blend import tabulate_grade
from fabkit.solvers.tmm import chebyshev, skeleton
from fabkit.solvers.tmm.blocks import Blocks
from fabkit.solvers.tmm.gradient import power_gradient
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Incoherent, Layers, Repeat, Stack
from tests.solvers.tmm.plain import airy_response, looyenga_silicon

BAND = np.linspace(580, 820, 1500)
SOME = slice(None, None, 37)


@pytest.fixture
def crossed(monkeypatch):
    """The runs of blocks that were crossed, so that no test passes on the plain kernel alone."""
    runs, propagate = [], Blocks.propagate
    monkeypatch.setattr(
        Blocks, "propagate", lambda self, *fields: runs.append(self) or propagate(self, *fields)
    )
    return runs


def assert_matches_airy(n, thickness, wavelengths, angle=0.0, light="s", media=(1.0, 1.0), at=SOME):
    found = response(Stack((Layers(n, thickness),), *media), wavelengths, angle, light)
    expected = airy_response(n, thickness, wavelengths[at], *media, angle, light)
    for name in "Rr":
        assert getattr(found, name)[0, at] == pytest.approx(expected[name], abs=1e-9)
    for name in "Tt":
        assert getattr(found, name)[0, at] == pytest.approx(expected[name], rel=1e-9, abs=1e-290)
    return found


def noise(count, low=1.14, high=1.22):
    return np.random.default_rng(count).uniform(low, high, count)


def quarter_waves(pairs, contrast=(1.5, 1.45)):
    return np.tile(contrast, pairs)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    contrast=st.sampled_from([0.01, 0.3, 2]),
    optical_nm=st.sampled_from([0.1, 20, 170, 900]),
    loss=st.sampled_from([0, 0, 1e-4j, 0.05j]),
    periodic=st.booleans(),
    angle=st.sampled_from([0, 30, 60, 89]),
    light=st.sampled_from("sp"),
    ambient=st.sampled_from([1.0, 1.6]),
    span=st.sampled_from([1, 1 + 1e-7, 1.4, 1000]),
)
def test_any_stack_in_any_light(seed, contrast, optical_nm, loss, periodic, angle, light, ambient, span):
    generator = np.random.default_rng(seed)
    n = np.resize(generator.uniform(1.2, 1.2 + contrast, 2 if periodic else 700), 700)
    wavelengths = generator.choice(np.geomspace(580, 580 * span, 900), 1800)  # unsorted, with repeats
    assert_matches_airy(n + loss, optical_nm / n, wavelengths, angle, light, (ambient, 3.5 + 0.1j))


@pytest.mark.parametrize(
    "n, optical_nm, wavelengths, angle, light, media",
    [
        pytest.param(noise(3000), 20, BAND, 0, "s", (1, 1), id="thin"),
        pytest.param(noise(1500), 700, BAND, 50, "p", (1, 1.5), id="thick and oblique"),
        pytest.param(noise(1500), 20, BAND, 51, "p", (1.5, 1.5), id="partly evanescent"),
        pytest.param(noise(1500), 20, BAND, 70, "s", (1.5, 1.5), id="evanescent"),
        pytest.param(noise(1500) + 0.01j, 20, BAND, 20, "p", (1, 3), id="absorbing"),
        pytest.param(noise(1500), 20, np.geomspace(2e5, 200, 2000), 0, "s", (1, 1), id="wide"),
        pytest.param(noise(1500), 20, np.full(1500, 633.0), 0, "s", (1, 1), id="one wavelength"),
    ],
)
def test_blocks_serve(crossed, n, optical_nm, wavelengths, angle, light, media):
    assert_matches_airy(n, optical_nm / n.real, wavelengths, angle, light, media)
    assert crossed


def test_transmittance_keeps_its_digits_in_a_deep_stop_band(crossed):
    n, wavelengths = quarter_waves(1000, (1.6, 1.45)), np.append(700, BAND)
    found = assert_matches_airy(n, 175 / n, wavelengths)
    assert crossed
    assert found.T[0, 0] == pytest.approx(4 * (1.45 / 1.6) ** 2000, rel=1e-9)


def test_a_sharp_resonance_is_solved_again_by_the_plain_kernel(crossed, monkeypatch):
    n = np.r_[quarter_waves(170), quarter_waves(170)[::-1]]
    stack, line = Stack((Layers(n, 175 / n),)), 700 + np.linspace(-3e-4, 3e-4, 21)
    found = response(stack, np.append(line, BAND)).T[0, :21]
    assert crossed
    assert found[10] == pytest.approx(1, abs=1e-9)
    assert found[0] < 0.5
    assert found == pytest.approx(response(stack, line).T[0], rel=1e-13)
    monkeypatch.setattr(chebyshev, "MAX_FIELD_ERROR", np.inf)
    assert response(stack, np.append(line, BAND)).T[0, :21] != pytest.approx(found, rel=1e-13)


def test_a_spacer_and_empty_layers_leave_the_rest_in_blocks(crossed):
    n = noise(2001)
    thickness = np.where(np.arange(2001) % 7, 20.0, 0.0)
    thickness[1000] = 1e6
    assert_matches_airy(n, thickness, BAND)
    assert len(crossed) == 2
    assert_matches_airy(n, 0 * thickness, BAND, media=(1, 1.5))


@pytest.mark.parametrize("thickness_nm, shortest_nm", [(1e9, 0.01), (1e6, 500), (1e-9, 1e8)])
def test_sizes_at_the_limits_conserve_energy(thickness_nm, shortest_nm):
    layers = Layers(noise(500, 1e-3, 1e4), np.full(500, thickness_nm))
    found = response(Stack((layers,)), shortest_nm * np.linspace(1, 5, 1000))
    assert pytest.approx(1, abs=1e-9) == found.R + found.T


def test_layers_at_their_critical_angle():
    """With q = 0 the field is linear in depth, and T = 1/(1 + (k d Y/2)²) between equal media."""
    found = response(Stack((Layers(np.ones(500), np.full(500, 2.0)),), 2.0, 2.0), BAND, 30.0)
    assert found.T[0] == pytest.approx(1 / (1 + 3 * (np.pi * 1000 / BAND) ** 2), rel=1e-9)


def test_blocks_among_repeats_and_wafers_at_several_angles(crossed):
    n = noise(1000)
    mirror = Repeat(300, (Layers(np.array([1.5, 1.45]), np.array([110.0, 120.0])),))
    stack = Stack((Layers(n, 20 / n), mirror, Incoherent(1.5, 1e6), Layers(n, 30 / n)), 1.0, 1.3)
    angles = np.array([0, 35.0])
    found = response(stack, BAND, angles, "unpolarized")
    runs = len(crossed)
    plain = response(stack, BAND[SOME], angles, "unpolarized")
    assert len(crossed) == runs > 0
    assert found.R[:, SOME] == pytest.approx(plain.R, abs=1e-10)
    assert found.T[:, SOME] == pytest.approx(plain.T, rel=1e-9)


@cache
def porous_film(lowest=0.55, count=1600):
    """A chirped rugate, whose silicon has a corner every 10 nm."""
    steps = np.arange(count)
    porosity = (lowest + 0.8 + (0.8 - lowest) * np.sin(steps * (0.3 + 5e-5 * steps))) / 2
    return porosity, tabulate_grade(lambda p: looyenga_silicon(p[:, None], BAND), 0.4, 0.9)


@pytest.mark.parametrize("angle, light, ambient", [(0, "s", 1.0), (40, "p", 1.32 + 5 / BAND)])
def test_a_dispersive_graded_film(crossed, angle, light, ambient):
    porosity, grade = porous_film()
    stack = Stack((Layers(grade.blend(porosity), np.full(len(porosity), 12.0)),), ambient, 3.7)
    found = response(stack, BAND, angle, light)
    assert crossed
    n, above = grade.blend(porosity).to_array()[:, ::7], np.broadcast_to(ambient, BAND.shape)[::7]
    expected = airy_response(n, stack.parts[0].thickness_nm, BAND[::7], above, 3.7, angle, light)
    assert found.r[0, ::7] == pytest.approx(expected["r"], abs=1e-8)
    assert found.T[0, ::7] == pytest.approx(expected["T"], rel=1e-8)
    skeleton._find_skeleton.cache_clear()
    assert np.array_equal(response(stack, BAND, angle, light).r, found.r)


def test_a_skeleton_that_does_not_fit_is_found_out(crossed, monkeypatch):
    porosity, grade = porous_film()
    stack = Stack((Layers(grade.blend(porosity), np.full(len(porosity), 12.0)),))
    expected = response(stack, BAND).r
    monkeypatch.setattr(skeleton, "_MAX_RESIDUAL", 1e-4)
    monkeypatch.setattr(skeleton, "_find_skeleton", skeleton._find_skeleton.__wrapped__)
    assert response(stack, BAND).r == pytest.approx(expected, abs=1e-8)
    assert crossed[-1].error.sum() > 1e-6


@pytest.mark.parametrize("quantity", "RT")
@pytest.mark.parametrize(
    "kind, angle, light",
    [("clear", 0, "s"), ("clear", 45, "unpolarized"), ("lossy", 45, "p"), ("porous", 30, "p")],
)
def test_the_gradient_through_blocks(crossed, kind, angle, light, quantity):
    """The cost is Σ R² or Σ T² over some wavelengths, and the differences are Airy's."""
    porosity, grade = porous_film()
    values = porosity if kind == "porous" else noise(900, 1.3, 1.5) + 1e-3j * (kind == "lossy")
    thickness, counted = np.full(len(values), 12.0 if kind == "porous" else 40.0), np.zeros(len(BAND))
    thickness[450] *= 1 if kind == "porous" else 100  # a plain layer between two runs of blocks
    counted[SOME] = 1
    layers = Layers(grade.blend(values) if kind == "porous" else values, thickness)
    setting = {"substrate": 1.5, "angle_deg": angle, "polarization": light}
    _, by_value, by_thickness = power_gradient(
        layers,
        BAND,
        lambda power, at: 2 * power * counted[at],
        quantity=quantity,
        slopes=grade.weight_derivatives(values) if kind == "porous" else None,
        **setting,
    )
    assert crossed
    by_one, by_other = np.random.default_rng(0).normal(size=(2, len(values))) * [[1e-7], [1e-5]]

    def cost(sign):
        moved = values + sign * by_one
        n = looyenga_silicon(moved[:, None], BAND[SOME]) if kind == "porous" else moved
        return (airy_response(n, thickness + sign * by_other, BAND[SOME], **setting)[quantity] ** 2).sum()

    assert by_value @ by_one + by_thickness @ by_other == pytest.approx((cost(1) - cost(-1)) / 2, rel=1e-5)


def test_results_do_not_depend_on_the_threads(crossed):
    n, wavelengths = noise(20_000), np.linspace(580, 820, 7000)
    layers = Layers(n, 20 / n)

    def solve():
        return response(Stack((layers,)), wavelengths).r, *power_gradient(
            layers, wavelengths, lambda R, at: R
        )

    with serially():
        alone = solve()
    assert all(map(np.array_equal, solve(), alone))
    assert len(crossed) == 2 * 2 * 3 * 2  # two solves of each kind, in three tiles and two runs
    assert alone[1] == pytest.approx(abs(alone[0][0]) ** 2, abs=1e-12)
