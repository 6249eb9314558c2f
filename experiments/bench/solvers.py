"""Rows that set the solvers against their peers."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count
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


def _against_conic(
    label: str,
    market: pj.Market,
    ours: dict[str, tuple[int, float | None]],
    sample: int,
    rounds: int,
    cap: float | None = None,
) -> Iterator[Row]:
    """`ours` maps a method to its number of points and its target; the peers get `sample`."""
    points = Points.random(market, _POINTS)
    few = points.first(sample)
    rivals = {
        f"Moreau/{way}": peers.moreau(market, few, cap, way)
        for way in _FACTORISATIONS
        if len(market) < 400 or way != "qdldl"
    }
    rivals["Clarabel"] = peers.clarabel(market, few, cap)
    own = {
        method: partial(_certified, market, points.first(size), method=method, max_weight=cap)
        for method, (size, _) in ours.items()
    }
    for run in own.values():
        run()
    times = race(own | rivals, rounds, warm=False)
    best = min(rivals, key=lambda name: times[name].seconds)
    for method, (size, target) in ours.items():
        yield faster(
            f"{size:,} {'capped ' * (cap is not None)}points, `{method}`, {label}, per point",
            times[method].seconds / size,
            best.partition("/")[0],
            times[best].seconds / sample,
            target,
            _difference(market, points, times[method].value, times[best].value),
        )


def points() -> Iterator[Row]:
    ours = {"gradient": (_POINTS, 90), "barrier": (_POINTS, 12)}
    yield from _against_conic("port2", pj.load("port2"), ours, sample=256, rounds=7)
    ours = {"gradient": (_POINTS, 300), "barrier": (_POINTS, 80)}
    yield from _against_conic("port5", pj.load("port5"), ours, sample=32, rounds=3)


def capped() -> Iterator[Row]:
    ours = {"auto": (_POINTS, 10)}
    yield from _against_conic("port2", pj.load("port2"), ours, sample=256, rounds=5, cap=0.1)


def _against_cvxcla(label: str, base: pj.Market, target: float | None, rounds: int) -> Row:
    alpha, noise = (
        np.linspace(0.01, 0.49, 1000),
        np.random.default_rng(0).normal(size=(99, len(base))),
    )
    means, our_turn, their_turn = base.mean * (1 + 0.01 * noise), count(), count()
    times = race(
        {
            "ours": lambda: pj.solve(pj.Market(means[next(our_turn)], base.cov), alpha).gamma,
            "theirs": lambda: peers.cvxcla(means[next(their_turn)], base.cov, alpha)[0],
        },
        rounds,
    )
    difference = np.abs(times["ours"].value - times["theirs"].value).max() / base.scale
    work = f"1,000 α with weights, `auto`, new market each call, {label}"
    return faster(
        work, times["ours"].seconds, "cvxcla", times["theirs"].seconds, target, difference
    )


def frontier() -> Iterator[Row]:
    for name in ("port2", "port5"):
        yield _against_cvxcla(name, pj.load(name), target=4, rounds=41)


def large() -> Iterator[Row]:
    folder = Path(os.environ.get("POPL_DATA_DIR", "."))
    for path in list(folder.glob("**/indtrack6.txt"))[:1] if "POPL_DATA_DIR" in os.environ else []:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.DataWarning)
            stocks = pj.load(path)
        ours = {"gradient": (_POINTS, None), "barrier": (128, None)}
        yield from _against_conic("457 stocks", stocks, ours, sample=4, rounds=1)
        yield _against_cvxcla("457 stocks", stocks, target=None, rounds=5)
    wide = pj.Market.from_factors(*factor_model(2000))
    wide = pj.Market(wide.mean, wide.cov)
    ours = {"gradient": (128, None), "barrier": (4, None)}
    yield from _against_conic("2,000 assets", wide, ours, sample=2, rounds=1)
    yield _against_cvxcla("2,000 assets", wide, target=None, rounds=1)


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
        None,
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
            None,
            _difference(market, points, single.value, double.value),
        )
