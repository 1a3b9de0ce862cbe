"""Spectra of films with sloped sidewalls, partial etches and layers above."""

from functools import partial

import numpy as np
import pytest
import tmm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import AAA
from scipy.optimize import brentq

import fabkit
from fabkit.core.errors import InputError
from fabkit.crystals.measured import fit as measured_fit
from fabkit.crystals.spectrum.solve import LatticeSample, check_spectrum, choose_truncation, solve_spectrum
from fabkit.fitting.instrument import polarized_rays
from fabkit.fitting.minima import DESCENT
from fabkit.fitting.model import Rays
from fabkit.solvers.scattering.structure import Truncation
from fabkit.spec.base import unchecked_copy
from tests.crystals.spectrum.rcwa import grating_powers, staircase
from tests.crystals.spectrum.references import film, hole, layers, line, lit, with_slab

SMALL = Truncation(cutoff=2.1, degree=4, contrast_nm=1000, tolerance=1e-7)
WAVELENGTHS = np.array([820.0, 1190])
LINES = film("grating", 600, 200, [1, 1.5], shapes=[line(0.4, epsilon=6)])
HOLES = film("triangular", 600, 200, [1, 1.5], background_epsilon=6, shapes=[hole(0.3)])
SILICON_LINES = film("grating", 700, 220, [1, 1.444], shapes=[line(0.5, epsilon=12.1)])
TRAPEZOID = with_slab(
    film("grating", 500, 300, [1.33, 1.46], background=1.33, shapes=[line(0.5, material=2.0)]),
    etch_depth_nm=180,
    sidewall_angle_deg=12,
)
quick = settings(max_examples=6, deadline=None, derandomize=True)
patterns, angles = st.sampled_from([LINES, HOLES]), st.floats(-45, 45)


def solved(spec, **light):
    checked = lit(spec, **light)
    return solve_spectrum(checked, checked.period_nm)


def powers(spec, quantity="R", angle=20, azimuth=35, **slab):
    """R or T for s, mixed and p light. The slab's keys are not validated, as in a fit."""
    checked = lit(spec, wavelength_nm=WAVELENGTHS.tolist())
    changed = unchecked_copy(checked, slab=unchecked_copy(checked.slab, **slab))
    turn = np.radians([0, 35, 90])
    rays = Rays(np.full(3, angle), np.full(3, azimuth), np.cos(turn), np.sin(turn))
    return LatticeSample(changed, spec["period_nm"], SMALL).respond(WAVELENGTHS, rays, quantity)


def test_the_reference_trapezoid():
    ours = solved(TRAPEZOID, wavelength_nm=[620, 700, 760, 800, 900, 1000], angle_deg=5)
    expected = [
        [0.0846, 0.1217, 0.0958, 0.448, 0.9936, 0.0169],
        [0.0227, 0.0576, 0.127, 0.0721, 0.0435, 0.0226],
    ]
    assert ours.R[:, 0] == pytest.approx(np.array(expected), abs=0.001)
    assert not ours.notices


@pytest.mark.slow
@pytest.mark.parametrize(("angle_deg", "width"), [(10, 0.5), (-25, 0.5), (40, 0.6), (-45, 0.4)])
def test_silicon_gratings_agree_with_a_staircase(angle_deg, width):
    """At 40° the groove closes, and at −45° the line vanishes. In p light a staircase converges slowly."""
    wavelengths = [1450, 1700]
    spec = SILICON_LINES | {"shapes": [line(width, epsilon=12.1)]}
    ours = solved(with_slab(spec, sidewall_angle_deg=angle_deg), wavelength_nm=wavelengths, angle_deg=10)
    steps = staircase(220, 700 * width, angle_deg, 700, 12.1, 1, 40)
    for R, light, order, error in zip(ours.R[:, 0], "sp", (15, 40), (0.001, 0.004), strict=True):
        expected = [grating_powers(steps, 1, 1.444**2, 700, one, 10, light, order)[0] for one in wavelengths]
        assert pytest.approx(expected, abs=error) == R


