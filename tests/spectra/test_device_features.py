"""The half-power features of finite gratings, whose spectra come from coupled-mode theory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from fabkit.fitting.devices import fitted_features
from fabkit.spectra.device_features import are_ports_swapped, measured_device
from tests.spectra.gratings import CENTER_NM, detected_db, grating, phase_shifted

WAVELENGTH_NM = np.linspace(1515, 1585, 3501)


def sweep_of(transmission, floor_db=-80, reflection=None, x=WAVELENGTH_NM, has_cavity=False, **couplers):
    reflection_db = None if reflection is None else detected_db(x, reflection / 3, floor_db, **couplers)
    return measured_device(
        x, detected_db(x, transmission, floor_db, **couplers), reflection_db, False, has_cavity
    )


def half_power_nm(width_nm, strength):
    """The detuning at which T of a uniform grating is half-way from its minimum to 1."""
    half = (1 + np.cosh(strength) ** -2) / 2
    first_maximum_nm = width_nm / 2 * np.hypot(1, np.pi / strength)
    return brentq(lambda nm: grating(CENTER_NM + nm, width_nm, strength) - half, 0, first_maximum_nm)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.floats(2, 9), st.floats(1.2, 4.5), st.floats(1540, 1560))
def test_width_and_depth_do_not_depend_on_the_couplers(width_nm, strength, peak_nm):
    transmission = grating(WAVELENGTH_NM, width_nm, strength)
    device = sweep_of(transmission, reflection=1 - transmission, peak_nm=peak_nm).device
    expected_nm = 2 * half_power_nm(width_nm, strength)
    assert (device.width_nm(), device.width_nm("R")) == pytest.approx([expected_nm] * 2, rel=0.06)
    assert device.depth_db == pytest.approx(20 * np.log10(np.cosh(strength)), abs=0.7)
    assert not device.is_depth_a_bound


@pytest.mark.parametrize("noise", [0.3, 0.0])
def test_a_depth_at_the_floor_is_a_bound_that_no_fit_uses(noise):
    """The grating is 63 dB deep, and the floor is noise or else steady stray light."""
    sweep = sweep_of(grating(WAVELENGTH_NM, 5, 8), floor_db=-50, noise=noise)
    assert sweep.device.is_depth_a_bound
    assert sweep.device.depth_db == pytest.approx(28, abs=1.5)
    assert [feature.levels for feature in fitted_features(sweep, fits_loss=True)] == [(), ()]


@pytest.mark.parametrize(("strength", "loss"), [(2.5, 0), (4, 0), (6, 0), (6, 0.03)])
def test_a_phase_shift_gives_one_stop_band_with_a_resonance(strength, loss):
    x, fine_nm = np.linspace(1530, 1570, 8001), CENTER_NM + np.linspace(-1.5, 1.5, 30001)
    line = phase_shifted(fine_nm, 6, strength, loss)
    short, peak, long = sweep_of(phase_shifted(x, 6, strength, loss), x=x, has_cavity=True).features
    assert short.wavelength_nm < CENTER_NM - 3 and long.wavelength_nm > CENTER_NM + 3
    assert peak.wavelength_nm == pytest.approx(CENTER_NM, abs=0.02)
    assert pytest.approx(CENTER_NM / np.ptp(fine_nm[line > line.max() / 2]), rel=0.15) == peak.Q
    assert peak.level_db == pytest.approx(10 * np.log10(line.max()), abs=0.7)


def test_a_sweep_that_ends_in_the_stop_band_has_one_edge_and_no_depth():
    x = WAVELENGTH_NM[WAVELENGTH_NM < CENTER_NM + 1]
    sweep = sweep_of(grating(x, 8, 6), x=x)
    (edge,) = sweep.features
    assert edge.wavelength_nm == pytest.approx(CENTER_NM - half_power_nm(8, 6), abs=0.1)
    assert sweep.device.depth_db is None


@pytest.mark.parametrize("is_calibrated", [True, False])
def test_the_gentle_edge_of_a_wide_stop_band_is_not_taken_for_the_envelope(is_calibrated):
    x = np.linspace(1450, 1900, 451)
    level_db = 10 * np.log10(grating(x, 250, 3)) - 9 * (not is_calibrated)
    (edge,) = measured_device(x, level_db, None, is_calibrated, has_cavity=False).features
    assert edge.wavelength_nm == pytest.approx(CENTER_NM + half_power_nm(250, 3), abs=1)


@pytest.mark.parametrize("peak_nm", [1535, 1565])
def test_a_broad_resonance_alone_has_no_edges_and_no_known_height(peak_nm):
    lorentzian = 1 / (1 + (2 * (WAVELENGTH_NM - CENTER_NM) / 8) ** 2)
    (peak,) = sweep_of(lorentzian, has_cavity=True, peak_nm=peak_nm).features
    assert peak.wavelength_nm == pytest.approx(CENTER_NM, abs=0.6)
    assert pytest.approx(CENTER_NM / 8, rel=0.15) == peak.Q
    assert np.isnan(peak.level_db)


def test_exchanged_ports_are_recognised():
    transmission = grating(WAVELENGTH_NM, 6, 4)
    assert are_ports_swapped(sweep_of(1 - transmission, reflection=transmission).device)
    assert not are_ports_swapped(sweep_of(transmission, reflection=1 - transmission).device)


def test_a_plain_waveguide_has_no_features():
    assert sweep_of(np.ones(WAVELENGTH_NM.size)).verdict == "featureless"
