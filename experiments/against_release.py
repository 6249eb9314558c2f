"""Is anything slower than in a release? Time the benchmark's own work in both, turn by turn.

    python experiments/against_release.py COMMIT [WORD ...]

Each version runs in a process of its own, and the other waits. A row is the least of the turns.
Words choose rows by their titles. It needs git, Linux, and port2 to port5.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

_ROOT, _LEAST_TURNS, _SECONDS, _SLOWER = Path(__file__).parents[1], 3, 8, 1.15
Works = Iterator[tuple[str, Callable[[], Any]]]


def _warm_works() -> Works:
    import jax
    import pandas as pd
    from bench.peers import Points
    from bench.periods import _GRID, _planned
    from bench.rules import factor_model

    import popl_jax as pj

    alpha, nine = np.linspace(0.01, 0.49, 1000), np.linspace(0.05, 0.45, 9)
    port2, port5 = pj.load("port2"), pj.load("port5")
    even = pj.Market(np.linspace(2e-3, 2.02e-3, 225), np.diag(np.linspace(1e-3, 2e-3, 225)) + 1e-5)
    for name, market in {"port2": port2, "port5": port5, "225 assets, all held": even}.items():
        points = Points.random(market, 1024)
        points = points._replace(alpha=points.alpha / 2) if market is even else points
        for method in ("gradient", "barrier"):
            some = points.first(64 if method == "barrier" and market is even else 1024)
            yield f"Points, {method}, {name}", partial(pj.solve, market, *some, method)
        yield f"Capped points, {name}", partial(pj.solve, market, *points, max_weight=0.1)
        yield f"1,000 α, {name}", lambda x=market: pj.solve(pj.Market(x.mean, x.cov), alpha)
    groups = {str(i): (range(i, 85, 5), 0.1, 0.3) for i in range(5)}
    for name, rules in {
        "Bounds and groups": {"max_share": 0.1, "groups": groups},
        "At most 10 assets": {"max_assets": 10},
    }.items():
        risks = 0.05 if "max_assets" in rules else alpha
        yield name, partial(pj.solve, port2, risks, constraints=pj.Constraints(**rules))
    for n in (5000, 50_000):
        parts = factor_model(n)
        yield f"Factors, {n:,}", lambda x=parts: pj.solve(pj.Market.from_factors(*x), alpha[::10])
    wide = pj.Market.from_factors(*factor_model(2000))
    yield "1,000 α, 2,000 assets", partial(pj.solve, pj.Market(wide.mean, wide.cov), alpha)
    for periods, count in ((12, 64), (120, 8)):
        plan, points = _planned(periods), Points.random(port2, count)
        yield (
            f"Plans of {periods}",
            partial(pj.plan, plan.markets, *points, plan.holdings, plan.cost),
        )
    yield "A plan, all held", partial(pj.plan, [even] * 12, 0.1, 0.001, 1, None, 0.001)
    yield "Margin calls", partial(pj.simulate, port2.scaled(52), 0.05, *_GRID, paths=100_000)
    grid = alpha[::10], np.linspace(0, 0.003, 100), np.linspace(0, 3, 100)
    yield "Sweep", partial(pj.sweep, port2, *grid)
    yield "Sweep of 10⁷", partial(pj.sweep, port5, alpha, *grid[1:])
    yield "Capped sweep", partial(pj.sweep, port2, *grid, max_weight=0.1)
    drawn, stress = (
        pj.Scenarios.estimation_error(port2, 290, 2000),
        partial(pj.stress, port2, {"a": 0}),
    )
    mean, cov = (np.array([getattr(x, name) for x in drawn]) for name in ("mean", "cov"))
    yield "Stress, given", lambda: stress(pj.Scenarios(mean, cov), nine)
    yield "Stress, generated", partial(stress, drawn, nine)
    returns = np.random.default_rng(0).multivariate_normal(port2.mean, port2.cov, 1104)
    yield "Calibrated backtest", partial(pj.backtest, returns, nine, 104, calibrate=True)
    prices = np.exp(np.random.default_rng(0).normal(0, 0.005, (2500, 500)).cumsum(axis=0))
    days = pd.bdate_range("2000-01-01", periods=len(prices))
    pd.DataFrame(100 * prices, days).add_prefix("S").round(4).to_csv("wide.csv")
    yield "Reading CSV", partial(pj.load, "wide.csv")
    jax.config.update("jax_enable_x64", True)
    solve = jax.jit(jax.vmap(partial(pj.core.solve, port2.mean, port2.cov)))
    yield "jit(vmap), points", lambda: jax.device_get(solve(alpha))
    many = jax.jit(jax.vmap(partial(pj.core.solve, alpha=0.2)))
    yield "jit(vmap), markets", lambda: jax.device_get(many(mean[:1000], cov[:1000]))


def _cold(*arguments: str) -> None:
    with TemporaryDirectory() as cache:
        env = os.environ | {"POPL_CACHE_DIR": cache}
        subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)


def _cold_works() -> Works:
    from bench.arrivals import _FIRST_CALLS, _READY

    for name, call in _FIRST_CALLS.items():
        code = f"import numpy as np, popl_jax as pj\n{_READY}\n{call}"
        yield f"First call, {name}", partial(_cold, "-c", code)
    for line in (
        "sweep port2 --alpha 0.01:0.49:100 --rate 0:0.003:10 --limit 2",
        "report made-up-prices --horizon 1y --funding-rate 4%/y -o card.html",
    ):
        yield f"First run, popl {line.split()[0]}", partial(_cold, "-m", "popl_jax", *line.split())


def serve(words: list[str]) -> None:
    """Name each work, then time it once for each line that comes, until an empty one."""
    warnings.simplefilter("ignore")
    for works in (_warm_works, _cold_works):
        for title, work in works():
            if words and not any(word in title for word in words):
                continue
            if works is _warm_works:
                work()
            print(title, flush=True)
            while input():
                start = time.perf_counter()
                work()
                print(time.perf_counter() - start, flush=True)


def compare(versions: list[subprocess.Popen]) -> None:
    from bench.measure import duration

    def ask(version: Any, line: str) -> str:
        print(line, file=version.stdin, flush=True)
        return version.stdout.readline().strip()

    print("| Work | Release | Now | Ratio |\n|---|---|---|---|")
    titles = [version.stdout.readline().strip() for version in versions]
    while all(titles):
        turns: list[list[float]] = []
        while len(turns) < _LEAST_TURNS or (np.sum(turns) < _SECONDS and len(turns) < 200):
            turns.append([float(ask(version, "go")) for version in versions])
        then, now = np.min(turns, axis=0)
        verdict = f"{now / then:.2f}{', **slower**' * int(now > _SLOWER * then)}"
        print(f"| {titles[0]} | {duration(then)} | {duration(now)} | {verdict} |", flush=True)
        titles = [ask(version, "") for version in versions]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        return serve(given.words)
    with TemporaryDirectory() as old, TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", given.commit, "popl_jax"], cwd=_ROOT)
        subprocess.run(["tar", "x", "-C", old], input=packed, check=True)
        line = [sys.executable, Path(__file__).resolve(), "--serve", *sys.argv[1:]]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        envs = [os.environ | {"PYTHONPATH": str(Path(x).resolve())} for x in (old, _ROOT)]
        versions = [subprocess.Popen(line, env=env, **pipes) for env in envs]
        compare(versions)
        sys.exit(any([version.wait() for version in versions]))  # noqa: C419


if __name__ == "__main__":
    main()
