"""Stop bands of nanobeams and gratings, and those along one direction of a 2D crystal."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import fabkit
from fabkit import LatticeSpec
from fabkit.crystals.bands.direction import directional_gaps
from fabkit.crystals.bands.solve import solve_cell
from fabkit.crystals.bands.stop_band import stop_band_of
from fabkit.crystals.measured.features import simulate_features


def sidewall_grating(corrugation_nm, core=3.476, oxide=1.444, teeth=None, **keys):
    strip = {"shape": "rectangle", "width": 1, "height_nm": 500 - corrugation_nm, "material": core}
    teeth = teeth or [{"width": 0.5, "height_nm": 500 + corrugation_nm}]
    shapes = [strip, *({"shape": "rectangle", "material": core, **tooth} for tooth in teeth)]
    beam = {"lattice": "beam", "period_nm": 318, "background": oxide, "shapes": shapes, "bands": {"count": 2}}
    return LatticeSpec(**beam | {"slab": {"thickness_nm": 220, "cladding": oxide}} | keys)


def solved(spec):
    return solve_cell(spec, spec.period_nm, 1550, polarizations=["TE"])


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.slow
@pytest.mark.parametrize(("corrugation_nm", "mpb_nm", "accuracy"), [(20, 6.66, 0.05), (60, 10.37, 0.002)])
def test_the_width_agrees_with_mpb_within_its_error(corrugation_nm, mpb_nm, accuracy):
    """MPB had a cell of 1 × 5 × 4 periods, and resolutions in the plane of 32 and 64 respectively."""
    band = stop_band_of(solved(sidewall_grating(corrugation_nm, bands={"count": 2, "accuracy": accuracy})))
    assert abs(band.width_nm - mpb_nm) < band.width_error_nm < 0.11 * mpb_nm


@pytest.mark.slow
def test_the_weakest_grating_is_found_at_the_coarsest_accuracy():
    """The width is linear in a small corrugation, and 2.5 nm gives 1.04 nm on a grid of 210 × 648."""
    band = stop_band_of(solved(sidewall_grating(1.2, bands={"count": 2, "accuracy": 0.05})))
    assert abs(band.width_nm - 0.5) < band.width_error_nm < 0.075


@pytest.mark.slow
def test_a_weak_grating_is_tuned_and_has_the_group_index_of_its_strip():
    """The strip's group index comes from the slope of its first band, with dispersive materials."""
    spec = sidewall_grating(2.5, "Si", "SiO2", period_nm=None, wavelength_nm=1550, gap="TE")
    result = fabkit.solve(spec)
    summary = result.summary
    k_point = 0.5 * 316.5 / 300  # At a period of 300 nm, the same wavenumber lies inside the zone.
    bands = {"count": 1, "k_points": [[1 / 4 / k_point, 0]], "group_velocity": True}
    strip = fabkit.solve(sidewall_grating(0, "Si", "SiO2", period_nm=300, bands=bands))
    group_index = 1 / abs(strip.bands.group_velocity.TE[0, 0, 0])
    assert summary["stop_band_center_nm"] == pytest.approx(1550, abs=0.01)
    assert summary["stop_band_width_nm"] == pytest.approx(1.0, abs=0.05)
    assert summary["group_index"] == pytest.approx(group_index, rel=0.003)
    assert summary["kappa_per_mm"] == pytest.approx(np.pi * group_index * 1.0 / 1550**2 * 1e6, rel=0.05)
    assert (codes(result), codes(strip), strip.summary["stop_band_width_nm"]) == (set(), set(), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corrugation_nm", "expected"),
    [(0, set()), (0.002, {"stop-band-not-converged"})],
    ids=["uniform", "faint"],
)
def test_only_a_uniform_strip_lacks_a_stop_band_in_silence(corrugation_nm, expected):
    result = fabkit.solve(sidewall_grating(corrugation_nm))
    assert (result.gaps.TE, codes(result)) == ([], expected)


@pytest.mark.slow
def test_teeth_on_one_side_give_half_the_width_although_a_higher_mode_crosses_it():
    def width_nm(teeth):
        return stop_band_of(solved(sidewall_grating(0, teeth=teeth, bands={"count": 4}))).width_nm

    one_side = width_nm([{"width": 0.5, "height_nm": 504, "center": [0, 2 / 318]}])
    assert one_side == pytest.approx(width_nm([{"width": 0.5, "height_nm": 508}]) / 2, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corrugation_nm", "keys", "warns"),
    [
        (20, {}, False),
        (60, {"bands": {"count": 8}}, True),
        (100, {}, True),
        (60, {"lithography_blur_nm": 0}, False),
    ],
)
def test_a_typical_blur_is_reported_where_measured_gratings_show_it(corrugation_nm, keys, warns):
    """With eight bands, higher-order modes have a wider gap near 1,030 nm, which is not the stop band."""
    result = fabkit.solve(sidewall_grating(corrugation_nm, **keys))
    assert ("blur-changes-stop-band" in codes(result)) == warns
    assert 1520 < result.summary["stop_band_center_nm"] < 1560


