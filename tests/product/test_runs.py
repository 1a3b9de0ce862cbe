"""Runs that are long, large or simultaneous."""

import json
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fabkit
from fabkit.api.specs import run as specs
from fabkit.cli.meter import status_line
from fabkit.core import columns
from fabkit.core.progress import Stage, display

CASES = Path(__file__).with_name("cases")


def case(name):
    return json.loads((CASES / f"{name}.json").read_text())


def many_k_points_in_a_fixed_basis():
    """In fewer waves than the 2,500 at which this takes hours, since the solves before it take seconds."""
    holes = [{"shape": "circle", "radius": 0.3, "epsilon": 1}]
    bands = {"plane_waves": 100, "k_points": np.random.default_rng(0).uniform(0, 0.5, (5000, 2))}
    return {
        "kind": "lattice",
        "lattice": "triangular",
        "background_epsilon": 12,
        "shapes": holes,
        "bands": bands,
    }


def under_the_limit():
    spec = case("increp")
    spec["layers"][0]["repeat"] = 2
    spec["spectrum"]["polarization"] = "unpolarized"
    return spec


@pytest.mark.parametrize(
    ("spec", "label"),
    [
        (case("swchk2"), "Checking the sweep"),
        (case("hard"), "TE modes"),
        (many_k_points_in_a_fixed_basis(), "Band diagram"),
        (under_the_limit(), "Computing the spectrum"),
    ],
    ids=["sweep", "hard-cell", "fixed-basis", "incoherent-repeats"],
)
def test_long_work_has_an_estimate_before_a_twentieth_of_it_is_done(spec, label, monkeypatch, tmp_path):
    update = Stage.update

    def interrupt_at_the_first_estimate(stage, done, remark):
        update(stage, done, remark)
        if stage.label == label and stage.seconds_left() is not None:
            lines.append(status_line([stage], 0))
            raise KeyboardInterrupt

    monkeypatch.setattr(Stage, "update", interrupt_at_the_first_estimate)
    lines, token = [], display.set([])
    with pytest.raises(KeyboardInterrupt):
        fabkit.run(spec, tmp_path / "out", workers=1)
    display.reset(token)
    assert re.fullmatch(rf"\[0:00\] {label}: [0-4]%.*, (about|up to) [\d.,]+ (s|min|h) left", lines[0])
    assert not (tmp_path / "out").exists()


def test_saving_takes_less_memory_than_its_largest_table(tmp_path, monkeypatch):
    """A spectrum with amplitudes, at a 200th of the largest size, and with pieces as much smaller."""
    spec = case("amp")
    spec["spectrum"]["wavelength_nm"]["points"] //= 200
    result = fabkit.solve(spec)
    monkeypatch.setattr(columns, "_CELLS_AT_ONCE", columns._CELLS_AT_ONCE // 200)
    monkeypatch.setattr("fabkit.report.page.png_bytes", lambda block: b"")
    fabkit.run(spec | {"spectrum": {"wavelength_nm": 500}}, tmp_path)  # loads all that saving needs
    tracemalloc.start()
    try:
        result.save(tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    table = (tmp_path / "amplitudes.csv").read_bytes()
    assert table.count(b"\n") == 1 + 1000 * 10 * 2
    assert peak < len(table) / 2


@pytest.mark.usefixtures("quickly")
def test_a_second_run_is_refused_before_its_work_and_the_folder_is_the_firsts(cli, tmp_path, monkeypatch):
    solved, others = specs._solve_spec, []

    def solved_beside_another(spec, resources):
        assert spec.name == "m650"
        with ThreadPoolExecutor() as pool:
            others.append(pool.submit(cli, "run", CASES / "B.json", "-o", tmp_path).result())
        return solved(spec, resources)

    monkeypatch.setattr(specs, "_solve_spec", solved_beside_another)
    first = fabkit.run(CASES / "A.json", tmp_path)
    assert (others[0].exit_code, "Another fabkit run is writing" in others[0].stderr) == (2, True)
    assert first.files == sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*"))
    assert "inputs/A.json" in first.files
