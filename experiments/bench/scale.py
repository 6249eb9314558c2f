"""Rows on whole jobs: grids, the command, stress tests, files, stores and clusters."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np
import pandas as pd

import popl_jax as pj

from . import peers
from .measure import Row, duration, faster, in_new_process, race, relative

_ALPHA = np.linspace(0.05, 0.45, 9)
_GRID = "np.linspace(0.01, 0.49, {}), np.linspace(0, 0.003, {}), np.linspace(0, 3, 100)"
_BYTES_A_POINT = 41  # five float64 and a flag
_GB = 1e9


def _axes(risks: int) -> tuple[np.ndarray, ...]:
    return np.linspace(0.01, 0.49, risks), np.linspace(0, 0.003, 100), np.linspace(0, 3, 100)


def _sweep(market: pj.Market, risks: int) -> int:
    return pj.sweep(market, *_axes(risks)).nbytes


def _memory(work: str, seconds: float, peak: float) -> Row:
    return Row(
        work,
        duration(seconds),
        "",
        f"peak {peak / _GB:.2f} GB",
    )


def grid() -> Iterator[Row]:
    for name in ("port2", "port5"):
        market = pj.load(name)
        fill = partial(np.full, _BYTES_A_POINT * 10**6 // 8, 1.0)
        ours, theirs = race(
            {"ours": partial(_sweep, market, 100), "numpy": lambda fill=fill: fill().size}, 21
        ).values()
        yield relative(f"100 × 100 × 100 sweep, {name}", ours.seconds, "NumPy fill", theirs.seconds)
        small, big = race({str(n): partial(_sweep, market, n) for n in (100, 1000)}, 9).values()
        yield relative(f"10⁷-point sweep, {name}", big.seconds, "10⁶ points", small.seconds)
    seconds, peak = in_new_process(
        "market = pj.load('port5')", f"pj.sweep(market, {_GRID.format(1000, 100)})"
    )
    yield _memory("10⁷-point sweep, port5, first call", seconds, peak)


def capped_grid() -> Iterator[Row]:
    market, sample = pj.load("port2"), 4096
    axes = _axes(100)
    at = tuple(np.random.default_rng(0).integers(100, size=(3, sample)))
    points = [values[index] for values, index in zip(axes, at, strict=True)]
    runs = {
        "grid": partial(pj.sweep, market, *axes, max_weight=0.1),
        "each": partial(pj.solve, market, *points, max_weight=0.1),
    }
    whole, each = race(runs, rounds=5).values()
    assert whole.value["converged"].all()
    unit = market.scale * (1 + points[2])
    difference = np.max(np.abs(whole.value["gamma"].values[at] - each.value.gamma) / unit)
    work = "100 × 100 × 100 sweep under `max_weight`, port2"
    yield faster(work, whole.seconds, "point by point", each.seconds * 10**6 / sample, difference)


def _write_port(market: pj.Market, path: Path) -> None:
    sigma = market.volatility
    correlation = market.cov / np.outer(sigma, sigma)
    lines = [
        str(len(market)),
        *(f"{m:.6f} {s:.6f}" for m, s in zip(market.mean, sigma, strict=True)),
    ]
    lines += [
        f"{i + 1} {j + 1} {correlation[i, j]:.6f}"
        for i, j in np.transpose(np.triu_indices(len(market)))
    ]
    path.write_text("\n".join(lines))


def command() -> Iterator[Row]:
    market = pj.load("port2")
    with TemporaryDirectory() as folder:
        data, out = Path(folder, "port2.txt"), Path(folder, "out.csv")
        _write_port(market, data)

        def gamma(*arguments: object, cache: str | None = None) -> np.ndarray:
            env = os.environ | {"POPL_CACHE_DIR": cache or mkdtemp(dir=folder)}
            subprocess.run(
                [sys.executable, *map(str, arguments), out],
                env=env,
                check=True,
                capture_output=True,
            )
            return pd.read_csv(out)["gamma"].to_numpy()

        axes = "--alpha", "0.01:0.49:10", "--rate", "0:0.003:10", "--limit", "0:3:10"
        ours = partial(gamma, "-m", "popl_jax", "sweep", data, *axes, "--output")
        script = partial(gamma, Path(__file__).with_name("cvxpy_sweep.py"), data)
        times = race(
            {"empty": ours, "filled": partial(ours, cache=folder), "theirs": script}, rounds=3
        )
    for cache in ("empty", "filled"):
        difference = np.abs(times[cache].value - times["theirs"].value).max() / market.scale
        work = f"`popl sweep`, 1,000 points, port2, whole process, {cache} compile cache"
        yield faster(work, times[cache].seconds, "CVXPY", times["theirs"].seconds, difference)


def _host_share() -> Iterator[Row]:
    """On one core the calling thread does all the host's work, and XLA's threads the rest."""
    code = """
import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import time, numpy as np, popl_jax as pj
market, half = pj.load("port2"), {"half": pj.policies.ShareOfCeiling(0.5)}
scenarios = pj.Scenarios.estimation_error(market, 290, 8192)
for _ in range(2):
    host, whole = time.thread_time(), time.process_time()
    pj.stress(market, half, scenarios, np.linspace(0.05, 0.45, 9), [2, 3])
