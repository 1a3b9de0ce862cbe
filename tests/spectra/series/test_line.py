import numpy as np
import pytest

from fabkit.spectra.series.line import LineFollower
from tools.simulate_series import filled, lamp

GRID_NM = np.linspace(500, 900, 1601)


def follow(feature, spectra, noise=0.0, grid_nm=GRID_NM):
    follower, generator = LineFollower(feature, False), np.random.default_rng(0)
    readings = [follower.read(grid_nm, one + noise * generator.standard_normal(one.size)) for one in spectra]
    found = [[one.values.get(key, np.nan) for one in readings] for key in ("position_nm", "width_nm")]
    return *found, [one.status for one in readings]


def gaussian(centre_nm, width_nm):
    return 0.5 ** ((2 * (GRID_NM - centre_nm) / width_nm) ** 2)


def lorentzian(centre_nm, width_nm, grid_nm=GRID_NM):
    return 1 / (1 + (2 * (grid_nm - centre_nm) / width_nm) ** 2)


def test_a_peak_is_followed_over_a_jump_of_several_widths():
    centres = [600.0, 600.07, 600.4, 680.0, 680.13]
    position, width, status = follow("peak", [0.1 + 0.8 * gaussian(one, 20) for one in centres], 0.003)
    assert position == pytest.approx(centres, abs=0.04)
    assert width == pytest.approx([20] * 5, rel=0.015)
    assert status == ["ok"] * 5


@pytest.mark.parametrize("points", [1601, 201])
def test_a_dip_on_a_slope_is_found_between_the_points(points):
    grid_nm, centres = np.linspace(500, 900, points), [700.0, 700.3, 701.1]
    spectra = [(0.5 + grid_nm / 2000) * (1 - 0.6 * lorentzian(one, 6, grid_nm)) for one in centres]
    position, width, _ = follow("dip", spectra, 0.001, grid_nm)
    assert position == pytest.approx(centres, abs=0.05)
    assert width == pytest.approx([6] * 3, rel=0.04)


def test_a_narrow_peak_on_darkness_is_not_cut_off_as_a_noisy_end():
    position, width, _ = follow("peak", [gaussian(700.1, 2), gaussian(700.2, 2)])
    assert position == pytest.approx([700.1, 700.2], abs=0.005)
    assert width == pytest.approx([2, 2], rel=0.03)


def test_the_same_peak_is_kept_when_another_outgrows_it():
    spectra = [
        0.1 + 0.6 * gaussian(600 + step, 15) + (0.4 + step / 10) * gaussian(750, 15) for step in range(5)
    ]
    assert follow("peak", spectra)[0] == pytest.approx(600 + np.arange(5), abs=0.02)


def test_a_cavity_s_dip_is_chosen_and_not_a_valley_beside_its_stop_band():
    high, low = (0.55, 84.0), (0.78, 128.0)
    cavity = [high, low] * 4 + [high, (0.78, 256.0), high] + [low, high] * 4
    fine_nm, pores = np.linspace(660, 800, 5601), (1.0, 1.01, 1.1)
    spectra = [lamp(GRID_NM) * filled(cavity, GRID_NM, index) for index in pores]
    lowest = []
    for index in pores:
        reflected = filled(cavity, fine_nm, index)
        dips = 1 + np.flatnonzero(np.diff(np.sign(np.diff(reflected))) > 0)
        lowest.append(fine_nm[dips[np.diff(reflected, 2)[dips - 1].argmax()]])
    assert follow("dip", spectra, 50)[0] == pytest.approx(lowest, abs=0.1)


def test_a_spectrum_that_has_lost_its_peak_is_marked():
    ripple = 0.2 + 0.03 * np.cos(GRID_NM / 3)
    spectra = [
        ripple + 0.7 * gaussian(600, 20),
        ripple,
        ripple + 0.7 * gaussian(905, 20),
        ripple + 0.7 * gaussian(610, 20),
    ]
    position, _, status = follow("peak", spectra, 0.003)
    assert status == ["ok", "no-feature", "no-feature", "ok"]
    assert position == pytest.approx([600, np.nan, np.nan, 610], abs=0.5, nan_ok=True)


@pytest.mark.parametrize("feature", ["peak", "dip"])
def test_noise_is_no_line(feature):
    assert follow(feature, [np.full(GRID_NM.size, 0.5)] * 5, 0.02)[2] == ["no-feature"] * 5
