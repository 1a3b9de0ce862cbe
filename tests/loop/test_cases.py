"""Spectra from other simulated laboratories, each of which once gave a wrong result."""

from pathlib import Path

import pytest

import fabkit

CASES = Path(__file__).parent / "cases"


def notice(result, code):
    return next((one.message for one in result.warnings if one.code == code), None)


def test_each_line_of_a_reflector_is_paired_with_its_own_band():
    folder = CASES / "compare-wrong-band"
    result = fabkit.compare(folder / "bands1.toml", folder / "bands1.csv")
    assert [band.target_nm for band in result.bands] == [600, 720, 860]
    # The drift has spread the last band over three fringes of 13 nm.
    assert [band.error_nm for band in result.bands] == pytest.approx([-12, -34, -56], rel=0.15)
    assert result.center_shift_nm == pytest.approx(-56, abs=3)


@pytest.mark.slow
def test_another_silicon_does_not_reverse_the_drift():
    folder = CASES / "drift-wrong-sign"
    replayed = fabkit.replay(folder / "recipe.csv", process=folder / "nodrift.toml", range_nm=(465, 1050))
    measured = fabkit.Measurement.read(folder / "smooth.csv", resolution_nm=1.5)
    result = fabkit.fit(replayed, measured, free_scale=True)
    found = {one.path: one for one in result.parameters}
    for path, truth in (("rate_drift", -0.067), ("porosity_drift", 0.025)):
        assert abs(found[path].value - truth) < min(2 * found[path].stderr, 0.01)
    assert "n and k" in notice(result, "nuisance-fitted")
    assert result.corrected is None  # a replay has no design
    assert fabkit.compare(result.fitted, measured).rms < 0.015  # all that it lacks is the gain of 0.95


@pytest.mark.slow
def test_a_calibration_allows_for_a_gain_and_roughness_and_says_so():
    result = fabkit.calibrate(CASES / "gain-error-calibration/runs.csv")
    rows = result.process.calibration[0], result.process.calibration[-1]
    assert result.process.mixing == "looyenga"
    assert [row.porosity for row in rows] == pytest.approx([0.53, 0.765], abs=0.004)
    assert [row.rate_nm_s for row in rows] == pytest.approx([29.1, 89.7], rel=0.01)
    assert all(
        word in notice(result, "nuisance-fitted") for word in ("gain of 0.9", "roughness", "ideal_model")
    )
