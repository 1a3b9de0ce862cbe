import errno
import json
import os

import pytest

from fabkit import InputError
from fabkit.report import folder as module
from fabkit.report.folder import write_folder


def run_files(**files):
    listing = json.dumps({"format_version": 1, "files": list(files)}).encode()
    return {"result.json": listing} | {name: text.encode() for name, text in files.items()}


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_a_rerun_removes_its_own_files_and_no_others(tmp_path):
    write_folder(tmp_path, run_files(recipe="old", **{"inputs/spec": "old"}), [])
    (tmp_path / "notes").write_text("mine")
    write_folder(tmp_path, run_files(spectrum="new"), [])
    assert contents(tmp_path) == run_files(spectrum="new") | {"notes": b"mine"}


@pytest.mark.parametrize("name", ["recipe", "result.json", "inputs"])
def test_a_users_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        write_folder(tmp_path, run_files(recipe="new", **{"inputs/spec": "new"}), [])
    assert contents(tmp_path) == {name: b"mine"}


def test_a_listing_cannot_reach_outside_the_folder(tmp_path):
    out, precious = tmp_path / "out", tmp_path / "precious"
    out.mkdir()
    precious.write_text("mine")
    (out / "link").symlink_to(tmp_path)
    (out / "recipe").symlink_to(precious)
    names = ["../precious", str(precious), "link/precious", "recipe"]
    (out / "result.json").write_text(json.dumps({"format_version": 1, "files": names}))
    write_folder(out, run_files(recipe="new"), [])
    assert precious.read_text() == "mine"
    assert (out / "recipe").read_text() == "new"


def test_the_run_that_an_input_belongs_to_is_kept(tmp_path):
    write_folder(tmp_path, run_files(recipe="old"), [])
    with pytest.raises(InputError, match="is an input"):
        write_folder(tmp_path, run_files(spectrum="new"), [tmp_path / "recipe"])


@pytest.mark.parametrize("step", range(5))
def test_an_interrupt_at_any_move_restores_the_earlier_run(tmp_path, monkeypatch, step):
    write_folder(tmp_path, run_files(recipe="old"), [])
    calls, replace = iter(range(99)), os.replace

    def interrupted(source, target):
        replace(source, target)
        if next(calls) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_folder(tmp_path, run_files(recipe="new", **{"inputs/spec": "new"}), [])
    assert contents(tmp_path) == run_files(recipe="old")


def test_a_full_disk_leaves_not_even_the_folder(tmp_path, monkeypatch):
    def full(path, data):
        path.write_bytes(data[:1])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(module, "write_synced", full)
    with pytest.raises(OSError, match="No space"):
        write_folder(tmp_path / "a" / "b", run_files(recipe="new"), [])
    assert contents(tmp_path) == {}
