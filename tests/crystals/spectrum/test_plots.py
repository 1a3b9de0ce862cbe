"""Narrow resonances in the plots. Without loss, a symmetric subwavelength grating reflects fully at each."""

import numpy as np
import pytest

import fabkit
from fabkit.crystals.spectrum.report import present_spectrum
from fabkit.crystals.spectrum.solve import solve_spectrum
from fabkit.report.blocks import Picture, figures_in
from fabkit.solvers.scattering import response
from tests.crystals.spectrum.references import lit

FILTER = {
    "kind": "lattice",
    "lattice": "grating",
    "period_nm": 500,
    "background": 1.33,
    "shapes": [{"shape": "rectangle", "width": 0.5, "material": "Si3N4"}],
    "slab": {
        "thickness_nm": 40,
        "cladding": [1.33, "SiO2"],
        "below": [{"material": "Si3N4", "thickness_nm": 110}],
    },
}
COARSE = {"start": 740, "stop": 900, "points": 33}


def presented(**light):
    shown = present_spectrum(solve_spectrum(lit(FILTER, **{"wavelength_nm": COARSE} | light), 500))
    return shown, {figure.name: figure for figure in figures_in(shown.sections())}


def test_narrow_peaks_are_drawn_and_quoted_at_their_height_but_stay_out_of_the_table():
    shown, figures = presented(polarization=["s", "p"])
    table = shown.tables["spectrum"]
    assert table["wavelength_nm"].tolist() == 2 * list(range(740, 901, 5))
    assert shown.headline["R_max"].value == table["R"].max() < 0.9
    assert shown.headline["R_peak"].value == pytest.approx(1, abs=3e-4)
    assert str(shown.headline["R_max"]).startswith("over 99.9% at")
    assert "for p polarisation" in shown.finding
    for linear, logarithmic in zip(
        figures["spectrum"].series, figures["transmittance_db"].series, strict=True
    ):
        assert linear.y.max() == pytest.approx(1, abs=3e-4)
        assert logarithmic.y.min() < -35


def test_the_sharpest_lines_of_a_dispersive_film_are_drawn_too():
    shown, figures = presented(polarization="s", angle_deg=0.0005)
    sharpest = max(shown.data["resonances"], key=lambda mode: mode["Q"])
    [curve] = figures["spectrum"].series
    assert sharpest["Q"] > 1e7
    assert curve.y[abs(curve.x - sharpest["wavelength_nm"]) < 5 * sharpest["width_nm"]].max() > 0.999


def test_a_map_is_followed_by_a_cut_through_the_main_resonance():
    shown, figures = presented(polarization=["s", "p"], angle_deg=[0.4, 0.3, 0.2, 0.1, 0])
    assert isinstance(figures["spectrum"], Picture)
    assert [curve.label for curve in figures["spectrum_cut_db"].series] == ["s, 0°", "p, 0°"]
    assert figures["spectrum_cut"].series[1].y.max() == pytest.approx(1, abs=3e-4)
    assert "for p polarisation at 0°" in shown.finding


@pytest.mark.parametrize("limit", [1_000_000, 200])
def test_the_drawn_orders_conserve_energy_even_if_the_added_points_have_too_many(monkeypatch, limit):
    monkeypatch.setattr(response, "_MAX_ORDER_POWERS", limit)
    curves = presented(polarization="s", angle_deg=5)[1]["orders"].series
    assert (len(curves[0].x) > 33) == (limit > 200)
    assert sum(curve.y for curve in curves) == pytest.approx(1, abs=1e-4)


def overlay(result):
    return result.figures["overlay"].axes[0].lines[-1].get_xydata().T


def measured(spec, gain, **setup):
    table = fabkit.solve(spec).spectrum
    return fabkit.Measurement(table.wavelength_nm, gain * table.R, "R", polarization="p", **setup)


@pytest.mark.slow
def test_a_comparison_draws_the_peak_between_measured_points_as_the_spectrometer_would_see_it():
    spec = lit(FILTER, wavelength_nm=COARSE, polarization="p")
    sharp = fabkit.compare(spec, measured(spec, 1))
    x, y = overlay(sharp)
    assert len(sharp.comparison.simulated) == 33
    assert y.max() == pytest.approx(1, abs=3e-4)
    fine_nm = np.arange(750, 768, 0.01)
    gaussian = np.exp(-4 * np.log(2) * (np.arange(-300, 301) / 100) ** 2)
    expected = np.convolve(np.interp(fine_nm, x, y), gaussian / gaussian.sum(), "valid").max()
    blurred = fabkit.compare(spec, measured(spec, 1, resolution_nm=1))
    assert overlay(blurred)[1].max() == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_a_fit_draws_the_peak_with_its_fitted_gain():
    spec = lit(FILTER, wavelength_nm=COARSE, polarization="p")
    fitted = fabkit.fit(spec, measured(spec, 0.7), free_scale=True)
    assert overlay(fitted)[1].max() == pytest.approx(0.7, abs=0.01)
