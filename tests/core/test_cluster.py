import socket
import sys
from functools import partial

import pytest

from fabkit.core import cluster as cluster_module
from fabkit.core.errors import InputError
from fabkit.core.parallel import Pool
from tests.core import tasks
from tests.core.clusters import cluster


@pytest.mark.slow
@pytest.mark.dask
def test_a_cluster_is_followed_through_its_misfortunes(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    with cluster(tmp_path, workers=2) as (address, processes):
        with monkeypatch.context() as patch:
            patch.setattr(cluster_module, "__version__", "0.0.1")
            with pytest.raises(InputError, match=r"Install fabkit-photonics\[cluster\]==0\.0\.1"):
                Pool(scheduler=address)
        with Pool(scheduler=address) as pool:
            with pytest.raises(TypeError, match="can't multiply"):
                list(pool.map(tasks.square, [1, "a"]))

            (tmp_path / "marker").touch()
            squares = pool.map(partial(tasks.die_once, tmp_path / "marker", tasks.slow_square), range(21))
            assert list(squares) == [number**2 for number in range(21)]
            tasks.wait_for(lambda: [process.poll() for process in processes].count(9) == 1)

            monkeypatch.setattr(cluster_module, "NO_WORKERS_TIMEOUT_S", 0.2)
            with pytest.raises(ConnectionError, match="no workers"):
                list(pool.map(tasks.die, [1]))

            processes[0].kill()
            with pytest.raises(ConnectionError, match="was lost"):
                list(pool.map(tasks.square, [1]))


def test_an_unreachable_scheduler_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            Pool(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


@pytest.mark.parametrize("address", ["", "tcp://", "127.0.0.1:port", "127.0.0.1:99999"])
def test_a_malformed_address_is_refused_before_any_connection(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="not a scheduler's address"):
        Pool(scheduler=address)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"fabkit-photonics\[cluster\]"):
        Pool(scheduler="")


def test_workers_and_a_scheduler_exclude_each_other():
    with pytest.raises(InputError, match="not both"):
        Pool(2, "")
