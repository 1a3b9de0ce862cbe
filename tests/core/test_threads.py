import subprocess
import sys
import threading
import time

import pytest

from fabkit.core import threads
from fabkit.core.threads import stop_if_abandoned, thread_map, threads_are_working
from tests.core.tasks import wait_for

INTERRUPTED_COMMAND = """
import signal, threading, time
from pathlib import Path
from fabkit.cli.app import app, main
from fabkit.cli.shell import command_context
from fabkit.core import threads
from fabkit.report.folder import reserve_folder

def endless(number):
    if number:
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(600)

@app.command()
def solve():
    print("begun")
    with command_context(), reserve_folder(Path("out")):
        threads.thread_map(endless, range(2))

threads.core_count = lambda: 2
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.skipif(threads.core_count() < 2, reason="one core needs no threads")
def test_an_interrupted_map_stops_its_other_tasks_and_leaves_the_pool_usable():
    begun, finished = threading.Event(), []

    def task(number):
        if number == 0:
            begun.wait(30)
            raise KeyboardInterrupt
        begun.set()
        for _ in range(3000):
            stop_if_abandoned()
            time.sleep(0.01)
        finished.append(number)

    with pytest.raises(KeyboardInterrupt):
        thread_map(task, range(4))
    wait_for(lambda: not threads_are_working())
    assert begun.is_set() and finished == []
    assert thread_map(lambda number: stop_if_abandoned() or number**2, range(4)) == [0, 1, 4, 9]


@pytest.mark.skipif(sys.platform == "win32", reason="signals a thread")
def test_an_interrupted_command_clears_up_and_does_not_wait_for_its_threads(tmp_path):
    command = [sys.executable, "-c", INTERRUPTED_COMMAND, "solve"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stdout) == (130, "begun\n")
    assert ended.stderr.splitlines()[-1].startswith("Interrupted.")
    assert list(tmp_path.iterdir()) == []