@pytest.mark.slow
def test_p_light_in_silicon_converges_quickly():
    """Without the z component of the wall's normal, these two truncations differ by 0.012."""
    spec = with_slab(SILICON_LINES, sidewall_angle_deg=-25)
    coarse, fine = (
        LatticeSample(lit(spec, wavelength_nm=[1100]), 700, truncation).respond(
            np.array([1100.0]), polarized_rays(np.array([10.0]), "p"), "R"
        )
        for truncation in (Truncation(13, 8, 1100), Truncation(52, 17, 1100))
    )
    assert coarse == pytest.approx(fine, abs=0.003)


@pytest.mark.slow
def test_conical_light_on_an_undercut_silicon_grating_agrees_with_fmmax():
    """fmmax 1.7 had 141 terms and 40 steps. Halving both moved its R by up to 0.002, away from ours."""
    spec = with_slab(SILICON_LINES, sidewall_angle_deg=-15)
    ours = solved(spec, wavelength_nm=[1000, 1300], angle_deg=35, azimuth_deg=50)
    assert ours.R[:, 0] == pytest.approx(np.array([[0.1508, 0.1432], [0.3281, 0.2611]]), abs=0.003)


@pytest.mark.slow
def test_sloped_holes_in_a_coated_partly_etched_film_agree_with_fmmax():
    """fmmax 1.7 had 145 terms and 8 steps. Twice the steps moved its R at 1750 nm by 0.0001."""
    spec = film("square", 700, 220, [1, 1.444], background_epsilon=12.1, shapes=[hole(0.33)])
    spec = with_slab(spec, sidewall_angle_deg=15, etch_depth_nm=160, above=layers((1.7, 40)))
    checked, light = lit(spec, wavelength_nm=[1750, 2300]), Rays(np.full(2, 10), np.full(2, 20), *np.eye(2))
    ours = LatticeSample(checked, 700, Truncation(7, 6, 2000)).respond(np.array([1750.0, 2300]), light, "R")
    assert ours == pytest.approx(np.array([[0.2509, 0.5113], [0.3582, 0.4983]]), abs=0.004)


@pytest.mark.slow
def test_holes_that_close_are_pits_in_the_film():
    """Walls of 45° close these holes at a depth of 120 nm, so the etch depth beyond that has no effect."""
    spec = with_slab(HOLES | {"shapes": [hole(0.2)]}, sidewall_angle_deg=45)
    light = {"wavelength_nm": [950, 1300], "polarization": "s"}
    through, pits = solved(spec, **light), solved(with_slab(spec, etch_depth_nm=120), **light)
    assert pytest.approx(pits.R, abs=0.001) == through.R


@pytest.mark.slow
def test_resonances_are_the_poles_of_the_spectrum():
    spec, wavelengths = with_slab(TRAPEZOID, above=layers((2.2, 90))), np.linspace(900, 1050, 300)
    ours = solved(spec, wavelength_nm=wavelengths.tolist(), angle_deg=5, polarization="s")
    poles = AAA(1000 / wavelengths, ours.R[0, 0], rtol=1e-8).poles()
    assert ours.resonances
    for found in ours.resonances:
        pole = poles[np.abs(poles - 1000 / found.wavelength_nm).argmin()]
        assert 1000 / pole.real == pytest.approx(found.wavelength_nm, abs=0.01)
        assert pole.real / abs(2 * pole.imag) == pytest.approx(found.Q, rel=0.01)


@pytest.mark.slow
def test_a_coated_grating_with_open_orders_agrees_with_rcwa():
    wavelengths, lossy = [520, 700, 950], 2.2 + 0.3j
    spec = with_slab(LINES, above=layers((1.4, 130), ({"n": 2.2, "k": 0.3}, 40)), etch_depth_nm=120)
    ours = solved(spec, wavelength_nm=wavelengths, angle_deg=25)
    stack = [(130, 0, 1, 1.4**2), (40, 0, 1, lossy**2), (120, 0.4, 6, 1), (80, 0, 1, 6)]
    expected = [
        [grating_powers(stack, 1, 2.25, 600, one, 25, light, 30) for one in wavelengths] for light in "sp"
    ]
    assert np.stack([ours.R, ours.T], axis=-1)[:, 0] == pytest.approx(np.array(expected), abs=0.002)
    assert ours.order_R.sum(axis=-1) == pytest.approx(ours.R, abs=1e-12)
    assert np.count_nonzero(ours.order_R[0, 0, 0]) == 2


