"""A process's `host` and `blur_nm`, in recipes, replay, fits and calibrations."""

import shutil
import tomllib

import numpy as np
import pytest
import tomli_w

import fabkit
from fabkit.api.fits.design_source import open_design
from fabkit.etch.designs.expected import expected_film
from fabkit.models import Process
from fabkit.spec.documents import toml_bytes
from tests.films.test_blur import airy, convolved

P_PLUS = {"doping": "p", "resistivity_ohm_cm": 0.005}
TABLE = {"file": "wafer.csv"}
ROWS = (10, 0.40, 10), (20, 0.51, 20), (50, 0.58, 47), (100, 0.66, 88), (150, 0.735, 123), (200, 0.815, 160)
CELL = {
    "name": "cell",
    "mixing": "bruggeman",
    "calibration": [
        dict(zip(("current_density_ma_cm2", "porosity", "rate_nm_s"), row, strict=True)) for row in ROWS
    ],
}
VISIBLE = np.linspace(450, 900, 76)


@pytest.fixture(autouse=True)
def wafer_table(tmp_path, monkeypatch):
    """Drude's formula for about 2e19 holes in a cm³, as a user's n,k file."""
    monkeypatch.chdir(tmp_path)
    wavelengths = np.linspace(1000, 20000, 400)
    omega = 2 * np.pi * 2.998e17 / wavelengths
    index = np.sqrt(11.7 - 4.21e14**2 / (omega**2 + 7.9e13j * omega))
    table = np.column_stack([wavelengths, index.real, index.imag])
    np.savetxt("wafer.csv", table, delimiter=",", header="wavelength_nm,n,k", comments="")


def mirror(process=None, host="Si", substrate=None, wavelength_nm=8000, light=(5000, 8000, 14000)):
    high, low = ({"porosity": porosity, "mixing": "bruggeman", "host": host} for porosity in (0.45, 0.75))
    return {
        "kind": "stack",
        "substrate": substrate or host,
        "layers": [{"form": "bragg", "wavelength_nm": wavelength_nm, "pairs": 8, "high": high, "low": low}],
        "spectrum": {"wavelength_nm": list(light)},
    } | ({"etch": {"process": process, "area_cm2": 1}} if process else {})


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


def test_an_infrared_mirror_of_unstated_doping_warns():
    found = fabkit.solve(mirror(CELL))
    assert codes(found) == ["free-carriers"]
    assert found.spectrum.R[1] > 0.99


@pytest.mark.parametrize(
    "process_host, host", [(None, TABLE), (TABLE, TABLE), (None, P_PLUS), (P_PLUS, P_PLUS)]
)
def test_a_doped_film_is_etched_by_its_porosity(process_host, host):
    found = fabkit.solve(mirror(CELL | {"host": process_host}, host))
    assert codes(found) == []
    undoped = fabkit.solve(mirror(CELL))
    assert found.recipe["current_ma"] == pytest.approx(undoped.recipe["current_ma"])
    np.testing.assert_allclose(found.spectrum.R, fabkit.solve(mirror(host=host)).spectrum.R, atol=1e-4)
    assert found.spectrum.R[1] == pytest.approx(0.74, abs=0.03)


def test_the_processs_host_prevails_over_the_layers_and_is_replays_wafer():
    process = CELL | {"host": P_PLUS}
    found = fabkit.solve(mirror(process, substrate=P_PLUS))
    assert "material-differs" in codes(found)
    assert not {"free-carriers", "substrate-differs"} & set(codes(found))
    assert found.recipe["current_ma"] == pytest.approx(fabkit.solve(mirror(CELL)).recipe["current_ma"])
    assert found.spectrum.R[1] < 0.8
    replayed = fabkit.replay(found, process, range_nm=(5000, 14000))
    assert codes(replayed) == []
    assert replayed.spectrum.R[[0, -1]] == pytest.approx(found.spectrum.R[[0, -1]], abs=1e-6)
    assert codes(fabkit.replay(found, CELL, range_nm=(5000, 14000))) == ["free-carriers"]


def test_a_host_that_is_not_silicon_is_not_taken_for_the_wafer():
    found = fabkit.solve(mirror(CELL, host=3.0, substrate="Si", wavelength_nm=1500, light=[1200, 1500]))
    assert "material-differs" in codes(found)


