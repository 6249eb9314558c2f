"""The rows for a book of loans."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import popl_jax as pj
from popl_jax._engine.scenario import ScenarioPaths

from .measure import Row, duration, faster, in_new_process, race, relative

_TERM, _DELAY, _MARGIN, _RATE, _SAMPLE = 252, 5, 0.25, 0.06, 40
_LARGE = """
draw = np.random.default_rng(0)
market = draw.standard_t(4, (6000, 1)) * 0.008 + 2e-4
returns = (market + draw.standard_t(4, (6000, 500)) * 0.012 + 2e-4).clip(-0.4, 0.4)
held = np.zeros(({accounts}, 500))
for _ in range({each}):
    held[np.arange(len(held)), draw.integers(0, 500, len(held))] += draw.lognormal(9, 1, len(held))
book = pj.Book(held, held.sum(axis=1) * draw.uniform(0, 0.5, len(held)), 0.06)
"""
_PATHS = 1000
_SCENARIO = """
scenario = pj.StressScenario(
    pd.Series(
        [100, 64, 54, 48, 46, 49, 52, 57, 62, 68, 75, 83, 91],
        pd.date_range("2025-12-31", periods=13, freq="QE"),
    ),
    rate=0.0,
    volatility=0.45,
)
"""


def _by_numpy(book: pj.Book, held: np.ndarray, returns: np.ndarray, start: int) -> float:
    """All accounts and days of one window at once."""
    growth = np.cumprod(1 + returns[start : start + _TERM + _DELAY], axis=0)
    worth = held @ np.vstack([np.ones(held.shape[1]), growth]).T
    interest = 1 + _RATE * np.arange(worth.shape[1]) / 252
    under = worth[:, : _TERM + 1] < np.outer(book.debt, interest[: _TERM + 1] / (1 - _MARGIN))
    called = np.flatnonzero(under.any(axis=1))
    sale = under[called].argmax(axis=1) + _DELAY
    return np.maximum(book.debt[called] * interest[sale] - worth[called, sale], 0).sum()


def _book(returns: pd.DataFrame, most: int) -> tuple[pj.Book, np.ndarray]:
    """10,000 accounts with at most so many assets each, and their holdings."""
    draw, (count, n) = np.random.default_rng(0), (10_000, returns.shape[1])
    sizes = np.full((count, 1), n) if most == n else draw.integers(1, most + 1, (count, 1))
    held = draw.lognormal(9, 1, (count, n)) * (draw.random((count, n)).argsort(axis=1) < sizes)
    debt = held.sum(axis=1) * draw.uniform(0, 0.5, count)
    return pj.Book(pd.DataFrame(held, columns=returns.columns), debt, _RATE), held


def _many_policies(returns: pd.DataFrame, funding: pd.Series) -> Row:
    """Sixteen tiered schedules, of which half are blended, and four fixed rates."""
    book, tiers = _book(returns, 20)[0], np.array([0.025, 0.015])
    policies: dict[str, object] = {
        f"tiers {i}": pj.policies.Spread(
            dict(zip([0, 5e4], tiers + i / 1000, strict=True)), i % 2 == 1
        )
        for i in range(16)
    }
    policies |= {f"flat {rate}": f"{rate}%/y" for rate in range(4, 8)}
    replay = partial(pj.replay, book, returns, funding_rate=funding, progress=False)
    one = dict([next(iter(policies.items()))])
    found = race({"one": lambda: replay(policies=one), "all": lambda: replay(policies=policies)}, 3)
    work = "Replay, 10,000 accounts under 20 rate policies, with dated funding"
    return relative(work, found["all"].seconds, "one policy", found["one"].seconds)


def _against_numpy(returns: pd.DataFrame, most: int) -> Row:
    (book, held), values, n = _book(returns, most), returns.values, returns.shape[1]
    starts = len(returns) - _TERM - _DELAY + 1
    sample = np.linspace(0, starts - 1, _SAMPLE).astype(int)
    replay = partial(pj.replay, book, returns, _TERM, periods_per_year=_TERM, progress=False)
    found = race(
        {
            "popl": lambda: replay()["loss"].values,
            "numpy": lambda: [_by_numpy(book, held, values, start) for start in sample],
        },
        3,
    )
    difference = np.abs(found["popl"].value[sample] - found["numpy"].value).max() / book.debt.sum()
    holding = "all" if most == n else f"1 to {most} of"
    work = f"Replay, 10,000 accounts with {holding} {n} stocks, {starts:,} windows"
    theirs = found["numpy"].seconds * starts / _SAMPLE
    return faster(work, found["popl"].seconds, "NumPy", theirs, difference)


def _path_by_numpy(book: pj.Book, held: np.ndarray, values: np.ndarray, steps: int) -> float:
    """All accounts and days of one path at once, given the assets' values on it."""
    worth = held @ values[: steps + _DELAY + 1].T
    interest = 1 + _RATE * np.arange(worth.shape[1]) / 252
    under = worth[:, : steps + 1] < np.outer(book.debt, interest[: steps + 1] / (1 - _MARGIN))
    called = np.flatnonzero(under.any(axis=1))
    sale = under[called].argmax(axis=1) + _DELAY
    return np.maximum(book.debt[called] * interest[sale] - worth[called, sale], 0).sum()


