"""Workers in other processes."""

import os
import pickle
import signal
import threading
from dataclasses import replace

import pytest
from hazards import local_cluster

import headcount as hc
from headcount.parallel import open_executor, payloads


def test_a_worker_process_that_dies_is_replaced(tmp_path):
    def square(marker, task):
        if task == 3 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return task * task

    with open_executor(1, processes=True) as executor:
        assert executor.map(square, tmp_path / "died", range(6)) == [0, 1, 4, 9, 16, 25]
        assert (tmp_path / "died").exists()
        with pytest.raises(hc.RunError, match="died 3 times"):
            executor.map(lambda *_: os._exit(1), None, [0])


def test_each_worker_of_a_cluster_unpacks_the_model_once(client):
    def copy_in_use(shared, _):
        return os.getpid(), shared.setdefault("copy", os.urandom(8))

    shared = {}
    with open_executor(None, client) as executor:
        copies = {copy for _ in range(3) for copy in executor.map(copy_in_use, shared, range(8))}
    assert len(copies) == len(dict(copies))
    assert client.status == "running"


def test_a_clusters_workers_need_none_of_the_files(model, client):
    opened, settings = hc.Model(model), {"filter": "guided", "ess": 20, "seed": 1, "quiet": True}
    model.unlink()
    model.with_name("cases.csv").unlink()
    assert hc.fit(opened, scheduler=client, **settings).draws.identical(hc.fit(opened, **settings).draws)


def test_a_tasks_own_error_arrives_as_it_is(client):
    with open_executor(None, client) as executor, pytest.raises(hc.InputError, match="no file"):
        executor.map(lambda _, path: hc.Model(path), None, ["absent.toml"])


def test_a_lost_scheduler_is_an_error_that_can_be_resumed():
    with local_cluster(0) as client, open_executor(None, client.scheduler.address) as executor:
        cluster = client.cluster
        client.close()
        closing = threading.Timer(0.3, cluster.close)
        closing.start()
        with pytest.raises(hc.errors.OutageError, match="scheduler was lost"):
            executor.map(pow, 2, [3])
        closing.join()


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1"])
def test_an_address_that_names_no_scheduler(address):
    with pytest.raises(hc.InputError, match="no Dask scheduler"):
        open_executor(None, address)


def test_what_cannot_be_sent_or_run_is_explained():
    with pytest.raises(hc.InputError, match="cannot be sent"):
        payloads.pack(threading.Lock())
    with pytest.raises(hc.RunError, match="Install the same"):
        payloads.run_task(pow, replace(payloads.pack(2), version="0.0"), pickle.dumps(3))
