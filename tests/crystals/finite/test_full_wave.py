"""Finite beams that radiate, against Meep, the cavity solver and coupled-mode theory."""

import numpy as np
import pytest

import fabkit
from fabkit import InputError, LatticeSpec
from fabkit.crystals.bands.solve import solve_cell
from fabkit.crystals.finite import full_wave
from fabkit.crystals.finite.leads import lead_notices
from fabkit.crystals.finite.solve import solve_finite
from fabkit.geometry.finite_beam import finite_beam_of
from tests.crystals.finite.closed_forms import grating

TAPER = {"kind": "taper", "taper_holes": 3, "center_pitch": 0.84, "center_scale": 0.84}
QUICK = {"count": 3, "accuracy": 0.01, "points_per_segment": 1}


def holes(period_nm, epsilon, periods, **keys):
    """A 500 × 220 nm silicon strip with a row of round holes, in a medium of this permittivity."""
    strip = {"shape": "rectangle", "width": 1, "height_nm": 500, "epsilon": 12.1}
    spec = {"lattice": "beam", "period_nm": period_nm, "background_epsilon": epsilon, "periods": periods}
    spec |= {"shapes": [strip, {"shape": "circle", "radius": 0.28, "epsilon": epsilon}]}
    return LatticeSpec(**spec | {"slab": {"thickness_nm": 220, "cladding": epsilon**0.5}} | keys)


def bands_of(spec):
    return solve_cell(spec, spec.period_nm, 1550, polarizations=["TE"])


def powers(solution, wavelength_nm):
    return np.abs(solution.s_matrix(wavelength_nm)[:, :, 0].T) ** 2


@pytest.mark.slow
def test_a_short_mirror_transmits_as_in_meep():
    spectrum = fabkit.solve(
        holes(360, 2.085, 6, spectrum={"wavelength_nm": [1400, 1500, 1600, 1725, 1767, 1808]})
    ).spectrum
    np.testing.assert_allclose(spectrum.T, [0.011, 0.01, 0.071, 0.866, 0.744, 0.782], atol=0.015)
    assert spectrum.loss.min() > 0 and 0.05 < spectrum.loss.max() < 0.15


@pytest.mark.slow
def test_a_tapered_cavity_resonates_as_in_meep():
    result = fabkit.solve(
        holes(420, 1, 8, defects=[TAPER], spectrum={"wavelength_nm": [1450, 1550, 1650, 1670]})
    )
    np.testing.assert_allclose(result.spectrum.T, [0, 0.001, 0.061, 0.083], atol=0.01)
    (resonance,) = result.resonances
    assert (
        resonance.wavelength_nm == pytest.approx(1608, rel=1e-3)
        and pytest.approx(182, rel=0.03) == resonance.Q
    )
    assert resonance.peak_T == pytest.approx(0.97, abs=0.01) and not result.warnings


@pytest.mark.slow
def test_tuning_puts_the_resonance_of_the_finite_device_on_its_wavelength():
    bands, spectrum = {"count": 2, "points_per_segment": 1}, {"wavelength_nm": [1520, 1580]}
    spec = holes(400, 1, 6, defects=[TAPER], bands=bands, spectrum=spectrum)
    summary = fabkit.solve(spec.replace(period_nm=None, wavelength_nm=1550, tune="cavity")).summary
    assert summary.resonance_nm == pytest.approx(1550, abs=0.8)
    assert abs(summary.wavelength_nm - 1550) > 3  # The mode between infinite mirrors lies elsewhere.


@pytest.mark.slow
@pytest.mark.parametrize("periods", [40, 2000])
def test_long_mirrors_leave_the_q_of_the_cavity_solver(periods):
    defects, spectrum = [TAPER | {"center_scale": 0.9}], {"wavelength_nm": [1540, 1610]}
    result = fabkit.solve(holes(420, 1, periods, defects=defects, bands=QUICK, spectrum=spectrum))
    (resonance,), summary = result.resonances, result.summary
    assert result.finite.method == "bloch-mode" and resonance.peak_T < 1e-6
    assert resonance.wavelength_nm == pytest.approx(summary.wavelength_nm, rel=3e-3)
    assert resonance.Q == summary.loaded_Q == pytest.approx(summary.Q, rel=0.3)


