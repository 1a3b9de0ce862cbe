import errno
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fabkit import InputError
from fabkit.report import staging
from fabkit.report.folder import reserve_folder, write_folder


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

    monkeypatch.setattr(staging, "write_synced", full)
    with pytest.raises(OSError, match="No space"):
        write_folder(tmp_path / "a" / "b", run_files(recipe="new"), [])
    assert contents(tmp_path) == {}


def test_a_kill_at_any_step_leaves_one_whole_run_for_the_next(tmp_path, monkeypatch):
    """A copy of the folder between two steps is what a kill there would leave."""
    old, new = run_files(recipe="old", **{"inputs/a": "old"}), run_files(recipe="new", **{"plots/b": "new"})
    out, killed = tmp_path / "out", []
    write_folder(out, old, [])
    (out / "notes").write_text("mine")
    before = contents(out)

    def copying(step):
        def watched(*arguments, **keywords):
            step(*arguments, **keywords)
            killed.append(shutil.copytree(out, tmp_path / str(len(killed))))

        return watched

    with monkeypatch.context() as patch:
        for module, name in ((os, "replace"), (os, "unlink"), (staging, "write_synced")):
            patch.setattr(module, name, copying(getattr(module, name)))
        write_folder(out, new, [])
    outcomes = []
    for folder in killed:
        with reserve_folder(folder):
            pass
        files = {name: data for name, data in contents(folder).items() if data}
        outcomes.append("old" if contents(folder) == before else files == new | {"notes": b"mine"} and "new")
    assert outcomes == ["old"] * 9 + ["new"] * (len(killed) - 9) and outcomes[-1] == "new"


def test_leftovers_go_but_not_an_earlier_file_before_it_is_replaced(tmp_path):
    for name in (".fabkit-a/new-0", ".fabkit-b/old-0", ".fabkit-c/notes", ".fabkit-d.tmp"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("x")
    with reserve_folder(tmp_path):
        pass
    assert sorted(os.listdir(tmp_path)) == [".fabkit-b", ".fabkit-c"]
    write_folder(tmp_path, run_files(), [])
    assert sorted(os.listdir(tmp_path)) == [".fabkit-c", "result.json"]


HOLDER = """
import errno, fcntl, os, pathlib, sys
from fabkit.report.staging import lock_folder
def unsupported(*arguments):
    raise OSError(getattr(errno, sys.argv[2]), "no locks")
if sys.argv[2]:
    fcntl.flock = unsupported
with lock_folder(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.mark.parametrize("failure", ["", "ENOSYS", "ENOLCK"])
def test_a_living_run_keeps_others_out_and_a_killed_one_does_not(tmp_path, monkeypatch, failure):
    def unsupported(*arguments):
        raise OSError(getattr(errno, failure), "no locks")

    fcntl = pytest.importorskip("fcntl")
    if failure:
        monkeypatch.setattr(fcntl, "flock", unsupported)
    command = [sys.executable, "-c", HOLDER, tmp_path, failure]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        for _ in range(2):
            with pytest.raises(InputError, match="Another fabkit run"):
                write_folder(tmp_path, run_files(recipe="new"), [])
        holder.kill()
    write_folder(tmp_path, run_files(recipe="new"), [])
    assert contents(tmp_path) == run_files(recipe="new")


def test_another_thread_is_another_run(tmp_path):
    with reserve_folder(tmp_path / "a" / "b"), ThreadPoolExecutor() as pool:
        other = pool.submit(write_folder, tmp_path / "a" / "b", run_files(), [])
        assert isinstance(other.exception(), InputError)
    assert contents(tmp_path) == {}


@pytest.mark.skipif(os.name != "posix", reason="modes")
def test_the_stage_is_as_open_as_any_new_folder(tmp_path):
    """On Windows a file keeps the rights of the folder that it was made in."""

    def table():
        (tmp_path / "usual").mkdir()
        (stage,) = (path for path in tmp_path.glob(".fabkit-*") if path.is_dir())
        yield b"%d" % (stage.stat().st_mode == (tmp_path / "usual").stat().st_mode)

    write_folder(tmp_path, run_files() | {"table": table()}, [])
    assert (tmp_path / "table").read_text() == "1"