@settings(quick, max_examples=12)
@given(
    st.lists(st.tuples(st.floats(0.2, 4), st.sampled_from([0, 0.1, 5]), st.floats(0, 400)), max_size=3),
    st.floats(0, 80),
)
def test_layers_above_a_film_with_no_pattern_are_a_stack(above, angle):
    spec = film("square", 600, 200, [1.33, 1.5], background=2.0)
    spec = with_slab(spec, above=layers(*(({"n": n, "k": k}, depth) for n, k, depth in above)))
    ours = solved(spec, wavelength_nm=[900], angle_deg=angle, azimuth_deg=20)
    indices = [1.33, *(complex(n, k) for n, k, _ in above), 2.0, 1.5]
    depths = [np.inf, *(depth for *_, depth in above), 200, np.inf]
    for R, T, light in zip(ours.R.ravel(), ours.T.ravel(), "sp", strict=True):
        plain = tmm.coh_tmm(light, indices, depths, np.radians(angle), 900)
        assert pytest.approx((plain["R"], plain["T"]), abs=1e-6) == (R, T)


def test_an_opaque_layer_above_reflects_as_its_bulk_does():
    spec = with_slab(LINES, above=layers(({"n": 0.2, "k": 6}, 1e5)))
    assert powers(spec, angle=0) == pytest.approx(abs((0.8 - 6j) / (1.2 + 6j)) ** 2, abs=1e-9)
    assert powers(spec, "T").max() < 1e-100


def test_a_faint_grating_resonates_where_it_matches_the_guide_above_it():
    def mismatch(wavelength):
        k, beta = 2 * np.pi / wavelength, 2 * np.pi / 500
        inside = np.sqrt(4 * k**2 - beta**2)
        return inside * 150 - sum(np.arctan(np.sqrt(beta**2 - (n * k) ** 2) / inside) for n in (1, 1.45))

    spec = film("grating", 500, 10, [1, 1.45], background=1.45, shapes=[line(0.5, material=1.455)])
    spec = with_slab(spec, above=layers((2.0, 150)))
    (found,) = solved(spec, wavelength_nm=[780, 900], polarization="s").resonances
    assert found.wavelength_nm == pytest.approx(brentq(mismatch, 780, 900), abs=0.05)
    across = found.wavelength_nm + found.width_nm * np.linspace(-3, 3, 61)
    R = solved(spec, wavelength_nm=across.tolist(), polarization="s").R
    assert R.max() > 0.98 and np.ptp(R) > 0.8


@pytest.mark.slow
@quick
@given(patterns, angles, st.floats(20, 200), st.floats(-70, 70), st.sampled_from([0, 35]))
def test_power_is_conserved_and_reflection_is_reciprocal(pattern, sidewall, depth_nm, angle, azimuth):
    spec = with_slab(pattern, sidewall_angle_deg=sidewall, etch_depth_nm=depth_nm, above=layers((1.8, 90)))
    spec |= {"period_nm": 380}
    R, T = (powers(spec, quantity, angle, azimuth) for quantity in "RT")
    assert np.abs(R + T - 1).max() < 1e-9
    back = powers(spec, "R", -angle, azimuth)
    assert R[0] + R[2] == pytest.approx(back[0] + back[2], abs=1e-6)


@quick
@given(patterns, angles, st.floats(10, 190))
def test_a_partial_etch_is_a_thinner_film_on_a_layer(pattern, sidewall, depth_nm):
    spec = with_slab(pattern, sidewall_angle_deg=sidewall)
    written = with_slab(spec, thickness_nm=depth_nm, below=layers((6**0.5, 200 - depth_nm)))
    assert powers(spec, etch_depth_nm=depth_nm) == pytest.approx(powers(written), abs=1e-7)


@pytest.mark.parametrize("pattern", [LINES, HOLES])
def test_a_vanishing_angle_or_layer_changes_nothing(pattern):
    plain, sliver = powers(pattern), layers((3.0, 1e-6))
    for slab in (
        {"sidewall_angle_deg": 1e-6},
        {"above": sliver},
        {"below": sliver},
        {"above": layers((1, 70))},
    ):
        assert powers(with_slab(pattern, **slab)) == pytest.approx(plain, abs=1e-6)
    assert powers(pattern, etch_depth_nm=230.0) == pytest.approx(plain, abs=1e-12)


