import json
from pathlib import Path

import numpy as np
import pytest
import tmm
from hypothesis import given
from hypothesis import strategies as st

import fabkit
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Incoherent, Layers, Repeat, Stack
from tests.solvers.tmm.plain import airy

CASES = json.loads(Path(__file__).with_name("airy_cases.json").read_text())
WAVELENGTHS = np.linspace(400, 900, 7)

seeds = st.integers(0, 10**6)
angles = st.floats(0, 89.9)
lights = st.sampled_from("sp")


def random_layers(generator, count, loss=0.0):
    index = generator.uniform(1, 3.5, count)
    return Layers(
        index + 1j * generator.uniform(0, loss, count) if loss else index, generator.uniform(0, 300, count)
    )


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_through_a_spec(name):
    case = CASES[name]
    light = {
        "wavelength_nm": [case["wavelength_nm"]],
        "angle_deg": [case["angle_deg"]],
        "polarization": ["s", "p"],
    }
    media = {key: case[key] for key in ("ambient", "substrate", "layers")}
    found = fabkit.solve({"kind": "stack", **media, "spectrum": light}).spectrum
    expected = [case[key] for key in ("R_s", "R_p", "T_s", "T_p")]
    assert [*found.R, *found.T] == pytest.approx(expected, abs=1e-9)


@given(seeds, st.integers(0, 300), angles, lights, st.floats(1, 2))
def test_lossless_stacks_conserve_energy(seed, count, angle, light, ambient):
    stack = Stack((random_layers(np.random.default_rng(seed), count),), ambient, 1.3)
    assert abs(response(stack, WAVELENGTHS, angle, light).A).max() < 1e-10


@given(seeds, angles, lights, st.sampled_from([0.0, 0.5]))
def test_amplitudes_match_the_tmm_package(seed, angle, light, loss):
    layers = random_layers(np.random.default_rng(seed), 6, loss)
    found = response(Stack((layers,), 1.4, 2 + 0.3j), np.array([633.0]), angle, light)
    depths = [np.inf, *layers.thickness_nm, np.inf]
    expected = tmm.coh_tmm(light, [1.4, *layers.index, 2 + 0.3j], depths, np.radians(angle), 633)
    for key in "rtRT":
        assert getattr(found, key)[0, 0] == pytest.approx(expected[key], abs=1e-10)


@given(seeds, st.floats(0, 80), lights)
def test_incoherent_layers_match_the_tmm_package(seed, angle, light):
    generator = np.random.default_rng(seed)
    top, middle = random_layers(generator, 3, 0.1), random_layers(generator, 2, 0.1)
    parts = (Repeat(2, (top,)), Incoherent(1.5 + 2e-5j, 1e6), middle, Incoherent(3.4, 5e5))
    found = response(Stack(parts, 1.0, 1.33), np.array([700.0]), angle, light)
    index = [1, *top.index, *top.index, 1.5 + 2e-5j, *middle.index, 3.4, 1.33]
    depths = [np.inf, *top.thickness_nm, *top.thickness_nm, 1e6, *middle.thickness_nm, 5e5, np.inf]
    expected = tmm.inc_tmm(light, index, depths, list("icccccciccii"), np.radians(angle), 700)
    assert (found.R[0, 0], found.T[0, 0]) == pytest.approx((expected["R"], expected["T"]), abs=1e-10)
    assert found.r is None


def test_an_incoherent_glass_slab_reflects_one_thirteenth():
    np.testing.assert_allclose(response(Stack((Incoherent(1.5, 1e6),)), WAVELENGTHS).R, 1 / 13, atol=1e-14)


def test_a_slab_between_perfect_mirrors_gives_no_nan():
    mirror = Repeat(5000, (Layers(np.array([3.5, 1.3]), 150 / np.array([3.5, 1.3])),))
    found = response(Stack((mirror, Incoherent(1.5, 1e6), mirror)), np.array([600.0]))
    assert (found.R[0, 0], found.T[0, 0]) == pytest.approx((1, 0), abs=1e-12)


@pytest.mark.parametrize("light", "sp")
@pytest.mark.parametrize("loss", [0, 1e-4j])
def test_a_deep_mirror_is_the_same_repeated_or_written_out(light, loss):
    pair = Layers(np.array([3.5 + loss, 1.3]), 150 / np.array([3.5, 1.3]))
    wavelengths, turns = np.linspace(400, 1200, 41), np.array([0, 40, 90])
    repeated = response(Stack((Repeat(5000, (pair,)),)), wavelengths, turns, light)
    written = response(Stack((pair.pick(np.tile([0, 1], 5000)),)), wavelengths, turns, light)
    assert np.isfinite([repeated.r, repeated.t, written.r, written.t]).all()
    np.testing.assert_allclose([repeated.r, repeated.t], [written.r, written.t], atol=1e-7)
    np.testing.assert_allclose(repeated.R[2], 1, atol=1e-9)
    assert repeated.R[0, 10] == pytest.approx(1, abs=1e-3 if loss else 1e-12)


def test_deep_transmittance_keeps_its_digits():
    pair = Layers(np.array([3.5, 1.3]), 150 / np.array([3.5, 1.3]))
    admittance = (3.5 / 1.3) ** 600
    found = response(Stack((Repeat(3, (Repeat(100, (pair,)),)),)), np.array([600.0]))
    assert found.T[0, 0] == pytest.approx(4 / admittance, rel=1e-9, abs=0)


def test_a_layer_exactly_at_its_critical_angle():
    # With q = 0 the field is linear in depth, and r = −i k d Y / (2 − i k d Y).
    found = response(Stack((Layers(np.array([1.0]), np.array([100.0])),), 2.0, 2.0), np.array([500.0]), 30.0)
    size = 2 * np.pi / 500 * 100 * np.sqrt(3)
    assert found.R[0, 0] == pytest.approx(size**2 / (4 + size**2), abs=1e-12)


def test_a_batch_equals_its_single_points():
    generator = np.random.default_rng(1)
    wavelengths, turns = np.linspace(400, 900, 700), np.array([0.0, 30, 60])
    index = generator.uniform(1, 2, (3000, 1)) + 10 / wavelengths + 1e-4j
    thickness, ambient = generator.uniform(0, 90, 3000), 1 + 20 / wavelengths
    batch = response(Stack((Layers(index, thickness),), ambient, index[0]), wavelengths, turns, "unpolarized")
    for row, column in ((0, 0), (1, 300), (2, 699)):
        stack = Stack((Layers(index[:, column], thickness),), ambient[column], index[0, column])
        both = [response(stack, wavelengths[[column]], turns[row], light).R[0, 0] for light in "sp"]
        assert batch.R[row, column] == pytest.approx(np.mean(both), abs=1e-11)


@pytest.mark.parametrize("angle_deg, polarization", [(0, "s"), (70, "s"), (70, "p")])
def test_thin_and_thick_absorbing_layers_agree_with_airy_on_both_sides_of_the_series(angle_deg, polarization):
    wavelength = np.linspace(400, 900, 7)
    n = np.array([1.1, 2.0 + 0.01j, 0.2 + 3j, 3.5 + 0.2j])[:, None] + 20 / wavelength
    for depth in np.geomspace(1, 200, 25):
        thickness = np.full(4, depth)
        found = fabkit.reflectance(
            n, thickness, wavelength, ambient=1.5, angle_deg=angle_deg, polarization=polarization
        )
        assert found == pytest.approx(
            airy(n, thickness, wavelength, 1.5, 1, angle_deg, polarization), abs=1e-13
        )
