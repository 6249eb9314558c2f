"""The time to the first answer of each command and function, in a new process with no cache."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

from .measure import Row, duration, in_new_process, once

_YEAR = "made-up-prices --horizon 1y"
_LOAN = f"{_YEAR} --alpha 0.3 --rate 3%/y --limit 1"
_COMMANDS = {
    "market": _YEAR,
    "solve": _LOAN,
    "sweep": f"{_YEAR} --rate 0:0.06:25 --limit 1",
    "markowitz": f"{_YEAR} --target 8%",
    "roy": f"{_YEAR} --target 0",
    "mean-variance": f"{_YEAR} --risk-aversion 0.5",
    "mean-cvar": f"{_YEAR} --target 12%",
    "rate": f"{_YEAR} --funding-rate 2%/y",
    "limit": "made-up-prices",
    "stress": _YEAR,
    "backtest": _YEAR,
    "plan": f"{_LOAN} --periods 3 --cost 0.1%",
    "simulate": _LOAN,
    "book": "made-up-book made-up-daily",
    "advise": "made-up-prices --rate 2%/y --capital 50,000",
    "report": f"{_YEAR} --funding-rate 4%/y -o card.html",
}
_READY = """
import warnings; warnings.simplefilter("ignore")
import jax; jax.devices()
returns = pj.load_returns("made-up-prices"); market = pj.Market.from_returns(returns, horizon="1y")
"""
_FUNCTIONS = {
    "solve": "market, 0.3, 0.03, 1",
    "sweep": "market, np.linspace(0.01, 0.49, 49), [0.01, 0.03], 1",
    "markowitz": "market, 0.08",
    "roy": "market, 0",
    "mean_variance": "market, 0.5",
    "mean_cvar": "pj.Market.from_scenarios(returns, horizon='1y'), 0.05, 0.12",
    "decide_rate": "market, [0.1, 0.3], funding_rate=0.02",
    "post_rate": "market, [0.1, 0.3]",
    "calibrate": "returns, [0.1, 0.3], '1y'",
    "lending_value": "returns",
    "stress": "market, {'flat': 0.03}, pj.Scenarios.estimation_error(market), 0.3",
    "breaking_point": "market, 0.3, 0.01",
    "backtest": "returns, 0.3, '5y', horizon='1y'",
    "plan": "[market] * 3, 0.3, 0.03, 1, cost=0.001",
    "simulate": "market, 0.3, 0.03, 1",
    "replay": "pj.load_book('made-up-book'), 'made-up-daily'",
    "learn": "lambda p, x: (p * x, market.cov / 52), np.zeros(len(market)), returns.shift()[1:], "
    "returns[1:], 0.1, epochs=3",
    "advise": "returns, 0.02, 50_000",
    "report": "returns, horizon='1y', funding_rate=0.04",
}


def first_answers() -> Iterator[Row]:
    for name, options in _COMMANDS.items():
        with TemporaryDirectory() as folder:
            line = [sys.executable, "-m", "popl_jax", name, *options.split()]
            env = os.environ | {"POPL_CACHE_DIR": folder}
            run = partial(subprocess.run, line, env=env, cwd=folder, capture_output=True)
            seconds, done = once(run)
        assert done.returncode == 0, done.stderr.decode()
        yield Row(f"`popl {name}`", duration(seconds))
    for name, arguments in _FUNCTIONS.items():
        yield Row(f"`{name}`", duration(in_new_process(_READY, f"pj.{name}({arguments})")[0]))
