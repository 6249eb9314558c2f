"""The paper's rule beside one posted rate and a lending limit, with real funding rates.

    python experiments/lending.py [PRICES RATES UNIT]

By default it reads prices.csv and rf.csv of cvxgrp/markowitz-reference from under POPL_DATA_DIR.
Nine kinds of borrower, from α = 0.05 to 0.45, each hold for a year what the last five suggested.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import popl_jax as pj
from popl_jax.policies import Posted, Secured, ShareOfCeiling

ALPHA, LIMIT = np.linspace(0.05, 0.45, 9), 2
COLUMNS = {
    "loan": "Loan",
    "rate": "Rate",
    "lender_profit": "Lender's profit",
    "worst_lender_profit": "Worst year",
    "worst_loss": "Worst loss",
    "call_rate": "Called",
    "growth": "Borrowers' growth",
    "worst_borrower_return": "Worst year",
}


def cheapest_row(market: pj.Market, alpha: np.ndarray) -> float:
    return np.fmin.reduce(pj.decide_rate(market, alpha).rate)


POLICIES = {
    "Half the ceiling, if α were known": ShareOfCeiling(0.5),
    "The same, as all claim the cheapest": cheapest_row,
    "Posted rate": Posted(0.5),
    "Posted rate, lending limit": Secured(Posted(0.5)),
}


def main() -> None:
    folder = os.environ.get("POPL_DATA_DIR")
    found = list(Path(folder).glob("**/rf.csv")) if folder else []
    if len(sys.argv) != 4 and (sys.argv[1:] or not found):
        raise SystemExit(__doc__)
    prices, rates, unit = sys.argv[1:] or (found[0].with_name("prices.csv"), found[0], "1/360")
    warnings.simplefilter("ignore", pj.DataWarning)  # the first history is short, on purpose
    returns, funding = pj.load_returns(prices), pj.load_rates(rates, unit)
    print(
        f"| Calls | Rule | {' | '.join(COLUMNS.values())} |\n" + "|---" * (len(COLUMNS) + 2) + "|"
    )
    for calls, maintenance in (("None", None), ("At 25%", 0.25)):
        sale = {"maintenance": maintenance, "delay": "5d", "slippage": 0.01}
        walk = pj.backtest(returns, ALPHA, "5y", POLICIES, LIMIT, funding, horizon="1y", **sale)
        for rule, row in pj.summarize(walk).iterrows():
            cells = (f"{row[x]:.2f}" if x == "loan" else f"{row[x]:.1%}" for x in COLUMNS)
            print(f"| {calls} | {rule} | {' | '.join(cells)} |")
    worst = walk["mix_return"].mean("alpha").min()
    print(f"\n{walk.sizes['period']} years. With no loan, growth was {row['no_loan_growth']:.1%}")
    print(f"and the worst year {worst:.1%}. Money cost {walk.attrs['funding_rate']:.1%} a year.")


if __name__ == "__main__":
    main()
