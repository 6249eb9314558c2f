"""The rows for a book of loans."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import popl_jax as pj

from .measure import Row, at_most, duration, faster, in_new_process, race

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
    return at_most(work, found["all"].seconds, "one policy", found["one"].seconds, 5)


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
    return faster(work, found["popl"].seconds, "NumPy", theirs, 20, difference)


def replay() -> Iterator[Row]:
    source = next(Path(os.environ.get("POPL_DATA_DIR", "none")).glob("**/daily/prices.csv"), None)
    if source is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.DataWarning)
            returns = pj.load_returns(source)
        yield from (_against_numpy(returns, most) for most in (20, returns.shape[1]))
        yield _many_policies(returns, pj.load_rates(source.with_name("rf.csv"), "1/360"))
    timed = "pj.replay(book, returns, periods_per_year=252)"
    (small, _), (large, peak) = (
        in_new_process(_LARGE.format(accounts=count, each=20), timed) for count in (20_000, 100_000)
    )
    work = "Replay, 100,000 accounts with 20 of 500 assets, first call"
    yield Row(work, duration(large), "", f"peak {peak / 1e9:.2f} GB", "≤ 2 GB", peak <= 2e9)
    yield at_most(work, large, "20,000", small, 6)
