"""Why long-short accounts get high lending values, and what that costs.

    python experiments/long_short.py [FILE]

1,000 accounts of 2 to 20 random assets, with a share of each sold short, draw their whole lending
value and are replayed through every year of the history. A call is sold 5 days later. By default it
reads daily/prices.csv of cvxgrp/markowitz-reference, from under POPL_DATA_DIR.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import popl_jax as pj

ACCOUNTS = 1000
RULES = {"The default": {}, '`minimum="us"`': {"minimum": "us"}, "`jump=1`": {"jump": 1.0}}


def random_book(names: pd.Index, short: float) -> pj.Book:
    """Each account's long and short positions add up to 1."""
    rng, held = np.random.default_rng(0), np.zeros((ACCOUNTS, len(names)))
    for row in held:
        chosen = rng.choice(len(names), rng.integers(2, min(len(names), 20) + 1), replace=False)
        sides = np.array_split(chosen, 2) if short else [chosen]
        for side, total in zip(sides, (1 - short, -short), strict=False):
            row[side] = total * rng.dirichlet(np.ones(side.size))
    return pj.Book(pd.DataFrame(held, columns=names), 0.0)


def main() -> None:
    found = Path(os.environ.get("POPL_DATA_DIR", "none")).glob("**/daily/prices.csv")
    if (file := next(iter(sys.argv[1:] or found), None)) is None:
        sys.exit("Name a history, or set POPL_DATA_DIR to a folder that holds daily/prices.csv.")
    warnings.simplefilter("ignore", pj.DataWarning)
    returns = pj.load_returns(file)
    print("| Short | Rule | Lending value | Margin | Called in a year | Mean loss | Worst year |")
    print("|---" * 7 + "|")
    for short in (0, 0.25, 0.5):
        book = random_book(returns.columns, short)
        for name, options in RULES.items():
            value = pj.lending_value(returns, book, **options)
            rules = {"own": "lending-values"}
            past = pj.replay(book, returns, rules=rules, fully_drawn=True, **options)
            terms = value.lending_value, value.maintenance.clip(max=1), past["call_probability"]
            shares = " | ".join(f"{float(x.mean()):.0%}" for x in terms)
            mean, worst = (
                1e4 * float(x) / ACCOUNTS for x in (past["loss"].mean(), past["loss"].max())
            )
            print(f"| {short:.0%} | {name} | {shares} | {mean:.3f} bp | {worst:.2f} bp |")


if __name__ == "__main__":
    main()