print(time.thread_time() - host, time.process_time() - whole)
"""
    host, whole = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    cells = duration(host / 8192), f"in all {duration(whole / 8192)}", f"{host / whole:.0%}"
    yield Row("Host's part of a generated scenario, port2, one core", *cells)


def stress() -> Iterator[Row]:
    market, policies = pj.load("port2"), {"half": pj.policies.ShareOfCeiling(0.5)}
    drawn = list(pj.Scenarios.estimation_error(market, observations=290, count=2000))
    mean, cov = np.stack([m.mean for m in drawn]), np.stack([m.cov for m in drawn])
    sample = 100
    runs = {
        "ours": lambda: (
            pj.stress(market, policies, pj.Scenarios(mean, cov), _ALPHA)["ceiling"].values
        ),
        "cvxcla": lambda: [peers.cvxcla(mean[i], cov[i], _ALPHA)[0] for i in range(sample)],
        "DAQP": lambda: [peers.by_daqp(mean[i], cov[i], _ALPHA) for i in range(sample)],
    }
    ours = (times := race(runs, rounds=5)).pop("ours")
    best = min(times, key=lambda name: times[name].seconds)
    difference = np.abs(ours.value[:sample] - times[best].value).max() / market.scale
    work = "Stress, 2,000 markets of 85 assets × 9 α, per market"
    yield faster(work, ours.seconds / 2000, best, times[best].seconds / sample, difference)


def many_scenarios() -> Iterator[Row]:
    yield from _host_share()
    call = (
        "pj.stress(market, {{'half': pj.policies.ShareOfCeiling(0.5)}}, "
        "pj.Scenarios.estimation_error(market, 290, {}), np.linspace(0.05, 0.45, 9), [2, 3])"
    )
    setup = f"market = pj.load('port2'); {call.format(500)}"
    (small, _), (big, peak) = (in_new_process(setup, call.format(n)) for n in (10_000, 100_000))
    yield _memory("Stress, 100,000 generated scenarios", big, peak)
    yield relative("Stress, 100,000 generated scenarios", big, "10,000", small)


def calibrated() -> Iterator[Row]:
    market, rng = pj.load("port2"), np.random.default_rng(0)
    walk = partial(pj.backtest, rng.multivariate_normal(market.mean, market.cov, 1104), _ALPHA, 104)
    plain, ours = race({"plain": walk, "ours": partial(walk, calibrate=True)}, rounds=3).values()
    work = "Calibrated backtest, 1,000 windows of 85 assets"
    yield relative(work, ours.seconds, "plain", plain.seconds)


def reading() -> Iterator[Row]:
    rng, seconds = np.random.default_rng(0), []
    with TemporaryDirectory() as folder:
        for rows in (2500, 6000, 25_000):
            prices = 100 * np.exp(rng.normal(0, 0.005, (rows, 500)).cumsum(axis=0))
            frame = pd.DataFrame(prices, pd.bdate_range("1930-01-01", periods=rows)).add_prefix("S")
            frame.round(4).to_csv(path := Path(folder, "prices.csv"))
            runs = {"ours": partial(pj.load_returns, path), "pandas": partial(pd.read_csv, path)}
            seconds.append([x.seconds for x in race(runs, rounds=7).values()])
    work, (short, usual, long) = "Reading CSV, 500 assets", seconds
    yield relative(f"{work} × 6,000 rows", usual[0], "`pandas.read_csv`", usual[1])
    yield relative(f"{work} × 25,000 rows", long[0], "2,500 rows", short[0])


def store() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        call = f"pj.sweep(market, {_GRID.format(1000, 1000)}, store={folder!r})"
        seconds, peak = in_new_process("market = pj.load('port2')", call)
    yield _memory("10⁸-point sweep into a store, port2", seconds, peak)


@contextmanager
def _one_core_workers(count: int) -> Iterator[object]:
    import psutil
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        # Pinned before JAX starts there, so that each worker has one core and knows it.
        cores, workers = psutil.Process().cpu_affinity(), client.run(os.getpid).values()
        for core, pid in zip(cores, workers, strict=False):
            for thread in psutil.Process(pid).threads():
                os.sched_setaffinity(thread.id, {core})
        yield client


def cluster() -> Iterator[Row]:
    market, scenarios = pj.load("port2"), 65_536

    def run(client: object, count: int = scenarios) -> None:
        drawn = pj.Scenarios.estimation_error(market, 290, count)
        pj.stress(market, {"half": pj.policies.ShareOfCeiling(0.5)}, drawn, _ALPHA, client=client)

    with _one_core_workers(1) as single, _one_core_workers(2) as double:
        for client in (single, double):
            run(client, 8192)
        runs = {"one": partial(run, single), "two": partial(run, double)}
        one, two = race(runs, rounds=3, warm=False).values()
    work = f"Stress, {scenarios:,} scenarios on two one-core Dask workers"
    yield faster(work, two.seconds, "one worker", one.seconds, None)
