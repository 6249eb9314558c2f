"""Rows on several periods: plans, and margin calls."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import popl_jax as pj

from . import peers
from .measure import Row, duration, faster, in_new_process, race, relative
from .peers import Planned, Points
from .rules import factor_model


def _planned(periods: int) -> Planned:
    """Markets that drift about port2, from equal holdings, at a cost of 0.1%."""
    base, rng = pj.load("port2"), np.random.default_rng(0)
    means = base.mean * (1 + 0.3 * rng.normal(size=(periods, len(base))))
    markets = [pj.Market(mean, base.cov * rng.uniform(0.7, 1.4)) for mean in means]
    return Planned(markets, np.full(len(base), 1 / len(base)), 0.001)


def _plan(plan: Planned, points: Points) -> np.ndarray:
    found = pj.plan(plan.markets, *points, plan.holdings, plan.cost)
    assert found.converged.all()
    return found.gamma


def plans() -> Iterator[Row]:
    plan, points, sample = _planned(12), Points.random(pj.load("port2"), 64), 4
    few = points.first(sample)
    rivals = {f"Clarabel/{way}": peers.clarabel(plan, few, way=way) for way in ("qdldl", "faer")}
    rivals |= {f"Moreau/{way}": peers.moreau(plan, few, None, way) for way in ("qdldl", "faer-1t")}
    _plan(plan, points)
    times = race({"ours": partial(_plan, plan, points)} | rivals, rounds=3, warm=False)
    best = min(rivals, key=lambda name: times[name].seconds)
    unit = plan.markets[0].scaled(12).scale * (1 + few.limit)
    difference = np.max(np.abs(times["ours"].value[:sample] - times[best].value) / unit)
    seconds = times["ours"].seconds / 64, best.partition("/")[0], times[best].seconds / sample
    yield faster("64 plans of 12 periods, port2, per plan", *seconds, difference)
    runs = {str(n): partial(_plan, _planned(n), points.first(8)) for n in (12, 120)}
    short, long = race(runs, rounds=1).values()
    yield relative("8 plans of 120 periods", long.seconds, "12 periods", short.seconds)
    wide, rng = pj.Market.from_factors(*factor_model(2000)), np.random.default_rng(0)
    markets = [pj.Market(wide.mean * rng.normal(1, 0.3, 2000), wide.cov) for _ in range(12)]
    large = partial(pj.plan, markets, 0.05, 0.001, 1, np.full(2000, 1 / 2000), 0.001)
    seconds, found = race({"ours": large}, rounds=1)["ours"]
    assert found.converged
    yield Row("A plan of 2,000 assets and 12 periods", duration(seconds), "", "")


_GRID = np.linspace(0, 0.09, 10), np.linspace(0.25, 2.5, 10), np.linspace(0.05, 0.275, 10)


def _by_numpy(market: pj.Market, alpha: float, paths: int, steps: int = 252) -> np.ndarray:
    """The six figures. All cases share the paths, and each rate its discounting."""
    best, rng, time = (
        pj.solve(market, alpha),
        np.random.default_rng(0),
        np.arange(1, steps + 1) / steps,
    )
    held = np.flatnonzero(best.weights)
    cov = market.cov[np.ix_(held, held)] / steps
    shocks = rng.standard_normal((paths * steps, held.size)) @ np.linalg.cholesky(cov).T
    logs = (shocks + (market.mean[held] / steps - np.diag(cov) / 2)).reshape(paths, steps, -1)
    value, found = np.exp(logs.cumsum(axis=1)) @ best.weights[held], []
    for rate in _GRID[0]:
        cover = value / (1 + rate * time)
        for limit, margin in product(*_GRID[1:]):
            under = cover < limit / ((1 + limit) * (1 - margin))
            first = under.argmax(axis=1)
            called = under[np.arange(paths), first]
            end = np.where(called, first, steps - 1)
            equity = (1 + limit) * value[np.arange(paths), end] - limit * (1 + rate * time[end])
            loss, promise = np.maximum(-equity, 0), (1 + limit) * best.gamma - limit * rate
            profit, gain = limit * rate * time[end] - loss, np.maximum(equity, 0) - 1
            figures = np.array([called, equity < 0, equity - 1 < promise, loss, profit, gain])
            found.append([figures.mean(axis=1), figures.std(axis=1)])
    return np.array(found)


def simulation() -> Iterator[Row]:
    market, paths, sample = pj.load("port2").scaled(52), 100_000, 5000
    warnings.simplefilter("ignore", pj.DataWarning)
    runs = {
        "ours": partial(pj.simulate, market, 0.05, *_GRID, paths=paths),
        "theirs": partial(_by_numpy, market, 0.05, sample),
    }
    ours, theirs = race(runs, rounds=1).values()
    assert (ours.value["loan"] > 0).all()
    calls, error = theirs.value[:, 0, 0], np.sqrt(0.25 / sample)
    assert np.abs(ours.value["call_probability"].values.ravel() - calls).max() < 4 * error
    work = "Margin calls, port2, 100,000 paths × 252 steps × 1,000 cases"
    yield faster(work, ours.seconds, "NumPy", theirs.seconds * paths / sample, None)
    grid = [x.tolist() for x in _GRID]
    call = f"pj.simulate(pj.load('port2').scaled(52), 0.05, *{grid}, paths=400_000)"
    seconds, peak = in_new_process("import warnings; warnings.simplefilter('ignore')", call)
    cells = duration(seconds), "", f"peak {peak / 1e9:.2f} GB"
    yield Row("The same with 400,000 paths, first call", *cells)