@settings(max_examples=3, derandomize=True, deadline=None)
@given(contrast=st.floats(1e-3, 1e-2), duty=st.floats(0.2, 0.8))
def test_a_weak_index_grating_follows_coupled_mode_theory(contrast, duty):
    """The TE mode of a symmetric film has a closed form, and κ = k Γ Δε sin(π duty) / (2π n_eff)."""
    film = {"lattice": "grating", "period_nm": 270, "slab": {"thickness_nm": 220, "cladding": 1.444}}
    film |= {"background_epsilon": 12 - duty * contrast * 12, "bands": {"count": 2}}
    ridge = {"shape": "rectangle", "width": duty, "epsilon": film["background_epsilon"] + contrast * 12}
    band = stop_band_of(solved(LatticeSpec(**film, shapes=[ridge])))
    beta = np.pi / 270

    def transverse(k):
        return np.sqrt(12 * k**2 - beta**2), np.sqrt(beta**2 - (1.444 * k) ** 2)

    def mismatch(k):
        inside, outside = transverse(k)
        return 110 * inside - np.arctan2(outside, inside)

    k = brentq(mismatch, beta / 3.46, beta / 1.5)
    inside, outside = transverse(k)
    in_film = 110 + np.sin(220 * inside) / (2 * inside)
    confinement = in_film / (in_film + np.cos(110 * inside) ** 2 / outside)
    group_index = (12 * confinement + 1.444**2 * (1 - confinement)) * k / beta
    kappa = k**2 * confinement * contrast * 12 * np.sin(np.pi * duty) / (2 * np.pi * beta)
    assert band.center_nm == pytest.approx(2 * np.pi / k, rel=1e-3)
    assert (band.group_index, band.kappa_per_mm) == pytest.approx((group_index, 1e6 * kappa), rel=0.01)


HOLES = {
    "lattice": "triangular",
    "background_epsilon": 12,
    "shapes": [{"shape": "circle", "radius": 0.3, "epsilon": 1}],
}


@pytest.mark.parametrize(("direction", "lattice"), [("G-X", [[1, 0], [0, 0.5]]), ("G-Y", [[0.5, 0], [0, 1]])])
def test_a_quarter_wave_stack_has_its_stop_band_only_across_the_layers(direction, lattice):
    """The relative width is (4/π) asin((n₂ − n₁) / (n₂ + n₁)), around a/λ = (n₁ + n₂) / (4 n₁ n₂)."""
    sizes = {"width": 1 / 3, "height": 0.5} if direction == "G-X" else {"width": 0.5, "height": 1 / 3}
    layer = {"shape": "rectangle", "epsilon": 4, **sizes}
    spec = LatticeSpec(lattice=lattice, shapes=[layer], direction=direction, bands={"count": 3})
    cell = solved(spec)
    assert not cell.gaps["TE"]
    gap = directional_gaps(cell, "TE")[0]
    assert (gap.midgap, gap.relative_width) == pytest.approx((3 / 8, 4 / np.pi * np.arcsin(1 / 3)), rel=0.005)


def test_odd_modes_do_not_end_the_stop_band_along_gamma_k():
    """The line from Γ through K ends at M, where the second band is odd and lies lower than on Γ–K."""
    cell = solved(LatticeSpec(**HOLES, direction="Γ-K", bands={"count": 4, "accuracy": 0.005}))
    at_k, at_m = cell.frequencies("TE", np.array([[2 / 3, 0], [1, 0]]))
    second_band = cell.frequencies("TE", np.linspace([0, 0], [2 / 3, 0], 101))[:, 1]
    gap = directional_gaps(cell, "TE")[0]
    assert (gap.lower, gap.upper) == pytest.approx((at_k[0], second_band.min()), rel=2e-4)
    assert at_m[1] < 0.97 * gap.upper


@pytest.mark.slow
def test_a_membrane_offers_the_edges_of_its_direction_and_none_on_the_light_line():
    membrane = HOLES | {"period_nm": 420, "background_epsilon": 3.476**2, "slab": {"thickness_nm": 220}}
    whole_zone = simulate_features(LatticeSpec(**membrane), 1550)
    assert [(edge.passes, round(edge.wavelength_nm, -1)) for edge in whole_zone] == [("long", 1610)]
    wavelength_nm = np.linspace(1650, 1850, 801)
    sweep = fabkit.Measurement(wavelength_nm, np.where(wavelength_nm > 1749, -20.0, -50.0), y_unit="dB")
    along = fabkit.compare(LatticeSpec(**membrane, direction="G-M"), sweep)
    assert (along.features[0].simulated_nm, codes(along)) == (pytest.approx(1749, abs=3), set())
    assert "direction-not-given" in codes(fabkit.compare(LatticeSpec(**membrane), sweep))
