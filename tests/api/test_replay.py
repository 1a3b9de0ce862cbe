import json
import shutil
import tomllib

import numpy as np
import pytest
import tomli_w

import fabkit
from tests.etch.support import airy, etch_in_time, process_file, read_csv, reflector, rms
from tools.simulate_wafers import Cell, on_silicon, write_spectrum


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("fabkit.report.page.png_bytes", lambda block: b"")


def replayed(cli, table, process, *flags):
    done = cli("replay", table, "--process", process, "-o", table.parent / "replay", "--json", *flags)
    return json.loads(done.stdout), read_csv(table.parent / "replay/spectrum.csv")


@pytest.mark.parametrize("table", ["recipe.csv", "waveform.csv"])
def test_replaying_an_export_gives_the_predicted_spectrum(tmp_path, cli, table):
    process = process_file(
        tmp_path,
        drift={"depth_um": 9, "rate_factor": 0.9, "index_shift": -0.01},
        pauses={"every_s": 20, "duration_s": 2},
        liftoff={"current_density_ma_cm2": 400, "duration_s": 1},
    )
    run = fabkit.run(reflector(process, fixed_step_s=0.05), tmp_path / "run")
    result, spectrum = replayed(cli, tmp_path / "run" / table, process)
    assert result["substrate"] == "1" and result["depth_um"] == pytest.approx(run.etched_depth_um)
    assert (
        rms(np.interp(run.spectrum.wavelength_nm, spectrum["wavelength_nm"], spectrum["R"]), run.spectrum.R)
        < 5e-4
    )


def test_a_labs_own_table_becomes_a_stack_under_drift(tmp_path, cli):
    table = tmp_path / "lab.csv"
    table.write_text("Time (s);Current (A)\n0;0,1\n20;0\n25;0,3\n35;0\n")
    process = process_file(tmp_path, drift={"depth_um": 2, "rate_factor": 0.8, "index_shift": -0.04})
    _, spectrum = replayed(cli, table, process, "--area-cm2", 2, "--substrate", 3.5, "--range", "500:900")
    steps = {
        "role": np.array(["layer"] * 2),
        "duration_s": np.array([20, 10]),
        "current_density_ma_cm2": np.array([50, 150]),
    }
    index, thickness = etch_in_time(steps, -0.2 / 2000, -0.04 / 2000, tick_s=0.05)
    assert spectrum["wavelength_nm"][[0, -1]].tolist() == [500, 900]
    np.testing.assert_allclose(
        spectrum["R"], airy(index, thickness, spectrum["wavelength_nm"], 3.5), atol=1e-5
    )
    assert read_csv(tmp_path / "replay/profile.csv")["thickness_nm"].sum() == pytest.approx(thickness.sum())


def test_the_default_range_reaches_an_infrared_mirror(tmp_path, cli):
    table = tmp_path / "mirror.csv"
    table.write_text("duration_s,current_density_ma_cm2\n" + "8.359,40\n2.615,160\n" * 40)
    result, _ = replayed(cli, table, "low-index", "--substrate", "air")
    assert result["summary"]["R_max_at_nm"] == pytest.approx(1550, abs=3) and result["illustrative"]


@pytest.mark.parametrize(
    ("current", "flags", "status", "words"),
    [
        (180, (), 3, "outside the process's range"),
        (250, (), 2, "line 2"),
        (50, ("--range", "900"), 2, "--range"),
        (50, ("--area-cm2", "nan"), 2, "--area-cm2"),
        (50, ("--substrate", "Sii"), 2, "'Si'"),
    ],
)
def test_faults_are_named(tmp_path, cli, current, flags, status, words):
    table = tmp_path / "one.csv"
    table.write_text(f"duration_s,current_density_ma_cm2\n10,{current}\n")
    done = cli("replay", table, "--process", "as-etched", "-o", tmp_path / "out", *flags)
    assert done.exit_code == status and words in done.stderr and (tmp_path / "out").exists() == (status == 3)


@pytest.mark.slow
def test_a_replay_is_compared_fitted_and_corrected_like_a_run(tmp_path, cli):
    cell, aged = Cell(), Cell(rate_scale=0.95, porosity_offset=0.01)
    steps, wavelength_nm = [(50, 2.0), (150, 1.0)] * 8, np.linspace(450, 1000, 120)
    rows = (
        {"current_density_ma_cm2": j, "porosity": cell.porosity(j), "rate_nm_s": cell.rate(j)}
        for j in (50, 150)
    )
    process, log = tmp_path / "cell.toml", tmp_path / "log.csv"
    process.write_text(tomli_w.dumps({"name": "cell", "mixing": "bruggeman", "calibration": list(rows)}))
    log.write_text("duration_s,current_ma\n" + "".join(f"{seconds},{2 * j}\n" for j, seconds in steps))
    as_meant, as_made = (on_silicon(one.etch(steps), wavelength_nm) for one in (cell, aged))

    result = fabkit.replay(log, process, area_cm2=2)
    assert fabkit.compare(result, fabkit.Measurement(wavelength_nm, as_meant)).rms < 1e-4
    result.save(tmp_path / "replay")
    process.unlink(), log.unlink()
    folder = shutil.move(tmp_path / "replay", tmp_path / "moved")
    crystal = write_spectrum(tmp_path / "crystal.csv", wavelength_nm, as_made, 0.002)
    assert cli("fit", folder, crystal, "-o", tmp_path / "fit").exit_code == 0
    corrected = tomllib.loads((tmp_path / "fit/process.toml").read_text("utf-8"))["calibration"]
    assert [row["rate_nm_s"] for row in corrected] == pytest.approx([aged.rate(50), aged.rate(150)], rel=3e-3)
    assert [row["porosity"] for row in corrected] == pytest.approx(
        [aged.porosity(50), aged.porosity(150)], abs=2e-3
    )
