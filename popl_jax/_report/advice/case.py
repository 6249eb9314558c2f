"""The decision, and every figure that the advice rests on. Amounts are of own capital."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._engine import Problem
from popl_jax._io.history.gaps import History
from popl_jax._lending.limits.haircuts import CRASH, ENOUGH_YEARS, HaircutRule, average_worst_year
from popl_jax._lending.limits.lending_value import warn_of_no_lending_value
from popl_jax._market import factors
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import data_of
from popl_jax._market.normal import risk_multiple
from popl_jax._portfolio.calibration.calibrate import Calibration, calibrate
from popl_jax._portfolio.plan import plan
from popl_jax._portfolio.trades import Trades, trades_for
from popl_jax._util import Floats

from .past import CallHistory, Past, WorstTerm

_EROSION = 0.5  # of the first margin, that may go before the broker's call


@dataclass(frozen=True, kw_only=True)
class Request:
    returns: pd.DataFrame  # the rows in which all assets are listed, to choose by
    history: History  # every row, to see what went wrong
    rate: float
    capital: float
    today: Floats  # in money
    prices: dict[str, float]
    alpha: float
    horizon: float | str
    limit: float
    constraints: Constraints
    costs: Floats
    maintenance: float
    estimator: Estimator
    fractional: bool
    trust_history: bool


class MixRisk(NamedTuple):
    """Of one mix, with no loan."""

    ceiling: float
    expected: float
    worst: WorstTerm


@dataclass(frozen=True, kw_only=True)
class Case:
    request: Request
    calibration: Calibration
    trades: Trades
    risk: MixRisk
    break_even: float  # the rate under which the loan pays
    allowed: float  # the largest loan that the limits allow
    lending_limit: float
    borrows: bool
    calls: CallHistory | None  # with the loan that is advised, or else with the one allowed
    today_worst: WorstTerm | None
    today_calls: CallHistory | None
    years: float
    average_worst: float  # the worst year of equal shares
    converged: bool

    @property
    def is_calm(self) -> bool:
        return self.average_worst > -CRASH

    @property
    def is_short(self) -> bool:
        return self.years < ENOUGH_YEARS

    @property
    def loan(self) -> float:
        """That is advised; or, to compare with, the one that is allowed."""
        return self.trades.loan / self.request.capital if self.borrows else self.allowed


def _lending_limit(request: Request, mix: Floats) -> float:
    """The mix's `lending_value` limit. The advice itself speaks of a short history."""
    history, held = request.history, np.flatnonzero(mix)
    warn_of_no_lending_value(history, held)
    returns, worthless = history.filled(held).returns, history.has_no_lending_value[held]
    assert history.per_year is not None
    shares = mix[None, held] / np.abs(mix).sum()
    return float(HaircutRule().of_mixes(returns, shares, history.per_year, worthless)["limit"][0])


def _target(request: Request, calibration: Calibration, loan: float) -> tuple[Floats, bool]:
    """The best mix for that loan, which from today's holdings leaves alone what is not worth its
    cost; and whether it is certified."""
    if not request.today.any():
        return calibration.weights, True
    start = request.today / (request.capital * (1 + loan))
    market, rules = calibration.market, request.constraints
    found = plan(market, request.alpha, holdings=start, cost=request.costs, constraints=rules)
    return found.weights[0], bool(found.converged)


def _risk(calibration: Calibration, past: Past, mix: Floats) -> MixRisk:
    """The calibration is of its own mix, so another is judged by how the model sees it differ."""
    market, both = calibration.market, np.stack([mix, calibration.weights])
    mean, sigma = (
        both @ market.mean,
        np.sqrt(np.maximum(factors.variances(data_of(market).risk, both), 0)),
    )
    gamma = mean - risk_multiple(calibration.alpha.ravel())[0] * sigma
    ceiling = float(calibration.ceiling + min(gamma[0] - gamma[1], 0))
    return MixRisk(ceiling, float(calibration.expected_return + mean[0] - mean[1]), past.worst(mix))


def examine(request: Request) -> Case:
    """Decide on the loan and the trades, and try both on the history."""
    returns, capital, names = request.returns, request.capital, list(request.returns.columns)
    rules: dict[str, Any] = {"estimator": request.estimator, "constraints": request.constraints}
    calibration = calibrate(returns, request.alpha, request.horizon, **rules)
    market, per_year = calibration.market, returns.attrs["periods_per_year"]
    past = Past(request.history.filled_frame(), min(max(round(market.horizon), 1), len(returns)))
    years, average_worst = len(returns) / per_year, average_worst_year(returns.to_numpy(), per_year)

    by_broker = max((1 - _EROSION) / max(request.maintenance, 1e-9) - 1, 0)
    lending_limit = _lending_limit(request, calibration.weights)
    allowed = min(request.limit, by_broker, lending_limit)
    mix, converged = _target(request, calibration, allowed)
    if request.today.any():  # else the mix is the calibration's own
        lending_limit = min(lending_limit, _lending_limit(request, mix))
        allowed = min(allowed, lending_limit)
    break_even = _risk(calibration, past, mix).ceiling - 2 * float(request.costs @ mix)
    is_blind = average_worst > -CRASH and years < ENOUGH_YEARS and not request.trust_history
    borrows = bool(
        allowed > 0
        and break_even > request.rate
        and not is_blind
        and not data_of(market).implausible_assets()
    )
    if allowed and not borrows:
        mix, converged = _target(request, calibration, 0.0)

    wanted = capital * (1 + allowed * borrows) * mix
    terms = names, capital, request.costs, request.prices, request.fractional
    trades = trades_for(request.today, wanted, *terms, Problem.of(market, request.constraints))
    held = np.array([trades.holdings.get(name, 0.0) for name in names])
    mix = held / held.sum() if held.any() else mix
    invested = request.today.sum()
    today_mix, today_loan = request.today / (invested or 1), invested / capital - 1
    margin = request.rate, request.maintenance
    case = Case(
        request=request,
        calibration=calibration,
        trades=trades,
        risk=_risk(calibration, past, mix),
        break_even=break_even,
        allowed=allowed,
        lending_limit=lending_limit,
        borrows=borrows and trades.loan > 0,
        calls=None,
        today_worst=past.worst(today_mix) if invested else None,
        today_calls=past.calls(today_mix, today_loan, *margin) if today_loan > 1e-9 else None,
        years=years,
        average_worst=average_worst,
        converged=converged and bool(calibration.converged),
    )
    return replace(case, calls=past.calls(mix, case.loan, *margin)) if case.loan else case
