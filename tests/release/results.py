"""One of every other kind of object that a user can pickle, as far as a release has that kind.

It imports nothing of the tests, so that it also runs on an old release's code:

    PYTHONPATH=OLD_CHECKOUT python tests/release/results.py FOLDER
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import popl_jax as pj

HISTORY = (np.arange(120).reshape(40, 3) ** 2 % 17 - 7) / 128


def makers():
    market, made, policy = pj.load("port0"), pj.Scenarios, pj.policies
    return {
        "solution": lambda: pj.solve(market, 0.3, 0.01, 2, max_weight=0.9),
        "constraints": lambda: pj.Constraints(max_share=0.5),
        "ruled": lambda: pj.solve(market, 0.3, constraints=pj.Constraints(max_share=0.5)),
        "core solution": lambda: pj.core.solve(market.mean, market.cov, 0.3)._make(range(7)),
        "model": lambda: pj.markowitz(market, 0.06),
        "decision": lambda: pj.decide_rate(market, 0.3),
        "posted rate": lambda: pj.post_rate(market, [0.2, 0.3]),
        "breaking point": lambda: pj.breaking_point(market, 0.3, 0.02),
        "orders": lambda: pj.solve(market, 0.3).orders(1000, 10),
        "plan": lambda: pj.plan([market] * 2, 0.3, cost=0.01),
        "trades": lambda: pj.plan(market, 0.3, holdings={"asset1": 1}).orders(1000, 10),
        "calibration": lambda: pj.calibrate(HISTORY, 0.3),
        "lending value": lambda: pj.lending_value(HISTORY, periods_per_year=12),
        "holdings": lambda: pj.Holdings({"A": 1.0}),
        "margins": lambda: pj.Margins(0.3, 0.5),
        "advice": lambda: pj.advise("made-up-prices", "5%/y", 10_000),
        "explicit": lambda: made([market.mean], market.cov),
        "shock grid": lambda: made.shocks(market, [0, -0.01]),
        "random shocks": lambda: made.shocks(market, [0, -0.01], count=2),
        "estimation error": lambda: made.estimation_error(market, 30, 2),
        "bootstrap": lambda: made.bootstrap(HISTORY, 2, shrinkage=True),
        "rolling": lambda: made.rolling(HISTORY, 20, 10),
        "fixed": lambda: policy.Fixed(0.01),
        "share": lambda: policy.ShareOfCeiling(0.4),
        "table": lambda: policy.Table({0.3: 0.02}),
        "robust": lambda: policy.Robust(0.8),
        "max profit": lambda: policy.MaxProfit(),
        "secured": lambda: policy.Secured(policy.Posted(0.4)),
        "error": lambda: pj.InputError("bad"),
        "warning": lambda: pj.DataWarning("odd"),
        "function": lambda: pj.backtest,
    }


def write(folder):
    """Each object is pickled apart, beside the means of its first scenario if it has any."""
    found = {}
    for name, make in makers().items():
        try:
            value = make()
        except (AttributeError, TypeError):  # a later release's
            continue
        first = value[0].mean.tolist() if isinstance(value, pj.Scenarios) else None
        found[name] = pickle.dumps(value), first
    with (folder / "results.pickle").open("xb") as file:  # a release is recorded once
        pickle.dump(found, file)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
