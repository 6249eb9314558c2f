import logging
import os
import signal

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import popl_jax as pj
from popl_jax._running.jobs import _cluster as cluster
from popl_jax.cli import main

from . import jobs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("job", [jobs.sweep, jobs.stress])
def test_results_equal_the_local_ones(client, job, tmp_path):
    xr.testing.assert_identical(job(client=client), job())
    xr.testing.assert_equal(job(client=client, store=tmp_path), job())


def test_the_command_takes_a_scheduler(client, capsys):
    assert main(["sweep", "port0", "--format", "csv"]) == 0
    local = capsys.readouterr().out
    assert main(["sweep", "port0", "--format", "csv", "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == local


def test_a_worker_killed_mid_run_changes_nothing(client, monkeypatch):
    workers, compute_all = list(client.run(os.getpid).values()), cluster.compute_all

    def with_a_kill(*arguments):
        for i, result in enumerate(compute_all(*arguments)):
            if i == 2:
                os.kill(workers.pop(), signal.SIGKILL)
            yield result

    monkeypatch.setattr(cluster, "compute_all", with_a_kill)
    xr.testing.assert_identical(jobs.sweep(client=client, chunk_size=2), jobs.sweep(chunk_size=2))
    assert len(workers) == 1


def test_only_a_client_will_do():
    with pytest.raises(pj.InputError, match=r"distributed\.Client"):
        jobs.sweep(client="tcp://127.0.0.1:8786")