def test_a_host_file_of_a_process_file_goes_with_the_run_and_its_correction(tmp_path):
    (lab := tmp_path / "lab").mkdir()
    shutil.move("wafer.csv", lab)
    (lab / "cell.toml").write_text(tomli_w.dumps(CELL | {"host": TABLE}))
    light = np.linspace(5000, 14000, 60).tolist()
    spec = mirror("lab/cell.toml", host={"file": "lab/wafer.csv"}, light=light)
    fabkit.solve(spec).save(tmp_path / "run")
    expected = fabkit.refractive_index(lab / "wafer.csv", light)
    shutil.rmtree(lab)
    stored = open_design(tmp_path / "run")
    nominal = expected_film(stored.film_design()).nominal_etch
    document = toml_bytes(nominal.corrected_process(nominal.process, {"rate_scale": 1.1}, ""))
    assert b"wafer.csv" not in document
    corrected = Process(**tomllib.loads(document.decode()))
    assert fabkit.refractive_index(corrected.host, light) == pytest.approx(expected)


def test_a_calibration_keeps_the_host_and_the_blur():
    runs = [
        {"current_density_ma_cm2": j, "time_s": 10, "thickness_nm": 10 * rate, "porosity": p}
        for j, p, rate in ROWS
    ]
    made = fabkit.calibrate(runs, process=CELL | {"host": P_PLUS, "blur_nm": 7}).process
    assert (made.host.resistivity_ohm_cm, made.blur_nm) == (0.005, 7)


@pytest.mark.slow
def test_a_calibration_fits_its_layers_as_the_host():
    wavelengths = np.linspace(2500, 9000, 80)
    wafer = fabkit.refractive_index(P_PLUS, wavelengths)
    runs = []
    for current, porosity, rate in ROWS[1:3]:
        film = bruggeman(np.array([porosity]), wavelengths, P_PLUS)
        spectrum = fabkit.Measurement(wavelengths, airy(film, 200 * rate, wavelengths, wafer))
        runs.append({"current_density_ma_cm2": current, "time_s": 200, "spectrum": spectrum})
    found = fabkit.calibrate(runs, mixing="bruggeman", process=CELL | {"host": P_PLUS})
    assert "free-carriers" not in codes(found)
    rows = [(row.porosity, row.rate_nm_s) for row in found.process.calibration]
    np.testing.assert_allclose(rows, [row[1:] for row in ROWS[1:3]], rtol=1e-4)


def test_a_calibration_by_index_has_no_host():
    rows = [{"current_density_ma_cm2": j, "index": 3 - 2 * p, "rate_nm_s": rate} for j, p, rate in ROWS]
    with pytest.raises(fabkit.InputError, match="host does not apply"):
        Process(name="cell", calibration=rows, host=P_PLUS)


def visible_mirror(blur_nm):
    return mirror(CELL | {"blur_nm": blur_nm}, wavelength_nm=650, light=VISIBLE.tolist())


def bruggeman(porosity, wavelengths, host="Si"):
    silicon = fabkit.refractive_index(host, wavelengths) ** 2
    b = (2 - 3 * porosity[:, None]) * silicon + 3 * porosity[:, None] - 1
    return np.sqrt((b + np.sqrt(b * b + 8 * silicon)) / 4)


def blurred_mirror(sigma_nm, stretch=1.0):
    porosity = np.tile([0.45, 0.75], 8)
    thickness = stretch * 650 / 4 / bruggeman(porosity, [650])[:, 0].real
    level, step = convolved(porosity, thickness, sigma_nm, 0.5)
    return airy(bruggeman(level, VISIBLE), step, VISIBLE, fabkit.refractive_index("Si", VISIBLE))


def test_a_recipes_spectrum_its_replay_and_its_comparison_are_blurred():
    found = fabkit.solve(visible_mirror(10))
    expected = blurred_mirror(10, stretch=found.retuning[0].thickness_factor)
    np.testing.assert_allclose(found.spectrum.R, expected, atol=1e-3)
    replayed = fabkit.replay(found, CELL | {"blur_nm": 10}, range_nm=(450, 900))
    for result in (found, replayed):
        assert len(result.profile.n) == 16 < len(result.profile_blurred.n)
        assert result.profile_blurred.thickness_nm.sum() == pytest.approx(result.profile.thickness_nm.sum())
    assert replayed.spectrum.R[[0, -1]] == pytest.approx(expected[[0, -1]], abs=1e-3)
    assert fabkit.compare(found, fabkit.Measurement(VISIBLE, expected))["rms"] < 5e-4


@pytest.mark.slow
def test_a_fit_finds_the_blur_and_the_corrected_process_carries_it():
    measured = blurred_mirror(6, stretch=1.03) + np.random.default_rng(1).normal(0, 0.002, len(VISIBLE))
    found = fabkit.fit(visible_mirror(0), fabkit.Measurement(VISIBLE, measured))
    assert found.corrected_process.blur_nm == pytest.approx(6, abs=0.3)
    assert found.corrected_process.calibration[0].rate_nm_s == pytest.approx(10.3, rel=2e-3)
    assert found["parameters"][-1]["path"] == "blur_nm"
    assert fabkit.compare(found.fitted, fabkit.Measurement(VISIBLE, measured))["rms"] < 0.0025
