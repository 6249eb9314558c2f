"""Are lending values safe? Walk forward through public histories, beside a flat rule.

    python experiments/limits.py [FILE ...] [--accounts 200] [--seed 0] [--jump 0]

From the third year on, each month, accounts of 1 to 20 random assets borrow their whole lending
value, as judged by all earlier rows, and hold for a year. A call is sold 5 days later, less 1%. The
flat rule lends every account the same, and as much on average.

By default it reads, from under POPL_DATA_DIR, daily/prices.csv of cvxgrp/markowitz-reference
and the weekly histories of Bruni, Cesarone, Scozzari and Tardella (2016,
doi:10.1016/j.dib.2016.06.031), and failures/prices.csv of TommasoBelluzzo/SystemicRisk. Nobody
borrows against a firm that has already failed. Rows with no dates are taken for weeks.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np

import popl_jax as pj
from popl_jax._io import History
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.margin.settlement import delay_in_steps
from popl_jax.core._margin import Margin, held_through

FILES = (
    "daily/prices.csv",
    "DowJones.csv",
    "FF49Industries.csv",
    "FTSE100.csv",
    "NASDAQ100.csv",
    "failures/prices.csv",
)
INDICES = ("SP500",)
CONFIDENCES, EROSION, SLIPPAGE, FIRST_YEARS = (0.99, 0.999), 0.5, 0.01, 3


def random_accounts(count: int, n: int, seed: int) -> np.ndarray:
    rng, mixes = np.random.default_rng(seed), np.zeros((count, n))
    for mix in mixes:
        held = rng.choice(n, rng.integers(1, min(n, 20) + 1), replace=False)
        mix[held] = rng.dirichlet(np.ones(held.size))
    return mixes


def losses(value: np.ndarray, year: int, lent: np.ndarray, delay: int) -> np.ndarray:
    """For each unit of collateral."""
    margin = Margin((1 - lent) * (1 - EROSION) * (lent > 0), delay, SLIPPAGE)
    equity = held_through(value, year, lent / (1 - lent), 0.0, margin).equity
    return np.maximum(-equity, 0) * (1 - lent)


def walk(history: History, per_year: float, drawn: np.ndarray, jump: float) -> dict[str, float]:
    returns = history.filled_frame().to_numpy()
    year, delay = round(per_year), delay_in_steps("5d", per_year)
    ten_days, month = delay_in_steps("10d", per_year), max(round(per_year / 12), 1)
    starts = range(FIRST_YEARS * year, len(returns) - year - delay + 1, month)
    paths, lent, breaches = [], [], []
    for start in starts:
        past = history.part(slice(start))
        mixes = np.where((drawn @ ~past.delisted > 0)[:, None], drawn, 1) * ~past.delisted
        mixes /= mixes.sum(axis=1, keepdims=True)
        growth = np.cumprod(1 + returns[start : start + year + delay], axis=0)
        paths.append(np.vstack([np.ones(len(mixes)), growth @ mixes.T]))
        values = [pj.lending_value(past, mixes, confidence=x, jump=jump) for x in CONFIDENCES]
        lent.append(values[-1].lending_value)
        # Every ten days that begin within the month, which the haircut of its first row must cover.
        falls = 1 - paths[-1][ten_days : month + ten_days] / paths[-1][:month].clip(1e-300)
        breaches.append([np.mean(falls > value.haircut) for value in values])
    flat = np.full(len(mixes), mean := np.mean(lent))
    ours = np.array([losses(x, year, y, delay).mean() for x, y in zip(paths, lent, strict=True)])
    theirs = np.array([losses(x, year, flat, delay).mean() for x in paths])
    at_99, at_999 = np.mean(breaches, axis=0)
    return {
        "years": len(starts) * month / per_year,
        "99": at_99,
        "99.9": at_999,
        "lent": mean,
        "loss": ours.mean() / mean,
        "worst": (ours / np.maximum(np.mean(lent, axis=1), 1e-300)).max(),
        "flat loss": theirs.mean() / mean,
        "flat worst": theirs.max() / mean,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--accounts", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jump", type=float, default=0.0)
    given = parser.parse_args()
    folder = os.environ.get("POPL_DATA_DIR")
    files = given.files or [f for name in FILES if folder for f in Path(folder).glob(f"**/{name}")]
    if not files:
        parser.error("name some histories, or set POPL_DATA_DIR to a folder that holds them")
    warnings.simplefilter("ignore", pj.DataWarning)  # the first years are short, on purpose
    print(
        "| History | Years | Breaches at 99% | At 99.9% | Lends | Mean loss | Worst year "
        "| Flat rule: mean | Worst year |\n" + "|---" * 9 + "|"
    )
    for file in files:
        returns = pj.load_returns(file, keep_gaps=True)
        returns = returns.drop(columns=[*INDICES], errors="ignore")
        per_year = returns.attrs["periods_per_year"] = returns.attrs["periods_per_year"] or 52
        if len(returns) < (FIRST_YEARS + 1.2) * per_year:
            parser.error(f"{file} is too short: it needs {FIRST_YEARS + 1.2} years")
        mixes = random_accounts(given.accounts, returns.shape[1], given.seed)
        x = walk(history_with_gaps(returns), per_year, mixes, given.jump)
        lost = (f"{1e4 * x[name]:.3f} bp" for name in ("loss", "worst", "flat loss", "flat worst"))
        shares = f"{x['99']:.3%} | {x['99.9']:.3%} | {x['lent']:.1%}"
        print(f"| {file.stem} | {x['years']:.0f} | {shares} | {' | '.join(lost)} |")


if __name__ == "__main__":
    main()
