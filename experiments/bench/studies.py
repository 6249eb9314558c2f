"""The rows for a study: one backtest over many settings."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

import popl_jax as pj
from popl_jax._market.estimators import Estimator

from .books import daily_returns
from .measure import Row, faster, race, relative

_WINDOWS, _ESTIMATORS, _CAPS = [250, 750, 1250], ["sample", "shrunk"], [0.05, 0.1, 0.2]
_ALPHA, _MONTH, _SAMPLE = np.linspace(0.05, 0.45, 9), 21, 120


def _by_skfolio(returns: pd.DataFrame, cell: dict[str, int]) -> np.ndarray:
    """One mix. skfolio is given popl's own estimator, so that both solve the same problem."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction
    from skfolio.prior import EmpiricalPrior, ReturnDistribution

    class Prior(EmpiricalPrior):
        def fit(self, X: pd.DataFrame, y: None = None, **_: object) -> "Prior":
            mean, cov = Estimator.of(_ESTIMATORS[cell["estimator"]], None)(np.asarray(X))
            self.return_distribution_ = ReturnDistribution(
                _MONTH * mean, _MONTH * cov, np.asarray(X)
            )
            return self

    end = max(_WINDOWS) + _MONTH * cell["period"]
    model = MeanRisk(
        objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
        risk_measure=RiskMeasure.STANDARD_DEVIATION,
        risk_aversion=-norm.ppf(_ALPHA[cell["alpha"]]),
        max_weights=_CAPS[cell["constraints"]],
        prior_estimator=Prior(),
    )
    return model.fit(returns.iloc[end - _WINDOWS[cell["window"]] : end]).weights_


def study() -> Iterator[Row]:
    """skfolio solves a random sample of the mixes, and its time is scaled up to all of them."""
    if (returns := daily_returns()) is None:
        return
    caps = [pj.Constraints(max_share=cap) for cap in _CAPS]
    run = partial(
        pj.backtest,
        returns,
        _ALPHA,
        limit=0,
        horizon=_MONTH,
        estimator=_ESTIMATORS,
        constraints=caps,
        progress=False,
    )
    found = race({"study": lambda: run(window=_WINDOWS, weights=True)["weights"]}, 3)["study"]
    sizes, draw = dict(found.value.isel(asset=0).sizes), np.random.default_rng(0)
    cells = [{dim: int(draw.integers(size)) for dim, size in sizes.items()} for _ in range(_SAMPLE)]
    _by_skfolio(returns, cells[0])
    start = time.perf_counter()
    mixes = [_by_skfolio(returns, cell) for cell in cells]
    count = int(np.prod([*sizes.values()]))
    theirs = (time.perf_counter() - start) * count / _SAMPLE
    difference = max(
        np.abs(found.value[cell] - mix).max().item() for cell, mix in zip(cells, mixes, strict=True)
    )
    work = f"A study of 3 windows × 2 estimators × 3 caps × 9 α, {count:,} mixes of 74 stocks"
    yield faster(work, found.seconds, "skfolio", theirs, difference)
    start = time.perf_counter()
    run(window=np.linspace(250, 1250, 30).astype(int))
    yield relative("The same with 30 windows", time.perf_counter() - start, "3", found.seconds)
