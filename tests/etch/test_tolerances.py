import numpy as np
import pytest
from scipy.stats import norm

import fabkit
from tests.etch.support import POROUS_ROWS, airy, codes, mirror, process_file, reflector, rms

WAVELENGTH = np.linspace(450, 800, 120)


def slab(process, material=1.19, **tolerances):
    layers = [{"material": material, "thickness_nm": 60}]
    return fabkit.solve({**mirror(process), "substrate": 3.5, "layers": layers, "tolerances": tolerances})


@pytest.mark.parametrize(
    ("error", "size", "film"),
    [
        ("rate", 0.05, lambda z: (1.19, 60 * (1 + 0.05 * z))),
        ("index", 0.01, lambda z: (1.19 + 0.01 * z, 60)),
        ("drift", 0.05, lambda z: (1 + 0.19 * (1 + 0.025 * z), 60 * (1 + 0.025 * z))),
        ("timing_s", 0.02, lambda z: (1.19, 60 + 87.5 * 0.02 * np.sqrt(2) * z)),
    ],
)
def test_one_thin_layer_spreads_as_its_closed_form(tmp_path, error, size, film):
    """R falls steadily with each error here, so its percentiles are those of the error."""

    def change(z):
        return airy(*np.transpose([film(z)]), WAVELENGTH, 3.5) - airy([1.19], [60], WAVELENGTH, 3.5)

    result = slab(process_file(tmp_path), draws=1500, max_rms=rms(change(1), 0), **{error: size})
    band = result.tolerance_band
    np.testing.assert_allclose(band.R_p05 - band.R_nominal, change(norm.ppf(0.95)), rtol=0.1)
    np.testing.assert_allclose(band.R_p95 - band.R_nominal, change(norm.ppf(0.05)), rtol=0.1)
    assert result.tolerances["yield"] == pytest.approx(0.683, abs=0.04)
    assert result.tolerances.mean_rms == pytest.approx(np.sqrt(2 / np.pi) * rms(change(1), 0), rel=0.06)
    if error != "timing_s":
        assert result.tolerances.ranking[0].effect_rms == pytest.approx(result.tolerances.mean_rms, rel=0.06)


def test_a_porosity_error_acts_as_that_porosity_would(tmp_path):
    process = process_file(tmp_path, calibration=POROUS_ROWS, mixing="bruggeman")
    spread, moved = (
        slab(
            process, {"porosity": porosity, "mixing": "bruggeman"}, porosity=0.005, draws=draws
        ).tolerance_band
        for porosity, draws in ((0.75, 1500), (0.75 + 0.005 * norm.ppf(0.95), 2))
    )
    np.testing.assert_allclose(
        (spread.R_p95 - spread.R_nominal)[60:], (moved.R_nominal - spread.R_nominal)[60:], rtol=0.1
    )


def test_draws_are_seeded_and_default_to_the_process_scatter(tmp_path):
    process = process_file(tmp_path, scatter={"rate": 0.001, "index": 0.02})
    first, again, other = (slab(process, draws=40, seed=seed).tolerances for seed in (1, 1, 2))
    assert first == again != other
    assert [(row.error, row.deviation) for row in first.ranking] == [("index", 0.02), ("rate", 0.001)]
    assert [row.error for row in slab(process, draws=2, rate=0.2).tolerances.ranking] == ["rate", "index"]


def test_without_errors_the_band_is_the_spectrum(tmp_path):
    result = slab(process_file(tmp_path), rate=0, draws=5)
    for column in ("R_p05", "R_mean", "R_p95"):
        np.testing.assert_allclose(result.tolerance_band[column], result.spectrum.R, atol=1e-12)
    assert result.tolerances["yield"] == 1 and result.tolerances.ranking == []


def test_a_reflector_is_judged_across_its_band_whatever_its_spectrum():
    spec = {**reflector("low-index", 4), "spectrum": {"wavelength_nm": [500, 900]}}
    result = fabkit.solve({**spec, "tolerances": {"rate": 0, "draws": 2}})
    assert result.tolerances.mean_rms == pytest.approx(result.rms)


def test_the_robust_design_does_better_on_draws_of_the_tests_own():
    spec = {
        **reflector("low-index", 12),
        "target": {"shape": "flat", "from_nm": 560, "to_nm": 620, "peak": 0.6},
    }
    wavelength, errors = np.linspace(560, 620, 150), np.random.default_rng(99).normal(size=(200, 2))
    means = []
    for robust in (False, True):
        result = fabkit.solve(
            {**spec, "tolerances": {"rate": 0.015, "index": 0.003, "robust": robust, "draws": 2}}
        )
        n, thickness = result.profile.n, result.profile.thickness_nm
        spectra = (
            fabkit.reflectance(n + 0.003 * a, thickness * (1 + 0.015 * b), wavelength) for a, b in errors
        )
        means.append(np.mean([rms(spectrum, 0.6) for spectrum in spectra]))
    assert means[1] < 0.8 * means[0]


def test_timing_errors_alone_leave_the_design_as_it_is():
    result = fabkit.solve(
        {**reflector("low-index", 2), "tolerances": {"timing_s": 0.01, "robust": True, "draws": 2}}
    )
    assert "robust-no-gain" in codes(result)


@pytest.mark.parametrize(
    ("tolerances", "words"),
    [
        ({}, "states no .scatter."),
        ({"porosity": 0.01}, "calibrated by index"),
        ({"rate": 2}, "tolerances.rate"),
        ({"rate": 0.01, "robust": True}, "only to a reflector"),
        ({"rate": 0.01, "draws": 10**9}, "tolerances.draws"),
    ],
)
def test_bad_tolerances_are_bad_input(tmp_path, tolerances, words):
    with pytest.raises(fabkit.InputError, match=words):
        slab(process_file(tmp_path), **tolerances)
