import json
import math
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabkit.core.checkpoint import Journal, fingerprint
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.json_values import json_value
from fabkit.core.parallel import Pool
from fabkit.spec.base import File, SpecModel


class Job(SpecModel):
    seed: int = 1
    table: File | None = None


def run(path, items, spec=None, stage="double"):
    calls = []

    def double(number):
        calls.append(number)
        return (np.float64(2 * number), math.inf)

    with Journal(spec or Job(), path, Pool(1)) as journal:
        return list(journal.map(stage, double, items)), calls


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "not" / "yet" / "checkpoint.json"
    run(path, [0.1, 2])
    return path


def test_only_new_items_are_run_and_old_ones_come_back_exactly(path):
    assert run(path, [3, 0.1, 3, 2]) == ([[6, None], [0.2, None], [6, None], [4, None]], [3])
    assert run(path, [3])[1] == []
    assert run(path, [3], stage="other")[1] == [3]
    assert json.loads(path.read_text())["format_version"] == 1
    assert [file.name for file in path.parent.iterdir()] == ["checkpoint.json"]


def test_an_interrupt_keeps_all_that_was_finished(tmp_path):
    def stop_at_five(number):
        if number == 5:
            raise KeyboardInterrupt
        return number

    with pytest.raises(KeyboardInterrupt), Journal(Job(), tmp_path / "c.json", Pool(1)) as journal:
        list(journal.map("double", stop_at_five, range(7)))
    assert run(tmp_path / "c.json", range(7))[1] == [5, 6]


def test_the_clock_replays_and_then_goes_on(tmp_path):
    def ages(items):
        with Journal(Job(), tmp_path / "c.json", Pool(1)) as journal:
            return [journal.seconds for _ in journal.map("sleep", time.sleep, items)]

    first, second = ages([0.05, 0.06]), ages([0.05, 0.06, 0.07])
    assert second[:2] == first
    assert second[2] > first[1] + 0.06 > 0.16


def test_another_spec_is_refused_and_the_file_is_kept(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="another spec"):
        run(path, [1], Job(seed=2))
    assert path.read_bytes() == before


def test_files_count_by_their_bytes_alone():
    def of(name, data):
        return fingerprint(Job(table=InputFile(Path(name), data)))

    assert of("a/nk.csv", b"1") == of("moved/nk.csv", b"1") != of("a/nk.csv", b"2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-20], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: b"[1]", "damaged"),
        (lambda data: b"[" * 100_000, "damaged"),
        (lambda data: b"\x80\x04\x95", "damaged"),
        (lambda data: b'{"format_version": 1}', "damaged"),
        (lambda data: data.replace(b"[4.0,", b"[5.0,"), "damaged"),
        (lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "newer fabkit"),
    ],
)
def test_a_changed_file_is_refused(path, change, message):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        run(path, [1])


def test_reformatting_does_no_harm(path):
    stored = json.loads(path.read_text())
    stored["tasks"] = dict(reversed(stored["tasks"].items()))
    path.write_text(json.dumps(stored, indent=2), encoding="utf-8-sig", newline="\r\n")
    assert run(path, [2]) == ([[4, None]], [])


@given(st.recursive(st.floats() | st.text() | st.integers(), lambda inner: st.tuples(inner, inner)))
def test_plain_values_survive_strict_json(value):
    assert json.loads(json.dumps(json_value(value), allow_nan=False)) == json_value(value)


def test_bad_input_leaves_no_trace(tmp_path):
    with pytest.raises(InputError), Journal(Job(), tmp_path / "a" / "b" / "c.json", Pool(1)) as journal:
        list(journal.map("square", abs, [1]))
        raise InputError("found late")
    assert list(tmp_path.iterdir()) == []
