import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest

from fabkit.core.errors import InputError
from fabkit.core.parallel import Pool
from tests.core import tasks

ROOT = Path(__file__).parents[2]
SQUARES = [number**2 for number in range(21)]


def test_workers_keep_order_use_one_thread_and_outlive_errors_and_losses(tmp_path):
    with Pool(2) as pool:
        assert list(pool.map(tasks.slow_square, range(21), batch=2)) == SQUARES
        for process, threads in pool.map(tasks.blas_threads, range(2)):
            assert process != os.getpid()
            assert threads == {1}
        (tmp_path / "marker").touch()
        assert (
            list(pool.map(partial(tasks.die_once, tmp_path / "marker", tasks.square), range(21))) == SQUARES
        )
        assert not (tmp_path / "marker").exists()
        with pytest.raises(TypeError, match="can't multiply"):
            list(pool.map(tasks.square, [1, "a", 3]))


def test_one_worker_is_this_process_with_one_thread():
    with Pool(1) as pool:
        assert list(pool.map(tasks.blas_threads, range(2))) == [(os.getpid(), {1})] * 2
        assert list(pool.map(tasks.square, [])) == []


def test_a_short_job_starts_no_workers():
    with Pool(serial_time_s=600) as pool:
        assert {process for process, _ in pool.map(tasks.blas_threads, range(3))} == {os.getpid()}


def test_a_task_that_kills_every_worker_is_given_up():
    with Pool(2) as pool, pytest.raises(ChildProcessError, match="died 3 times"):
        list(pool.map(tasks.die, range(2)))


@pytest.mark.parametrize("workers", [0, -1, 10**9])
def test_absurd_worker_counts_are_refused(workers):
    with pytest.raises(InputError, match="from 1 to 256"):
        Pool(workers)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(os.name != "posix", reason="uses process groups")
@pytest.mark.parametrize("ending", ["kill", "interrupt"])
def test_a_script_without_a_main_guard_leaves_no_workers_behind(tmp_path, ending):
    started = tmp_path / "started"
    started.mkdir()
    (tmp_path / "script.py").write_text(
        "from fabkit.core.parallel import Pool\n"
        "from tests.core import tasks\n"
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('once', flush=True)\n"
        "try:\n"
        "    with Pool(2) as pool:\n"
        "        list(pool.map(tasks.sleep_in, ['started'] * 2))\n"
        "except KeyboardInterrupt:\n"
        "    print('interrupted')\n"
    )
    with subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as script:
        try:
            tasks.wait_for(lambda: len(list(started.iterdir())) == 2)
            children = psutil.Process(script.pid).children(recursive=True)
            if ending == "kill":
                script.kill()
            else:
                os.killpg(script.pid, signal.SIGINT)
            output, errors = script.communicate(timeout=120)
        finally:
            script.kill()
    tasks.wait_for(lambda: all(map(is_gone, children)))
    assert output.split() == (["once"] if ending == "kill" else ["once", "interrupted"])
    assert "Traceback" not in errors