@pytest.mark.parametrize("pattern", [LINES, HOLES])
@pytest.mark.parametrize(("key", "start"), [("sidewall_angle_deg", 0.0), ("etch_depth_nm", 200.0)])
def test_a_fits_tiny_step_finds_the_derivative_at_a_vertical_through_etch(pattern, key, start):
    at_start = powers(pattern, **{key: start})
    tiny, larger = ((powers(pattern, **{key: start - step}) - at_start) / step for step in (2e-6, 0.02))
    assert np.abs(larger).max() > 1e-4
    assert tiny == pytest.approx(larger, abs=0.02 * np.abs(larger).max())


@pytest.mark.parametrize(("angle", "azimuth"), [(0, 20), (20, 0), (20, 90)])
def test_symmetry_changes_nothing(angle, azimuth):
    sloped = with_slab(HOLES, sidewall_angle_deg=-15)
    skewed = {"shape": "ellipse", "width": 0.6, "height": 0.60001, "rotation_deg": 17, "epsilon": 1}
    broken = powers(sloped | {"shapes": [skewed]}, "R", angle + 1e-5, azimuth)
    assert powers(sloped, "R", angle, azimuth) == pytest.approx(broken, abs=2e-4)


def test_a_film_turned_over_transmits_alike():
    """By reciprocity, undercut lines transmit from above what the tapered ones do from below."""
    spec = film("grating", 500, 200, 1.0)
    tapered, undercut = (
        with_slab(
            spec | {"shapes": [line(width, epsilon=12)]}, sidewall_angle_deg=np.degrees(np.arctan(slope))
        )
        for width, slope in ((0.3, 0.25), (0.5, -0.25))
    )
    assert powers(tapered, "T")[::2].sum(axis=0) == pytest.approx(
        powers(undercut, "T")[::2].sum(axis=0), abs=1e-6
    )


def test_the_time_limit_counts_sloped_walls():
    light = {"wavelength_nm": [800, 1600], "angle_deg": np.linspace(1, 60, 120).tolist(), "azimuth_deg": 10}
    check_spectrum(lit(HOLES, **light))
    vertical, sloped = (lit(with_slab(HOLES, sidewall_angle_deg=one), **light) for one in (0, 10))
    truncation = choose_truncation(vertical, 600)
    assert LatticeSample(sloped, 600, truncation).cost > 3 * LatticeSample(vertical, 600, truncation).cost
    with pytest.raises(InputError, match="fewer angles"):
        check_spectrum(lit(with_slab(HOLES, sidewall_angle_deg=10), **light | {"wavelength_nm": [400, 1600]}))


@pytest.mark.slow
def test_a_fit_finds_the_angle_the_etch_depth_and_a_layer(monkeypatch):
    """It starts from a vertical etch through a bare film. The global search is skipped to save time."""
    monkeypatch.setattr(measured_fit, "fit", partial(measured_fit.fit, effort=DESCENT))

    def grating(angle_deg, depth_nm, layer_nm):
        spec = with_slab(TRAPEZOID, sidewall_angle_deg=angle_deg, etch_depth_nm=depth_nm)
        light = {
            "wavelength_nm": {"start": 800, "stop": 920, "points": 61},
            "angle_deg": 5,
            "polarization": "s",
        }
        return with_slab(spec, above=layers((1.6, layer_nm))) | {"spectrum": light, "edge_error_nm": 0}

    spectrum = fabkit.solve(grating(4, 290, 8)).spectrum
    noisy = spectrum.R + np.random.default_rng(1).normal(0, 0.002, len(spectrum.R))
    bounds = (0, -2, 10), (300, 260, 300), (0, 0, 30)
    free = grating(*(dict(zip(("value", "min", "max"), one, strict=True)) for one in bounds))
    fit = fabkit.fit(free, fabkit.Measurement(spectrum.wavelength_nm, noisy))
    found = {one.path: one.value for one in fit.parameters}
    expected = {"slab.sidewall_angle_deg": 4, "slab.etch_depth_nm": 290, "slab.above.0.thickness_nm": 8}
    assert found == pytest.approx(expected, abs=0.7)
