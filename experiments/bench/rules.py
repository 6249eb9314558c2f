"""Rows on constraints and on very large markets."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import popl_jax as pj

from . import peers
from .measure import Row, duration, faster, in_new_process, once, race, relative

_SCIP_SECONDS = 60


def cardinality() -> Iterator[Row]:
    ours, theirs, differences, proved = [], [], [], [0, 0]
    for name, alpha, most in product([f"port{i}" for i in range(1, 6)], (0.05, 0.25), (5, 10)):
        market = pj.load(name)
        solve = partial(pj.solve, market, alpha, constraints=pj.Constraints(max_assets=most))
        seconds, found = race({"ours": solve}, rounds=1)["ours"]
        took, (gamma, closed) = once(partial(peers.scip, market, alpha, most, _SCIP_SECONDS))
        ours.append(seconds)
        theirs.append(min(took, _SCIP_SECONDS))
        differences.append((gamma - found.gamma) / market.scale)
        proved = [proved[0] + bool(found.converged), proved[1] + closed]
    work, means = "At most K assets, 20 cases", np.exp(np.log([ours, theirs]).mean(axis=1))
    yield faster(f"{work}, geometric mean", means[0], "SCIP", means[1], max(differences))
    counts = f"SCIP proved {proved[1]}", f"{proved[0]} proved"
    yield Row(f"{work}, the slowest", duration(max(ours)), *counts)


def singular() -> Iterator[Row]:
    folder = os.environ.get("POPL_DATA_DIR")
    for path in list(Path(folder).glob("**/indtrack6.txt"))[:1] if folder else []:
        for shrinkage in (False, True):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                market, rules = (
                    pj.load(path, shrinkage=shrinkage),
                    pj.Constraints(max_assets=10, time_limit=20),
                )
                seconds, found = once(partial(pj.solve, market, 0.05, constraints=rules))
            work = f"K = 10, α = 0.05, 457 stocks, {'shrunk' if shrinkage else 'singular'}, in 20 s"
            gap = float(found.gap / market.scale)
            yield Row(work, duration(seconds), "", f"gap {gap:.0e} of the scale")


_WIDE = """
import warnings; warnings.simplefilter("ignore")
rng, n, alpha = np.random.default_rng(0), 20_000, np.linspace(0.05, 0.45, 9)
loadings = np.column_stack([rng.uniform(0.01, 0.03, n), rng.normal(0, 0.005, (n, 19))])
mean, own = rng.normal(0.002, 0.002, n), rng.uniform(0.02, 0.05, n)
market = pj.Market.from_factors(mean, loadings, own**2)
returns = rng.normal(size=(260, 20)) @ loadings.T + rng.normal(mean, own, (260, n))
drawn = pj.Scenarios.estimation_error(market, 260, 20)
"""


def wide() -> Iterator[Row]:
    for work, call in {
        "`max_weight`": "pj.solve(market, alpha, 0.001, 1, max_weight=0.02).converged",
        "20 scenarios": "pj.stress(market, {'flat': 0}, drawn, alpha)['converged']",
        "`calibrate`": "pj.calibrate(returns, alpha, shrinkage=True).converged",
    }.items():
        seconds, peak = in_new_process(_WIDE, f"assert {call}.all()")
        title, result = f"9 α, 20,000 assets, {work}, first call", f"peak {peak / 1e9:.2f} GB"
        yield Row(title, duration(seconds), "", result)


def bounds() -> Iterator[Row]:
    alpha = np.linspace(0.01, 0.49, 1000)
    for name in ("port2", "port5"):
        market = pj.load(name)
        members = np.arange(len(market)) % 5 == np.arange(5)[:, None]
        groups = {str(i): (np.flatnonzero(row), 0.12, 0.27) for i, row in enumerate(members)}
        rules = pj.Constraints(max_share=0.07, groups=groups)
        same = {"upper_bounds": np.full(len(market), 0.07)}
        same |= {"g": np.vstack([members, -1.0 * members]), "h": np.repeat([0.27, -0.12], 5)}
        runs = {
            "ours": partial(pj.solve, market, alpha, constraints=rules),
            "cvxcla": lambda m=market, x=same: peers.cvxcla(m.mean, m.cov, alpha, **x)[0],
            "DAQP": partial(
                peers.by_daqp,
                market.mean,
                market.cov,
                alpha,
                cap=0.07,
                groups=(members, 0.12, 0.27),
            ),
        }
        ours = (times := race(runs, rounds=11)).pop("ours")
        best = min(times, key=lambda peer: times[peer].seconds)
        difference = np.abs(ours.value.gamma - times[best].value).max() / market.scale
        work = f"1,000 α with bounds and five groups, {name}"
        yield faster(work, ours.seconds, best, times[best].seconds, difference)


def factor_model(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    loadings = np.column_stack([rng.uniform(0.01, 0.03, n), rng.normal(0, 0.005, (n, 19))])
    specific = rng.uniform(0.02, 0.05, n) ** 2
    return rng.normal(0.002, 0.002, n), loadings, specific


def factors() -> Iterator[Row]:
    alpha, small, big = np.linspace(0.01, 0.49, 100), factor_model(5000), factor_model(50_000)
    runs = {
        "small": lambda: pj.solve(pj.Market.from_factors(*small), alpha),
        "big": lambda: pj.solve(pj.Market.from_factors(*big), alpha),
        "theirs": lambda: peers.cvxcla(small[0], small[1:], alpha),
    }
    ours, larger, theirs = race(runs, rounds=5).values()
    difference = (
        np.abs(ours.value.gamma - theirs.value[0]).max() / pj.Market.from_factors(*small).scale
    )
    work = "100 α, {:,} assets of 20 factors"
    yield faster(work.format(5000), ours.seconds, "cvxcla", theirs.seconds, difference)
    yield relative(work.format(50_000), larger.seconds, "5,000", ours.seconds)
    setup = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
    setup += "from bench.rules import factor_model"
    call = "pj.solve(pj.Market.from_factors(*factor_model(50_000)), np.linspace(0.01, 0.49, 100))"
    seconds, peak = in_new_process(setup, call)
    yield Row(
        f"{work.format(50_000)}, first call",
        duration(seconds),
        "",
        f"peak {peak / 1e9:.2f} GB",
    )
