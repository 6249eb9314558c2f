"""Rows that set the solvers against their peers."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import popl_jax as pj

from . import peers
from .measure import Row, faster, race
from .peers import Points
from .rules import factor_model

_POINTS = 1024
_FACTORISATIONS = ("auto", "qdldl", "faer-1t")


def _certified(market: pj.Market, points: Points, **options: object) -> np.ndarray:
    solution = pj.solve(market, *points, **options)
    assert solution.converged.all()
    return solution.gamma


def _difference(market: pj.Market, points: Points, ours: np.ndarray, theirs: np.ndarray) -> float:
    shared = min(ours.size, theirs.size)
    return float(
        np.max(
            np.abs(ours[:shared] - theirs[:shared]) / (market.scale * (1 + points.limit[:shared]))
        )
    )


def _against_peers(
    label: str,
    market: pj.Market,
    ours: dict[str, int],
    sample: int,
    rounds: int,
    cap: float | None = None,
) -> Iterator[Row]:
    """`ours` maps a method to its number of points. The conic solvers get a `sample` of them."""
    points = Points.random(market, _POINTS)
    few = points.first(sample)
    rivals = {
        f"Moreau/{way}": peers.moreau(market, few, cap, way)
        for way in _FACTORISATIONS
        if len(market) < 400 or way != "qdldl"
    }
    rivals["Clarabel"] = peers.clarabel(market, few, cap)
    if np.linalg.cond(market.cov) < 1e10:  # DAQP needs a covariance that is not singular
        rivals["DAQP"] = peers.daqp(market, points.first(max(ours.values())), cap)
    own = {
        method: partial(_certified, market, points.first(size), method=method, max_weight=cap)
        for method, size in ours.items()
    }
    for run in own.values():
        run()
    times = race(own | rivals, rounds, warm=False)
    each = {name: times[name].seconds / times[name].value.size for name in rivals}
    best = min(each, key=each.__getitem__)
    for method, size in ours.items():
        yield faster(
            f"{size:,} {'capped ' * (cap is not None)}points, `{method}`, {label}, per point",
            times[method].seconds / size,
            best.partition("/")[0],
            each[best],
            _difference(market, points, times[method].value, times[best].value),
        )


def points() -> Iterator[Row]:
    ours = dict.fromkeys(("auto", "gradient", "barrier"), _POINTS)
    yield from _against_peers("port2", pj.load("port2"), ours, sample=32, rounds=9)
    yield from _against_peers("port5", pj.load("port5"), ours, sample=4, rounds=7)
    for name in ("port2", "port5"):
        market = pj.load(name)
        few = Points.random(market, 9)
        runs = {
            method: partial(_certified, market, few, method=method)
            for method in ("auto", "gradient")
        }
        theirs = (times := race(runs | {"DAQP": peers.daqp(market, few)}, 41)).pop("DAQP")
        for method, (seconds, gamma) in times.items():
            difference = _difference(market, few, gamma, theirs.value)
            yield faster(
                f"9 points, `{method}`, {name}", seconds, "DAQP", theirs.seconds, difference
            )


def capped() -> Iterator[Row]:
    yield from _against_peers("port2", pj.load("port2"), {"auto": _POINTS}, 32, rounds=5, cap=0.1)


def _whole_frontier(label: str, base: pj.Market, rounds: int) -> Row:
    alpha, noise = (
        np.linspace(0.01, 0.49, 1000),
        np.random.default_rng(0).normal(size=(99, len(base))),
    )
    means = base.mean * (1 + 0.01 * noise)
    turns = {name: iter(means) for name in ("ours", "cvxcla", "DAQP")}
    runs = {
        "ours": lambda: pj.solve(pj.Market(next(turns["ours"]), base.cov), alpha).gamma,
        "cvxcla": lambda: peers.cvxcla(next(turns["cvxcla"]), base.cov, alpha)[0],
    }
    if np.linalg.cond(base.cov) < 1e10:
        runs["DAQP"] = lambda: peers.by_daqp(next(turns["DAQP"]), base.cov, alpha)
    ours = (times := race(runs, rounds)).pop("ours")
    best = min(times, key=lambda name: times[name].seconds)
    difference = np.abs(ours.value - times[best].value).max() / base.scale
    work = f"1,000 α with weights, `auto`, new market each call, {label}"
    return faster(work, ours.seconds, best, times[best].seconds, difference)


def frontier() -> Iterator[Row]:
    for name in ("port2", "port5"):
        yield _whole_frontier(name, pj.load(name), rounds=41)


def large() -> Iterator[Row]:
    folder = Path(os.environ.get("POPL_DATA_DIR", "."))
    for path in list(folder.glob("**/indtrack6.txt"))[:1] if "POPL_DATA_DIR" in os.environ else []:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.DataWarning)
            stocks = pj.load(path)
        ours = {"gradient": _POINTS, "barrier": 128}
        yield from _against_peers("457 stocks", stocks, ours, sample=4, rounds=1)
        yield _whole_frontier("457 stocks", stocks, rounds=5)
    wide = pj.Market.from_factors(*factor_model(2000))
    wide = pj.Market(wide.mean, wide.cov)
    ours = {"gradient": 128, "barrier": 4}
    yield from _against_peers("2,000 assets", wide, ours, sample=2, rounds=1)
    yield _whole_frontier("2,000 assets", wide, rounds=1)


def baseline() -> Iterator[Row]:
    market = pj.load("port2")
    points = Points.random(market, _POINTS)
    runs = {
        "ours": partial(_certified, market, points, method="gradient"),
        "theirs": peers.jaxopt(market, points.first(64)),
    }
    ours, theirs = race(runs, rounds=1).values()
    yield faster(
        "1,024 points, `gradient`, port2, per point",
        ours.seconds / _POINTS,
        "jaxopt",
        theirs.seconds / 64,
        _difference(market, points, ours.value, theirs.value),
    )


def float32() -> Iterator[Row]:
    market = pj.load("port5")
    points = Points.random(market, _POINTS)
    for method in ("auto", "gradient", "barrier"):
        runs = {
            t: partial(_certified, market, points, method=method, dtype=t)
            for t in ("float32", "float64")
        }
        single, double = race(runs, rounds=1 if method == "barrier" else 5).values()
        yield faster(
            f"1,024 points in float32, `{method}`, port5, per point",
            single.seconds / _POINTS,
            "float64",
            double.seconds / _POINTS,
            _difference(market, points, single.value, double.value),
        )
