import logging
import os
import signal
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import popl_jax as pj
from popl_jax._engine.jobs import cluster
from popl_jax.cli import main

from . import jobs

pytestmark = pytest.mark.slow


@contextmanager
def started(workers, **more):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options, **more) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with started(2, env={"JAX_NUM_CPU_DEVICES": "2"}) as client:
        yield client


@pytest.mark.parametrize("job", [jobs.sweep, jobs.stress])
def test_results_equal_the_local_ones(client, job, tmp_path):
    xr.testing.assert_identical(job(client=client), job())
    xr.testing.assert_equal(job(client=client, store=tmp_path), job())


def test_a_replay(client):
    book = pj.load_book("made-up-book")
    returns = pj.load_returns("made-up-daily").iloc[1700:1900]
    local = pj.replay(book, returns, 20)
    assert local["tail_loss"].any()
    xr.testing.assert_identical(pj.replay(book, returns, 20, client=client), local)


def test_a_sweep_of_scenarios(client):
    market = pj.Market.from_scenarios(np.random.default_rng(0).normal(0.01, 0.03, (500, 12)))
    grids = (
        pj.sweep(market, [0.05, 0.2, 0.4], 0, [0, 1], risk="cvar", chunk_size=2, client=x)
        for x in (client, None)
    )
    xr.testing.assert_identical(*grids)


def test_the_command_takes_a_scheduler(client, capsys):
    assert main(["sweep", "port0", "--format", "csv"]) == 0
    local = capsys.readouterr().out
    assert main(["sweep", "port0", "--format", "csv", "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == local


def test_a_device_that_only_the_workers_have(client):
    for job, options in ((jobs.stress, {}), (jobs.sweep, {}), (jobs.sweep, {"max_weight": 0.8})):
        options |= {"chunk_size": None}
        xr.testing.assert_equal(job(client=client, device="cpu:1", **options), job(**options))
    with pytest.raises(pj.InputError, match=r"worker.*'gpu' is not available"):
        jobs.stress(client=client, device="gpu")


def test_explicit_scenarios_travel_as_data_and_once(client, port0, monkeypatch):
    mean = port0.mean + np.random.default_rng(0).normal(0, 0.01, (8192, 4))
    scenarios, sent = pj.Scenarios(mean, np.tile(port0.cov, (8192, 1, 1))), {}
    for way, send in (("submit", client.submit), ("scatter", client.scatter)):

        def spy(*arguments, way=way, send=send, **options):
            sent[way] = sent.get(way, 0) + sum(len(x) for x in arguments if isinstance(x, bytes))
            return send(*arguments, **options)

        monkeypatch.setattr(client, way, spy)
    job = port0, {"robust": pj.policies.Robust()}, scenarios, 0.2
    xr.testing.assert_identical(
        pj.stress(*job, client=client, chunk_size=1024), pj.stress(*job, chunk_size=1024)
    )
    assert sent["submit"] == 0
    assert 1 < sent["scatter"] / (8192 * 20 * 8) < 1.2


@contextmanager
def one_worker_with(client, change, undo):
    # Code as text, since the workers cannot import this module.
    workers = list(client.nthreads())[:1]
    client.run(exec, change, {}, workers=workers)
    try:
        yield
    finally:
        client.run(exec, undo, {}, workers=workers)


_OWN = "import sys, popl_jax as pj, popl_jax._engine.jobs.worker as w; "
FAULTS = {
    "has popl-jax 0.0.1": ("pj.__version__ = '0.0.1'", "del pj.__version__"),
    "another build": ("w.was, w.source_digest = w.source_digest, str", "w.source_digest = w.was"),
    "cannot import": (
        "sys.kept, sys.modules['popl_jax'] = pj, None",
        "sys.modules['popl_jax'] = sys.kept",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_worker_with_other_code_is_refused_in_one_line(client, fault, capsys):
    change, undo = FAULTS[fault]
    undo = ("import sys; " if fault == "cannot import" else _OWN) + undo
    with one_worker_with(client, _OWN + change, undo):
        assert main(["sweep", "port0", "--scheduler", client.scheduler.address]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), fault in err) == ("", 1, True)


def test_an_empty_cluster_says_so_and_a_late_worker_is_checked(monkeypatch, tmp_path):
    (tmp_path / "older.py").write_text("import popl_jax; popl_jax.__version__ = '0.0.1'")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.1)
    with started(0, preload=[str(tmp_path / "older.py")]) as empty, warnings.catch_warnings():
        said = []

        def start_a_worker(message, *_, **__):
            if "has no workers" in str(message):
                said.append(message)
                threading.Thread(target=empty.cluster.scale, args=(1,)).start()

        warnings.showwarning = start_a_worker
        with pytest.raises(pj.InputError, match=r"has popl-jax 0\.0\.1"):
            jobs.sweep(client=empty)
    assert len(said) == 1


@pytest.mark.parametrize("largest_in_graph", [2**16, 0])
def test_a_worker_killed_mid_run_changes_nothing(client, monkeypatch, largest_in_graph):
    monkeypatch.setattr(cluster, "_LARGEST_IN_GRAPH", largest_in_graph)
    client.wait_for_workers(2)
    workers, compute_all = list(client.run(os.getpid).values()), cluster.compute_all

    def with_a_kill(*arguments):
        for i, result in enumerate(compute_all(*arguments)):
            if i == 2 and len(workers) == 2:
                os.kill(workers.pop(), signal.SIGKILL)
            yield result

    monkeypatch.setattr(cluster, "compute_all", with_a_kill)
    xr.testing.assert_identical(jobs.stress(client=client), jobs.stress())
    assert len(workers) == 1


def test_only_a_client_will_do():
    with pytest.raises(pj.InputError, match=r"distributed\.Client"):
        jobs.sweep(client="tcp://127.0.0.1:8786")
