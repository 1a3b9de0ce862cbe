"""The coupled-mode cascade and the analysis of a two-port, on gratings given by their coefficients."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from fabkit.crystals.finite.coupled_mode import GratingSections
from fabkit.crystals.finite.group_delay import phase_slopes
from fabkit.crystals.finite.rejection import find_rejection
from fabkit.crystals.finite.resonances import MAX_Q, find_resonances
from fabkit.crystals.finite.two_port import TwoPort
from tests.crystals.finite.closed_forms import shifted_half_width, shifted_transmission, uniform

CENTER, GROUP_INDEX, PERIOD_NM = 0.2, 4.0, 310.0
SLOPE = 2 * np.pi * GROUP_INDEX


def sections_of(couplings, offsets=0.0, lengths=1.0):
    slopes, offsets, couplings = map(
        np.copy, np.broadcast_arrays(SLOPE * np.asarray(lengths), offsets, couplings + 0j)
    )
    return GratingSections(CENTER, 0, slopes, offsets, couplings)


def cavity(kappa, *half_lengths):
    """Mirrors of these lengths, with a phase shift of π between each and the next."""
    lengths = np.ravel([(length, 0.0) for length in half_lengths])[:-1]
    return sections_of(kappa * lengths, np.pi / 2 * (lengths == 0), lengths).merged().scattering


def resonances(scattering, half_band, loss_rate=0.0, method="coupled-mode"):
    two_port = TwoPort(method, scattering, scattering, 0.0, GROUP_INDEX)
    return find_resonances(two_port, (CENTER - 0.93 * half_band, CENTER + half_band), PERIOD_NM, loss_rate, 1)


@pytest.mark.parametrize("periods", [1, 7, 400])
def test_a_uniform_grating_has_its_closed_form(periods):
    deltas = np.linspace(-0.3, 0.3, 60) + 1e-4j
    matrices = sections_of(np.full(periods, 0.01)).merged().scattering(CENTER + deltas / SLOPE)
    np.testing.assert_allclose(matrices[:, :, 0].T, uniform(0.01, deltas, periods), rtol=1e-9)


def test_a_million_periods_reflect_everything_without_overflow():
    matrices = (
        sections_of(np.full(10**6, 0.05)).merged().scattering(CENTER + np.array([0, 0.05, 0.1]) / SLOPE)
    )
    assert np.abs(matrices[0, :, 0]) == pytest.approx([1, 0], abs=1e-14)
    assert (np.abs(matrices) ** 2).sum(axis=1) == pytest.approx(1, abs=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from([0, 1e-3]))
def test_any_cascade_is_passive_and_reciprocal_and_solves_its_equations(seed, count, loss):
    random = np.random.default_rng(seed)
    couplings = random.uniform(0, 0.7, count) ** 3 * np.exp(2j * np.pi * random.random(count))
    offsets, delta = random.normal(0, 1, count) ** 3, random.normal(0, 0.1) + 1j * loss
    (matrix,) = sections_of(couplings, offsets).merged().scattering(np.array([CENTER + delta / SLOPE]))
    transfer = np.eye(2)
    for kappa, detuning in zip(couplings, offsets + delta, strict=True):
        transfer = expm(1j * np.array([[detuning, kappa], [-kappa.conjugate(), -detuning]])) @ transfer
    (_, m12), (m21, m22) = transfer
    expected = np.array([[-m21, 1], [np.linalg.det(transfer), m12]]) / m22
    np.testing.assert_allclose(matrix, expected, atol=1e-11)
    gains = np.linalg.svd(matrix, compute_uv=False)
    assert gains.max() < 1 - loss / 10 if loss else gains == pytest.approx(1, abs=1e-12)


def test_a_line_is_found_in_a_range_narrower_than_itself():
    rate = shifted_half_width(0.01, 500) / SLOPE
    (mode,) = resonances(cavity(0.01, 500, 500), rate / 2)
    assert mode.Q * 2 * rate == pytest.approx(CENTER, rel=1e-3)


@pytest.mark.parametrize("strength", [2.5, 5, 9, 10.5])
def test_a_phase_shift_has_the_q_of_its_closed_form(strength):
    """The last has Q = 1.6e11. The closed form neglects terms of the order of exp(−2κL)."""
    kappa = 0.01
    scattering = cavity(kappa, strength / kappa, strength / kappa)
    (mode,) = resonances(scattering, kappa / SLOPE)
    rate = shifted_half_width(kappa, strength / kappa) / SLOPE
    assert mode.wavelength_nm == pytest.approx(PERIOD_NM / CENTER, rel=1e-9)
    assert pytest.approx(CENTER / (2 * rate), rel=1e-3 + 5 * np.exp(-2 * strength)) == mode.Q
    assert (mode.peak_T, mode.Q_radiation) == (pytest.approx(1, abs=1e-3), None)


def test_loss_lowers_the_q_and_the_peak_and_unequal_mirrors_lower_the_peak():
    kappa, rate = 0.01, shifted_half_width(0.01, 500) / SLOPE
    (mode,) = resonances(cavity(kappa, 500, 500), kappa / SLOPE, 3 * rate)
    assert (mode.Q, mode.Q_propagation) == pytest.approx((CENTER / (8 * rate), CENTER / (6 * rate)), rel=1e-3)
    assert mode.peak_T == pytest.approx(shifted_transmission(kappa, 3j * rate * SLOPE, 500), rel=1e-6)
    assert mode.peak_T == pytest.approx(1 / 16, rel=0.01)
    (mode,) = resonances(cavity(kappa, 400, 600), kappa / SLOPE)
    assert mode.peak_T == pytest.approx(1 / np.cosh(2) ** 2, rel=1e-4)


def test_a_resonance_too_narrow_to_resolve_is_still_listed():
    (mode,) = resonances(cavity(0.01, 3000, 3000), 0.01 / SLOPE)
    assert not mode.is_resolved and pytest.approx(MAX_Q, rel=0.01) == mode.Q
    assert mode.wavelength_nm == pytest.approx(PERIOD_NM / CENTER, rel=1e-11)


@pytest.mark.parametrize("middle", [600, 800, 850])
def test_two_coupled_cavities_are_split_even_where_their_lines_overlap(middle):
    """Two modes that are coupled through a mirror of length L lie at δ = ±κ exp(−κL)."""
    short, long = resonances(cavity(0.01, 400, middle, 400), 0.01 / SLOPE)
    splitting = SLOPE * PERIOD_NM * (1 / short.wavelength_nm - 1 / long.wavelength_nm)
    assert splitting == pytest.approx(0.02 * np.exp(-0.01 * middle), rel=0.01)


@pytest.mark.parametrize("Q", [30, 1e4, 3e9])
def test_the_parts_of_q_are_those_of_temporal_coupled_mode_theory(Q):
    """The leads take 50% and 20% of the decay, and a delay separates the cavity from the reference planes."""
    frequency, rate = 1.01 * CENTER, 1.01 * CENTER / (2 * Q)
    couplings = np.sqrt(2 * rate * np.array([0.5, 0.2]))

    def scattering(frequencies):
        f = frequencies[:, None, None]
        return (np.outer(couplings, couplings) / (rate - 1j * (f - frequency)) - np.eye(2)) * np.exp(60j * f)

    (mode,) = resonances(scattering, 0.02, method="full-wave")
    assert (mode.Q, mode.Q_waveguide, mode.Q_radiation) == pytest.approx((Q, Q / 0.7, Q / 0.3), rel=1e-3)
    assert mode.peak_T == pytest.approx(4 * 0.5 * 0.2, rel=1e-4)


def test_a_uniform_grating_has_no_pole_in_its_stop_band():
    assert resonances(sections_of(np.array([3.0]), lengths=300).merged().scattering, 0.01 / SLOPE) == []


@pytest.mark.parametrize("strength", [3, 9])
def test_the_group_delay_at_a_resonance_is_the_inverse_of_its_half_width(strength):
    slopes = phase_slopes(cavity(0.01, 100 * strength, 100 * strength), np.array([CENTER + 0j]))
    assert slopes[0, 1, 0] == pytest.approx(SLOPE * np.sinh(2 * strength) / 0.01, rel=1e-4)


def test_the_half_power_edges_of_a_very_long_grating_are_its_band_edges():
    scattering = sections_of(np.array([1e4]), lengths=1e6).merged().scattering
    dip = find_rejection(lambda nm: scattering(PERIOD_NM / nm + 0j), (1500, 1600), np.empty(0), 1.0)
    assert dip.edges_nm == pytest.approx(PERIOD_NM / (CENTER + np.array([0.01, -0.01]) / SLOPE), abs=0.02)
