"""Pairing measured bands and resonances with designed ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fabkit
from fabkit.films.measured_bands import match_bands
from fabkit.fitting.comparison import MainBand
from tools.simulate_wafers import airy

WAVELENGTH_NM = np.linspace(450, 1100, 1301)


@given(st.floats(0.85, 1.15), st.lists(st.floats(0.5, 1), min_size=3, max_size=3), st.floats(-0.02, 0.02))
def test_bands_are_paired_in_order_whichever_is_highest(scale, heights, drift):
    expected = [MainBand(center, 20, 0.8) for center in (600, 720, 860)]
    observed = [
        MainBand(band.center_nm * scale * (1 + number * drift), 25, height)
        for number, (band, height) in enumerate(zip(expected, heights, strict=True))
    ]
    assert match_bands(expected, observed) == observed


def test_a_missing_band_has_no_partner_and_a_spurious_one_is_ignored():
    expected = [MainBand(center, 20, 0.8) for center in (600, 720, 860)]
    spurious, first, last = (MainBand(center, 20, 0.7) for center in (480, 585, 835))
    assert match_bands(expected, [spurious, first, last]) == [first, None, last]


def compare(indices, thickness_nm, measured_nm):
    layers = [{"material": n, "thickness_nm": d} for n, d in zip(indices, thickness_nm, strict=True)]
    spec = {"kind": "stack", "substrate": 1.5, "layers": layers, "spectrum": {"wavelength_nm": [450, 1100]}}
    reflected = airy([1, *indices, 1.5], measured_nm, WAVELENGTH_NM)
    return fabkit.compare(spec, fabkit.Measurement(WAVELENGTH_NM, reflected))


def test_each_of_two_mirrors_gets_its_own_shift():
    """Without dispersion, a band's wavelength is proportional to the thickness of its mirror's layers."""
    indices, design_nm = np.tile([1.7, 1.55], 40), np.repeat([600, 850], 40)
    quarter_waves = design_nm / 4 / indices
    result = compare(indices.tolist(), quarter_waves.tolist(), quarter_waves * np.repeat([1.02, 0.95], 40))
    assert [band.error_nm for band in result.bands] == pytest.approx([12, -42.5], abs=2)
    assert result.center_shift_nm in [band.shift_nm for band in result.bands]


def test_coupled_cavities_are_paired_with_different_dips():
    """Thicker cavities move both resonances by about their splitting, and hardly move the stop band."""
    mirror = [2.2, 1.5] * 5
    indices = np.array([*mirror, 2.2, *[1.5, 2.2] * 5, 1.5, 2.2, *mirror[::-1]])
    is_cavity = np.isin(np.arange(len(indices)), [10, 22])
    thickness_nm = 750 / 4 / indices * (1 + is_cavity)
    result = compare(indices.tolist(), thickness_nm.tolist(), thickness_nm * (1 + 0.06 * is_cavity))
    blue, red = (one for one in result.resonances if 700 < one.simulated_nm < 800)
    assert blue.measured_nm < red.measured_nm
    assert blue.shift_nm == pytest.approx(red.shift_nm, rel=0.2) and blue.shift_nm > 10
