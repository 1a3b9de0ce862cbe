"""The dips of simulated angle scans, against the `tmm` package and closed forms."""

import numpy as np
import pytest
import tmm
from scipy.optimize import brentq, minimize_scalar

import fabkit
from tests.films.angle_scans.support import BLOCH_SPEC, GOLD, bloch_layers, scan, sensor


def minimum(indices, thicknesses, wavelength_nm, polarization, near_deg, reach_deg):
    def reflectance(offset):
        return scan(indices, thicknesses, near_deg + offset * reach_deg, wavelength_nm, polarization)[0]

    found = minimize_scalar(reflectance, bounds=(-1, 1), options={"xatol": 1e-8})
    return near_deg + found.x * reach_deg, found.fun


def test_a_bloch_surface_wave_is_the_verdict_and_the_field_is_that_at_its_dip():
    result = fabkit.solve(BLOCH_SPEC)
    summary = result.summary
    assert (summary.dip_angle_deg, summary.dip_R) == pytest.approx((51.80, 0.28), abs=0.005)
    assert summary.field_enhancement == pytest.approx(654, rel=0.005)
    assert "51.798°" in result._origin.presentation.verdict
    assert result.warnings == []


@pytest.mark.parametrize(
    ("indices", "thicknesses", "wavelength_nm", "polarization", "analyte"),
    [
        ([1.78, *bloch_layers()[0], 1.33], bloch_layers()[1], 785, "s", -1),
        ([1.78, *bloch_layers(1e-6, 5)[0], 1.33], bloch_layers(1e-6, 5)[1], 785, "s", -1),  # 4e-5° wide
        ([1.515, GOLD, 1.33], [50], 633, "p", -1),
        ([1.52, 1.0, 0.056 + 4.28j], [700], 633, "p", 1),  # the Otto configuration
    ],
)
def test_a_coarse_scan_gives_the_dip_of_the_tmm_package(
    indices, thicknesses, wavelength_nm, polarization, analyte
):
    result = fabkit.solve(sensor(indices, thicknesses, wavelength_nm, polarization, field={}))
    (dip,) = (one for one in result.dips if one.angle_deg == result.summary.dip_angle_deg)
    film, width = (thicknesses, wavelength_nm, polarization), dip.width_deg
    angle, lowest = minimum(indices, *film, dip.angle_deg, width)
    assert dip.angle_deg == pytest.approx(angle, abs=1e-4 * width)
    assert pytest.approx(lowest, abs=1e-6) == dip.R

    def excess(at):
        return scan(indices, thicknesses, at, *film[1:])[0] - lowest - dip.depth / 2

    low, high = (brentq(excess, angle, angle + side * width, xtol=1e-12) for side in (-1, 1))
    assert width == pytest.approx(high - low, rel=2e-3)
    step, changed = 1e-4 * width, np.array(indices)
    changed[analyte] += step
    moved, _ = minimum(list(changed), *film, angle, width)
    assert dip.sensitivity_deg_per_riu == pytest.approx((moved - angle) / step, rel=0.01)
    if analyte == -1:
        d = [np.inf, *thicknesses, np.inf]
        solved = tmm.coh_tmm(polarization, indices, d, np.radians(angle), wavelength_nm)
        fields = (tmm.position_resolved(len(d) - 1, z, solved) for z in (0, dip.penetration_depth_nm))
        surface, deep = (sum(abs(field[f"E{axis}"]) ** 2 for axis in "xyz") for field in fields)
        assert result.summary.surface_field_enhancement == pytest.approx(surface, rel=1e-3)
        assert deep / surface == pytest.approx(1 / np.e, rel=1e-4)


def test_a_thick_metal_film_has_the_plasmon_of_a_single_interface():
    """β² = ε n² / (ε + n²), and so dβ/dn = (β/n)³."""
    epsilon, n = -20 + 0.01j, 1.33
    (dip,) = fabkit.solve(sensor([1.8, np.sqrt(epsilon), n], [110], 700, "unpolarized")).dips
    beta = np.sqrt(epsilon * n**2 / (epsilon + n**2)).real
    assert (dip.polarization, dip.effective_index) == ("p", pytest.approx(beta, abs=1e-4))
    expected = np.degrees((beta / n) ** 3 / np.sqrt(1.8**2 - beta**2))
    assert dip.sensitivity_deg_per_riu == pytest.approx(expected, rel=2e-3)


def test_the_pores_and_the_cover_hold_one_analyte():
    def solved(n):
        porous = {"porosity": 0.5, "mixing": "bruggeman", "host": 1.9, "pores": n}
        return fabkit.solve(sensor([1.8, GOLD, porous, n], [45, 400], 633, "s"))

    first, second = solved(1.33), solved(1.3301)
    shift = second.summary.dip_angle_deg - first.summary.dip_angle_deg
    assert first.summary.dip_sensitivity_deg_per_riu == pytest.approx(shift / 1e-4, rel=2e-3)
    assert first.dips[0].analyte == "substrate and pores"


def test_the_dip_depends_on_neither_the_ends_nor_the_sign_of_the_scan():
    film = [1.515, GOLD, 1.33], [50], 633, "p"
    wide, narrow = (fabkit.solve(sensor(*film, span)).dips[0] for span in ((0, 90), (-72.5, -71.5)))
    assert (wide.angle_deg, wide.width_deg) == (-narrow.angle_deg, narrow.width_deg)


def test_a_cavity_has_a_dip_but_fringes_and_brewsters_angle_are_none():
    def solved(form):
        layers = [{"form": form, "wavelength_nm": 880, "pairs": 6, "high": 2.1 + 0.002j, "low": 1.4}]
        light = {"wavelength_nm": 850, "angle_deg": {"start": 0, "stop": 85, "points": 86}}
        return fabkit.solve(fabkit.StackSpec(layers=layers, substrate=1.5, spectrum=light))

    assert [dip.polarization for dip in solved("microcavity").dips] == ["s", "p"]
    assert "dips" not in solved("bragg")
    bare = fabkit.solve(sensor([1, 1.5], [], 633, "p", (50, 60), 101))
    assert "dips" not in bare and "at 56.3°" in bare._origin.presentation.verdict


def test_a_lossless_mode_is_named_in_a_warning():
    indices, thicknesses = bloch_layers(k=0)
    (warning,) = fabkit.solve(sensor([1.78, *indices, 1.33], thicknesses, 785, "s", (45, 70))).warnings
    assert warning.code == "mode-without-dip" and "51.8" in warning.message