def _scenario_against_numpy(returns: pd.DataFrame) -> Row:
    """NumPy is given popl's own paths, so its time leaves out drawing them."""
    (book, held), made, first = _book(returns, 20), {"pj": pj, "pd": pd}, []
    exec(_SCENARIO, made)
    stress = partial(pj.stress_book, book, returns, made["scenario"], periods_per_year=252)
    draw = ScenarioPaths.values

    def kept(self: ScenarioPaths, model: object, batch: slice) -> object:
        found = draw(self, model, batch)
        first.extend([np.asarray(found[1])] * (batch.start == 0))
        return found

    with mock.patch.object(ScenarioPaths, "values", kept):
        steps = round(252 * stress(paths=_PATHS, progress=False)["years"].item())
    paths = np.ascontiguousarray(first[0].swapaxes(0, 1)[:, :, : returns.shape[1]])
    found = race(
        {
            "popl": lambda: stress(paths=_PATHS, progress=False)["loss"].values[0],
            "numpy": lambda: [_path_by_numpy(book, held, values, steps) for values in paths],
        },
        3,
    )
    difference = np.abs(found["popl"].value[: len(paths)] - found["numpy"].value).max()
    work = f"A scenario of three years, 10,000 accounts on {_PATHS:,} paths"
    theirs = found["numpy"].seconds * _PATHS / len(paths)
    return faster(work, found["popl"].seconds, "NumPy", theirs, difference / book.debt.sum())


def _daily() -> Path | None:
    return next(Path(os.environ.get("POPL_DATA_DIR", "none")).glob("**/daily/prices.csv"), None)


def daily_returns() -> pd.DataFrame | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.DataWarning)
        return None if (source := _daily()) is None else pj.load_returns(source)


def scenario() -> Iterator[Row]:
    if (returns := daily_returns()) is not None:
        yield _scenario_against_numpy(returns)
    made = "import pandas as pd\n" + _LARGE.format(accounts=10_000, each=20) + _SCENARIO
    seconds, peak = in_new_process(
        made, "pj.stress_book(book, returns, scenario, periods_per_year=252)"
    )
    work = "The same with 20 of 500 assets each, first call"
    yield Row(work, duration(seconds), "", f"peak {peak / 1e9:.2f} GB")


def replay() -> Iterator[Row]:
    if (source := _daily()) is not None:
        returns = daily_returns()
        yield from (_against_numpy(returns, most) for most in (20, returns.shape[1]))
        yield _many_policies(returns, pj.load_rates(source.with_name("rf.csv"), "1/360"))
    timed = "pj.replay(book, returns, periods_per_year=252)"
    (small, _), (large, peak) = (
        in_new_process(_LARGE.format(accounts=count, each=20), timed) for count in (20_000, 100_000)
    )
    work = "Replay, 100,000 accounts with 20 of 500 assets, first call"
    yield Row(work, duration(large), "", f"peak {peak / 1e9:.2f} GB")
    yield relative(work, large, "20,000", small)