@pytest.mark.slow
def test_a_row_joined_by_its_bloch_mode_agrees_with_the_whole_row(monkeypatch):
    solved, wavelength_nm = bands_of(holes(360, 2.085, 18, bands=QUICK)), np.linspace(1590, 1700, 200)
    whole = solve_finite(solved, (1590, 1700))
    monkeypatch.setattr(full_wave, "_DIRECT_SIZE", 12)
    joined = solve_finite(solved, (1590, 1700))
    assert (whole.two_port.method, joined.two_port.method) == ("full-wave", "bloch-mode")
    assert np.percentile(np.abs(powers(joined, wavelength_nm) - powers(whole, wavelength_nm)), 75) < 0.04


@pytest.mark.slow
def test_a_long_row_stops_light_between_its_band_edges_and_warns_above_the_light_line():
    spectrum = {"wavelength_nm": {"start": 1260, "stop": 1660, "points": 4001}}
    result = fabkit.solve(holes(360, 2.085, 1000, bands=QUICK, spectrum=spectrum))
    spectrum, summary = result.spectrum, result.summary
    dark = spectrum.wavelength_nm[(spectrum.T < 1e-6) & (spectrum.wavelength_nm > 1300)]
    np.testing.assert_allclose(dark[[0, -1]], [summary.te_from_nm, summary.te_to_nm], atol=0.3)
    assert (spectrum.R + spectrum.T).max() <= 1
    assert "leaky-bloch-mode" in [warning.code for warning in result.warnings]


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "defects"), [(20, []), (300, []), (200, [{"kind": "phase-shift"}])])
def test_a_weak_grating_agrees_with_coupled_mode_theory(periods, defects):
    keys = {
        "defects": defects,
        "bands": {"count": 2},
        "shape": {"profile": "sinusoidal", "corrugation_nm": 30},
    }
    wavelength_nm = np.linspace(1535, 1560, 251)
    coupled, full = (
        solve_finite(bands_of(grating(periods, finite_method=method, **keys)), (1535, 1560))
        for method in ("coupled-mode", "full-wave")
    )
    expected, actual = powers(coupled, wavelength_nm), powers(full, wavelength_nm)
    assert actual[0].max() == pytest.approx(expected[0].max(), rel=0.08)
    assert np.abs(actual - expected).mean() < 0.02
    assert len(full.resonances) == len(defects)
    for first, second in zip(full.resonances, coupled.resonances, strict=True):
        assert first.wavelength_nm == pytest.approx(second.wavelength_nm, abs=0.3)
        assert pytest.approx(second.Q, rel=0.1) == first.Q


@pytest.fixture(scope="module")
def strip():
    return bands_of(grating())


def leads_of(solved, width_nm):
    return finite_beam_of(solved.spec.replace(lead_width_nm=width_nm), solved.structure)


def test_a_lead_warns_only_of_a_second_mode_with_the_symmetry_of_the_first(strip):
    window = 316 / 1560, 316 / 1540
    assert not lead_notices(strip, leads_of(strip, 650), window)  # Its second TE mode is odd.
    assert [notice.code for notice in lead_notices(strip, leads_of(strip, 1000), window)] == [
        "multimode-lead"
    ]
    with pytest.raises(InputError, match="guide no TE-like mode at 1,560 nm"):
        lead_notices(strip, leads_of(strip, 80), window)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"periods": 200, "apodization": {"profile": "gaussian"}}, "200 periods long, and the limit is 96"),
        ({"spectrum": {"wavelength_nm": [900, 1850]}}, "spans a factor of 2.1"),
    ],
)
def test_a_radiating_device_past_a_limit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fabkit.solve(holes(360, 2.085, 6, bands=QUICK, finite_method="full-wave").replace(**keys))
