import csv
import json
import subprocess
import sys

import pytest
import tomli_w

import fabkit
from fabkit.api.specs.load import parse
from fabkit.core.checkpoint import Journal
from fabkit.core.files import bundled_folder
from fabkit.core.parallel import Pool
from fabkit.films.omni.filter import search_filter
from fabkit.search.genetic import SearchLedger
from fabkit.search.report import history_table
from tests.api.test_sweep import THICKNESS, swept
from tests.core.clusters import cluster
from tests.core.tasks import wait_for

FILTER = {"kind": "omni-filter", "n_high": 4.6, "n_low": 1.6, "wavelength_nm": 10600, "seed": 1}
QUICK = {**FILTER, "tolerances": {"draws": 1}}


def found_by(pool, path=None, **keys):
    spec = parse({**QUICK, **keys})
    with pool, Journal(spec, path, pool) as journal:
        tally = SearchLedger(journal, spec.budget)
        return search_filter(spec, tally), history_table(tally.history())


@pytest.mark.slow
def test_the_published_design_from_spec_to_folder(tmp_path, cli):
    done = cli("run", bundled_folder("examples") / "omni-filter.toml", "-o", tmp_path, "--json")
    result = json.loads(done.stdout)
    assert done.exit_code == 0
    assert result["best"] == {"f": 0.7936, "periods": 10}
    assert (result["band"]["lower"], result["band"]["upper"]) == (0.692, 1.676)
    assert result["fwhm"] == pytest.approx(1.503e-14, rel=1e-3, abs=0)
    assert 400 < result["narrow_leaks"]["count"] < 600
    assert 0 < result["narrow_leaks"]["widest"] < 3e-6
    assert {"narrow-leaks", "window-absorbed", "window-displaced"} <= {w["code"] for w in result["warnings"]}

    layers = list(csv.DictReader((tmp_path / "layers.csv").read_text().splitlines()))
    assert "".join(layer["material"] for layer in layers) == ("BA" * 10 + "AB" * 10) * 2
    assert float(layers[0]["thickness_nm"]) == pytest.approx(0.7936 * 10600 / 4 / 1.6)
    assert float(layers[-2]["thickness_nm"]) == pytest.approx(1.2064 * 10600 / 4 / 4.6)

    (band,) = fabkit.solve(tmp_path / "stack.toml").omnidirectional.bands
    assert (10600 / band.to_nm, 10600 / band.from_nm) == pytest.approx((0.692, 1.676), abs=0.003)


def test_a_filter_without_a_band_says_so_and_still_gets_its_report(tmp_path):
    result = fabkit.run(
        {**QUICK, "n_high": 1.01, "n_low": 1, "budget": {"evaluations": 3}}, tmp_path, workers=1
    )
    assert (result.band.lower, result.band.width, result.fwhm) == (None, 0, None)
    assert "no-band" in [warning.code for warning in result.warnings]
    assert result.search.evaluations == 3
    assert {"history.png", "maps.png"} <= set(result.files)
    assert not (tmp_path / "checkpoint.json").exists()


@pytest.mark.slow
def test_the_default_search_beats_the_published_design():
    found, _ = found_by(Pool(1), budget={"evaluations": 400})
    assert found.scores[found.best] >= 1.104  # f = 0.75 has that
    assert 0.73 < found.best.f < 0.75


def test_the_published_method_maximises_the_published_fitness():
    found, history = found_by(Pool(1), method="published", periods=10, budget={"evaluations": 400})
    assert found.scores[found.best] >= 573 / 1001  # f = 0.73 has that
    assert set(history["stage"]) == {"genetic"}
    assert {design.periods for design in found.scores} == {10}


def test_a_given_f_leaves_only_n_to_seek():
    found, _ = found_by(Pool(1), f=0.79365, max_periods=6)
    assert {(design.f, design.periods) for design in found.scores} == {(0.79365, n) for n in range(1, 7)}


@pytest.mark.slow
@pytest.mark.dask
def test_one_seed_gives_one_result_wherever_it_runs_and_after_a_kill(tmp_path, cli):
    pytest.importorskip("distributed")
    keys = {"fitness": "published", "budget": {"evaluations": 340}}
    alone = found_by(Pool(1), **keys)
    assert alone[1]["evaluations"][-1] == 340
    assert found_by(Pool(2), **keys) == alone

    with cluster(tmp_path, workers=2) as (address, processes):
        pool = Pool(scheduler=address)
        run = pool.map

        def map_and_lose_a_worker(*arguments):
            for result in run(*arguments):
                processes[1].kill()
                yield result

        pool.map = map_and_lose_a_worker
        assert found_by(pool, **keys) == alone
        sweep = swept((THICKNESS, [10, 20, 30]))
        assert fabkit.solve(sweep, scheduler=address) == fabkit.solve(sweep, workers=1)

    spec, checkpoint = tmp_path / "spec.toml", tmp_path / "out" / "checkpoint.json"
    spec.write_text(tomli_w.dumps({**QUICK, **keys}))
    command = [sys.executable, "-m", "fabkit", "run", spec, "-o", checkpoint.parent, "--workers", "1"]
    with subprocess.Popen(command) as process:
        try:
            wait_for(checkpoint.exists)
        finally:
            process.kill()
    before = checkpoint.read_bytes()
    for change in ({"seed": 2}, {"f": 0.8, "periods": 5}):
        spec.write_text(tomli_w.dumps({**QUICK, **keys, **change}))
        refused = cli("run", spec, "-o", checkpoint.parent)
        assert (refused.exit_code, checkpoint.read_bytes()) == (2, before)
        assert "another spec" in refused.stderr
    assert found_by(Pool(1), checkpoint, **keys) == alone


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"n_low": 4.6}, "must be greater than n_low"),
        ({"n_high": 1e308}, "n_high"),
        ({"f": 0}, "f: "),
        ({"periods": 10**9}, "periods"),
        ({"periods": 2.5}, "periods"),
        ({"wavelength_nm": 1e-300}, "wavelength_nm"),
        ({"tolerances": {"thickness_error": 1}}, "1% is 0.01"),
        ({"tolerances": {"k_low": 1e-300}}, "Give 0"),
        ({"budget": {"evaluations": 0}}, "budget.evaluations"),
        ({"genetic": {"population": 10**9}}, "genetic.population"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(fabkit.InputError, match=message):
        fabkit.solve({**FILTER, **keys})
