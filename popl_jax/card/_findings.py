"""Everything that the card says."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _reading, policies
from .._base import InputError, checks
from .._base.period import is_nearly_whole
from .._running import checked_rules
from ..calibration import LEAST_ROWS, calibrate
from ..constraints import Constraints
from ..lending import (
    Scenarios,
    backtest,
    delay_in_steps,
    estimates_from_rows,
    lending_value,
    simulate,
    stress,
    summarize,
)
from ..market import Market, as_market, period_of
from ..rates import RateDecision, decide_rate

TAIL_DF, PATHS = 5, 20_000
_MOST_PERIODS, _FEWEST_STEPS = 250, 5
_SCENARIOS, _SEARCHED_SCENARIOS = 1000, 100


@dataclass(frozen=True, kw_only=True)
class Terms:
    alpha: Any
    funding_rate: float
    limit: float
    share: float
    maintenance: float
    delay: int | str
    slippage: float
    constraints: Constraints | None
    seed: int


@dataclass
class Findings:
    terms: Terms
    market: Market
    read: str
    shrunk: bool
    decision: RateDecision
    lending_limit: np.ndarray | None = None
    walk: xr.Dataset | None = None
    stressed: pd.DataFrame | None = None
    scenarios: Scenarios | None = None
    life: xr.Dataset | None = None
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def featured(self) -> int:
        """The most careful borrower whom the loan suits; if there is none, the boldest."""
        viable = self.decision.viable
        return int(viable.argmax()) if viable.any() else viable.size - 1


def _walk_forward(found: Findings, returns: pd.DataFrame) -> None:
    rows, window = round(found.market.horizon), max(len(returns) // 3, LEAST_ROWS)
    if not is_nearly_whole(found.market.horizon):
        found.left_out["walk"] = "the loan's term is no whole number of the history's rows"
    elif len(returns) < window + 2 * rows:
        found.left_out["walk"] = f"it needs {window + 2 * rows:,} returns or more"
    else:
        found.walk = backtest(
            _reading.sealed(returns.iloc[-(window + _MOST_PERIODS * rows) :]),
            found.decision.alpha,
            window,
            limit=0,
            horizon=rows,
            calibrate=True,
            constraints=found.terms.constraints,
            shrinkage=found.shrunk,
        )


def _stress(found: Findings) -> None:
    terms, market, i = found.terms, found.market, found.featured
    named: dict[str, Any] = (
        {"This card": found.decision.rate[i]} if found.decision.viable[i] else {}
    )
    named |= {
        "Half the model's ceiling": policies.ShareOfCeiling(0.5),
        "Taken in 95% of scenarios": policies.Robust(0.95),
        "Most profit": policies.MaxProfit(),
    }
    rules = checked_rules(terms.constraints, market.names)
    count = _SEARCHED_SCENARIOS if rules is not None and rules.needs_search else _SCENARIOS
    found.scenarios = scenarios = estimates_from_rows(market, count=count, seed=terms.seed)
    borrower = found.decision.alpha[i], terms.limit, terms.funding_rate
    result = stress(
        market, named, scenarios, *borrower, tail_df=TAIL_DF, constraints=terms.constraints
    )
    found.stressed = summarize(result)


def _margin_calls(found: Findings, returns: pd.DataFrame | None) -> None:
    terms, decision, i = found.terms, found.decision, found.featured
    if not decision.viable[i]:
        found.left_out["calls"] = "no loan is made"
        return
    from_history = returns is not None and found.market.horizon >= _FEWEST_STEPS
    moves: dict[str, Any] = {"history": returns} if from_history else {"tail_df": TAIL_DF}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*` marks them")  # the card's table marks them itself
        found.life = simulate(
            found.market,
            decision.alpha[i],
            decision.rate[i],
            terms.limit * np.array([0.5, 1, 1.5, 2, 2.5]),
            terms.maintenance,
            paths=PATHS,
            seed=terms.seed,
            delay=terms.delay,
            slippage=terms.slippage,
            funding_rate=terms.funding_rate,
            constraints=terms.constraints,
            always_borrow=True,  # the card's borrower goes by the calibrated ceiling
            **moves,
        )


def examine(source: Market | pd.DataFrame, horizon: Any, shrinkage: Any, terms: Terms) -> Findings:
    alpha = np.unique(checks.axis("alpha", checks.risk_levels(terms.alpha)))
    checks.positive("limit", terms.limit)
    checks.seed(terms.seed)
    delay_in_steps(terms.delay, period_of(source).per_year)
    checks.scalar("funding_rate", terms.funding_rate)
    for name in ("share", "maintenance", "slippage"):
        if checks.scalar(name, checks.within_unit(name, getattr(terms, name))) == 1:
            raise InputError(f"{name} must be under 1.")
    left_out = {}
    returns = None if isinstance(source, Market) else source
    offer: dict[str, Any] = {x: getattr(terms, x) for x in ("share", "limit", "funding_rate")}
    if returns is None or len(returns) < LEAST_ROWS:
        why = f"it needs a history of {LEAST_ROWS} returns or more"
        left_out, returns = dict.fromkeys(("calibration", "walk"), why), None
        market = as_market(source, horizon, shrinkage)
        decision = decide_rate(
            market, alpha, tail_df=TAIL_DF, constraints=terms.constraints, **offer
        )
    else:
        calibration = calibrate(
            returns, alpha, horizon, shrinkage=shrinkage, constraints=terms.constraints
        )
        market = calibration.market
        decision = decide_rate(calibration, tail_df=TAIL_DF, **offer)
    stated = f"the means and covariance of {len(market):,} assets"
    read = stated if isinstance(source, Market) else _reading.describe(source)
    found = Findings(terms, market, read, bool(shrinkage), decision, left_out=left_out)
    if market.periods_per_year is not None:
        found.lending_limit = lending_value(source, decision.weights).limit
    if returns is not None:
        _walk_forward(found, returns)
    _stress(found)
    _margin_calls(found, returns)
    return found
