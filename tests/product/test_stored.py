"""Files that users made with format version 1. Every release must open them as they are."""

import json
import shutil
from pathlib import Path

import pytest

import fabkit
from fabkit.api.specs.run import sweep

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("path", sorted((STORED / "specs").iterdir()), ids=lambda path: path.stem)
def test_a_spec_is_valid(cli, path):
    assert cli("check", path).exit_code == 0


def test_a_process_still_etches():
    layers = [{"material": {"porosity": 0.65, "mixing": "bruggeman"}, "thickness_nm": 500}]
    etch = {"process": STORED / "process.toml"}
    result = fabkit.solve(
        {"kind": "stack", "layers": layers, "spectrum": {"wavelength_nm": 800}, "etch": etch}
    )
    assert (result.status, result.etched_depth_um) == ("ok", pytest.approx(0.5, rel=0.01))


def test_a_finished_run_can_be_compared_and_replaced(cli, tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    # The film is a quarter-wave coating at 600 nm, and so absent at 300.
    (tmp_path / "measured.csv").write_text("wavelength_nm,R\n300,0.36\n400,0.2195122\n600,0\n")
    done = cli("compare", run, tmp_path / "measured.csv", "-o", tmp_path / "out", "--json")
    assert json.loads(done.stdout)["rms"] < 1e-6
    fabkit.run(STORED / "sweep.toml", run)
    assert not (run / "recipe.csv").exists()


def test_a_checkpoint_resumes_without_solving_again(tmp_path, monkeypatch):
    shutil.copy(STORED / "checkpoint.json", tmp_path)
    monkeypatch.setattr("fabkit.core.checkpoint.__version__", "99")
    monkeypatch.setattr(sweep, "_solve_point", pytest.fail)
    result = fabkit.run(STORED / "sweep.toml", tmp_path, workers=1)
    assert result.sweep.R_max == pytest.approx([1 / 9, 1 / 4, 9 / 25])
