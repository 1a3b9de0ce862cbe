"""A lattice's mask from end to end, with its bands."""

import json

import pytest
import tomli_w

import fabkit
from tests.masks.support import RULES, flat, holes, read, spec_of

TWO_BANDS = {"bands": {"count": 2, "points_per_segment": 2}}
MASK_FILES = {"mask.gds", "mask.oas", "mask.lyp", "mask.lyrdb"}


@pytest.fixture
def run(cli, tmp_path):
    def run(crystal, command="run", **mask):
        path = tmp_path / "spec.toml"
        path.write_text(tomli_w.dumps(spec_of(crystal | TWO_BANDS, **mask)))
        return cli(command, path, *(["-o", tmp_path / "out"] if command == "run" else []))

    return run


def written(folder):
    return {path.name for path in (folder / "out").glob("mask*")}


def test_a_run_centres_the_gap_and_a_violation_then_withdraws_the_mask(run, tmp_path):
    (tmp_path / "ours.toml").write_text('name = "<b>ours</b>"\nmin_width_nm = 60\n')
    mask = {"period_nm": None, "wavelength_nm": 1550, "gap": "TE", "draw": "air", "rules": "ours.toml"}
    assert run(holes(), **mask).exit_code == 0
    result = json.loads((tmp_path / "out/result.json").read_text())
    gap = result["gaps"]["TE"][0]
    lefts = sorted({hole.bbox().left for hole in flat(read((tmp_path / "out/mask.gds").read_bytes())).each()})
    assert (
        lefts[2] - lefts[0] == round(1550 * (gap["lower"] + gap["upper"]) / 2) == result["mask"]["period_nm"]
    )
    assert written(tmp_path) == MASK_FILES | {"mask-cell.png", "mask-layout.png", "mask-details.png"}
    assert "deep-etch" in {warning["code"] for warning in result["warnings"]}
    assert "inputs/ours.toml" in result["files"]
    assert "<b>ours" not in (tmp_path / "out/report.html").read_text()

    assert run(holes(0.47), **mask | {"rules": RULES}).exit_code == 3
    assert {"mask.rejected.gds", "mask.lyrdb", "mask-violations.png"} <= written(tmp_path)
    assert not {"mask.gds", "mask.oas"} & written(tmp_path)


def test_the_wrong_tone_for_a_named_rule_set_is_unfit(run, tmp_path):
    done = run(
        holes(), draw="air", rules="siepic-ebeam", defects=[{"kind": "W1"}], access={}, matrix={}, width_um=60
    )
    assert done.exit_code == 3
    assert 'Set draw = "solid"' in done.stderr
    assert "mask.gds" not in written(tmp_path)
    assert fabkit.solve(spec_of(holes() | TWO_BANDS, draw="solid", rules="siepic-ebeam")).status == "ok"


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ({"bias_nm": 300}, "erases a feature"),
        ({"width_um": 0.2}, "too small for one cell"),
        ({"width_um": 5e6, "period_nm": None, "wavelength_nm": 1550, "gap": "TE"}, "overflow"),
        ({"width_um": 1e308}, "mask.width_um"),
        ({"period_nm": 1e-300}, "mask.period_nm"),
        ({"layer": [65536, 0]}, "between 0 and 32767"),
        ({"draw": None}, "mask.draw"),
        ({"rules": "siepic"}, "siepic-ebeam"),
        ({"rules": {"min_width": 60}}, "min_width_nm"),
        ({"rules": {}}, "would pass any"),
        ({"grid_nm": 0.12345}, "multiple of 0.001"),
        ({"edge_error_nm": 500}, "quarter of the period"),
        ({"thickness_error_nm": 5}, "Add [slab]"),
        ({"access": {}}, "W1"),
        ({"outline": "circle", "height_um": 3}, "diameter"),
        ({"matrix": {"dose": [1] * 401}}, "Split the matrix"),
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_bad_input_is_exit_2_and_writes_nothing(run, tmp_path, command, mask, words):
    done = run(holes(), command, **mask)
    assert done.exit_code == 2
    assert words in " ".join(done.stderr.split())
    assert not (tmp_path / "out").exists()


def te_gap(radius):
    gaps = fabkit.solve({"kind": "lattice", **holes(radius), **TWO_BANDS})["gaps"]["TE"]
    return (gaps[0]["lower"], gaps[0]["upper"]) if gaps else None


@pytest.mark.slow
def test_the_gap_as_made_is_that_of_larger_and_smaller_true_circles():
    result = fabkit.solve(spec_of(holes(0.25) | TWO_BANDS, edge_error_nm=16, bias_nm=30, gap="TE"))
    made = result["as_made"]
    for case in made["cases"]:
        assert (case["lower"], case["upper"]) == pytest.approx(
            te_gap(0.25 - case["edge_error_nm"] / 800), rel=0.003
        )
    assert (made["common"]["lower"], made["common"]["upper"]) == (
        made["cases"][0]["lower"],
        made["cases"][2]["upper"],
    )
    closing = made["closing_edge_error_nm"]
    assert te_gap(0.25 - 0.9 * closing / 800) is not None
    assert te_gap(0.25 - 1.1 * closing / 800) is None


def test_a_gap_that_the_edge_error_closes_is_a_warning():
    result = fabkit.solve(spec_of(holes(0.19) | TWO_BANDS, edge_error_nm=30, gap="TE"))
    assert "gap-closes-as-made" in {warning["code"] for warning in result["warnings"]}
    assert result["as_made"]["common"]["relative_width"] == 0
