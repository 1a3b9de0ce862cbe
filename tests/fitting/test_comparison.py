import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.fitting.comparison import compare_spectra, find_band

NM = np.linspace(400, 1000, 1201)


def peak(center, width, height):
    return height * 0.5 ** ((2 * (NM - center) / width) ** 2)


@given(st.floats(600, 800), st.floats(10, 100), st.floats(0.1, 1))
def test_a_gaussian_band_is_measured(center, width, height):
    band = find_band(NM, peak(center, width, height))
    assert (band.center_nm, band.width_nm, band.height) == pytest.approx((center, width, height), rel=4e-3)


@pytest.mark.parametrize("quantity", ["R", "T"])
def test_changes_are_measured_less_simulated_through_noise(quantity):
    measured = peak(712, 90, 0.8) + 0.01 * np.random.default_rng(0).standard_normal(len(NM))
    curves = [curve if quantity == "R" else 1 - curve for curve in (measured, peak(700, 100, 0.9))]
    changes = compare_spectra(NM, *curves, quantity).band_changes
    assert changes["center_shift_nm"] == pytest.approx(12, abs=0.5)
    assert changes["width_change_nm"] == pytest.approx(-10, abs=1)
    assert changes["height_change"] == pytest.approx(-0.1, abs=0.008)


def test_a_resonance_does_not_split_the_band_nor_a_side_lobe_widen_it():
    flat = 0.5 ** ((2 * (NM - 700) / 200) ** 20)
    band = find_band(NM, flat - peak(690, 6, 0.95) + peak(830, 20, 0.6))
    assert (band.center_nm, band.width_nm) == pytest.approx((700, 200), abs=0.5)


@pytest.mark.parametrize("curve", [0.3 + 0 * NM, 0.2 + 0.1 * np.cos(40_000 / NM), peak(990, 80, 1)])
def test_flat_spectra_fringes_and_cut_bands_have_no_band(curve):
    assert find_band(NM, curve) is None


@given(st.lists(st.floats(-0.2, 1.2), min_size=2, max_size=40))
def test_any_curve_gives_a_band_inside_the_range_or_none(values):
    wavelength_nm = 500.0 + np.arange(len(values))
    band = find_band(wavelength_nm, np.array(values))
    assert band is None or (band.width_nm > 0 and 500 < band.center_nm < wavelength_nm[-1])
