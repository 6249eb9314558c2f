"""The decision, and every figure that the advice rests on. Amounts are of own capital.

Long holdings that are set aside are taken to move as the traded ones do.
"""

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
from popl_jax._portfolio.rounding import in_money
from popl_jax._portfolio.trades import Rounded, Trades, rounded, trades_between
from popl_jax._util import Floats

from .past import CallHistory, Past, WorstTerm, short_calls

_EROSION = 0.5  # of the first margin, that may go before the broker's call
_SMALL_TRADES = 0.01  # of the capital: so little is left alone, since rounding alone makes as much
_SMALL_EXCESS = 0.002  # of the capital, by which a loan or a holding may pass its limit
_MOST_ROUNDS = 6
_LARGEST_START = 10  # times the budget: beyond it, nearly everything is sold in any case


@dataclass(frozen=True, kw_only=True)
class Request:
    returns: pd.DataFrame  # the rows in which all assets are listed, to choose by
    history: History  # every row, to see what went wrong
    rate: float
    capital: float
    today: Floats  # in money
    aside_long: float  # holdings that are not traded, in money
    aside_short: float
    prices: Floats  # NaN where none is known
    alpha: float
    horizon: float | str
    limit: float
    constraints: Constraints
    costs: Floats
    maintenance: float
    estimator: Estimator
    fractional: bool
    trust_history: bool
    minimum_equity: float  # under which the broker does not lend

    @property
    def broker_limit(self) -> float:
        """The loan, of own capital, that starts at twice the broker's maintenance margin."""
        return max((1 - _EROSION) / max(self.maintenance, 1e-9) - 1, 0)

    @property
    def loan_today(self) -> float:
        """Today's loan as a multiple of own capital.

        The proceeds of a short sale do not repay it.
        """
        owed = (self.today.sum() + self.aside_long) / self.capital - 1
        return float(owed) if owed > 1e-9 else 0.0


class MixRisk(NamedTuple):
    """The risk of one mix, with no loan."""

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
    invested: float  # of own capital, with no loan: 1, unless a short position prevents that
    no_loan_calls: CallHistory | None  # which only a short position can bring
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
        """The loan after the advised trades; or if there is none, the largest allowed, for
        comparison.
        """
        return self.trades.loan / self.request.capital or self.allowed


def _lending_limit(request: Request, mix: Floats) -> float:
    """The mix's `lending_value` limit. The advice itself speaks of a short history."""
    history, held = request.history, np.flatnonzero(mix)
    warn_of_no_lending_value(history, held)
    returns, worthless = history.filled(held).returns, history.has_no_lending_value[held]
    assert history.per_year is not None
    shares = mix[None, held] / np.abs(mix).sum()
    return float(HaircutRule().of_mixes(returns, shares, history.per_year, worthless)["limit"][0])


def _budget(request: Request, loan: float) -> float:
    """The money for the traded assets, with a loan of this share of own capital."""
    long = request.capital * (1 + loan)
    if request.aside_short:  # it uses margin, so long holdings grow only as far as that allows
        most = request.capital * (1 + request.broker_limit) - request.aside_short
        long = min(long, max(most, request.today.sum() + request.aside_long))
    return max(long - request.aside_long, 0.0)


def _target(request: Request, calibration: Calibration, loan: float) -> tuple[Floats, bool]:
    """The best mix for that loan, which from today's holdings leaves alone what is not worth its
    cost; and whether it is certified."""
    if not request.today.any() or (budget := _budget(request, loan)) == 0:
        return calibration.weights, True
    start = request.today / budget
    start *= min(_LARGEST_START / start.sum(), 1)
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


class _Decision(NamedTuple):
    borrows: bool
    allowed: float
    lending_limit: float
    break_even: float
    mix: Floats
    converged: bool


def _decide(request: Request, calibration: Calibration, past: Past, may_borrow: bool) -> _Decision:
    """Whether to borrow and how much, and the mix to hold."""

    def allowed_by(lending_limit: float) -> float:
        if request.capital < request.minimum_equity:
            return 0.0
        # A short position uses up margin, as a loan does.
        most = (
            min(request.limit, request.broker_limit, lending_limit)
            - request.aside_short / request.capital
        )
        return max(most, 0.0)

    lending_limit = _lending_limit(request, calibration.weights)
    mix, converged = _target(request, calibration, allowed_by(lending_limit))
    if request.today.any():  # else the mix is the calibration's own
        lending_limit = min(lending_limit, _lending_limit(request, mix))
    allowed = allowed_by(lending_limit)
    break_even = _risk(calibration, past, mix).ceiling - 2 * float(request.costs @ mix)
    borrows = bool(may_borrow and allowed > 0 and break_even > request.rate)
    if allowed and not borrows:
        mix, converged = _target(request, calibration, 0.0)
    return _Decision(borrows, allowed, lending_limit, break_even, mix, converged)


def _is_near_enough(request: Request, target: Rounded, budget: float, problem: Problem) -> bool:
    """Whether today's holdings differ from the target by no more than rounding."""
    today, excess = request.today, _SMALL_EXCESS * request.capital
    if not today.any() or np.abs(target.after - today).sum() > _SMALL_TRADES * request.capital:
        return False
    bounds = in_money(problem.rules, None, np.arange(today.size), request.capital, today, budget)
    keeps_rules = bounds is None or bounds.missed(today).max() <= target.missed + 5 * excess
    has_loan = budget + request.aside_long > request.capital * (1 + 1e-9)
    return keeps_rules and today.sum() <= budget + (excess if has_loan else 1e-9 * budget)


def _settle(
    request: Request, calibration: Calibration, past: Past, may_borrow: bool
) -> tuple[_Decision, Rounded]:
    """The holdings from which the same request would advise no further trade.

    Whole shares leave cash over and move the mix, so it decides again from its own result.
    """
    problem, now = Problem.of(calibration.market, request.constraints), request
    prices = None if request.fractional else request.prices
    reached = Rounded(request.today, request.today, 0.0)
    first = decision = _decide(request, calibration, past, may_borrow)
    for _ in range(_MOST_ROUNDS):
        if now is not request:
            decision = _decide(now, calibration, past, may_borrow)
        budget = _budget(now, decision.allowed * decision.borrows)
        target = rounded(now.today, budget * decision.mix, now.capital, now.costs, prices, problem)
        if _is_near_enough(now, target, budget, problem) or (target.after == now.today).all():
            break
        reached = target
        if (
            np.abs(target.after - target.wanted).sum() < _SMALL_EXCESS * now.capital
            and not now.today.any()
        ):
            break
        cost = float(np.abs(target.after - request.today) @ request.costs)
        now = replace(request, today=target.after, capital=request.capital - cost)
    if (first.break_even > request.rate) == (decision.break_even > request.rate):
        decision = decision._replace(break_even=first.break_even)  # that of the account as given
    return decision, reached


def examine(request: Request) -> Case:
    """Decide on the loan and the trades, and try both on the history."""
    returns, capital, names = request.returns, request.capital, list(request.returns.columns)
    rules: dict[str, Any] = {"estimator": request.estimator, "constraints": request.constraints}
    calibration = calibrate(returns, request.alpha, request.horizon, **rules)
    market, per_year = calibration.market, returns.attrs["periods_per_year"]
    past = Past(request.history.filled_frame(), min(max(round(market.horizon), 1), len(returns)))
    years, average_worst = len(returns) / per_year, average_worst_year(returns.to_numpy(), per_year)
    is_blind = average_worst > -CRASH and years < ENOUGH_YEARS and not request.trust_history
    may_borrow = not is_blind and not data_of(market).implausible_assets()

    decision, target = _settle(request, calibration, past, may_borrow)
    terms = names, capital, request.costs, request.prices, request.aside_long
    trades = trades_between(request.today, target, *terms)
    mix = target.after / target.after.sum() if target.after.any() else decision.mix
    invested = request.today.sum()
    today_mix = request.today / invested if invested else mix

    def calls(mix: Floats, loan: float, long: float | None = None) -> CallHistory | None:
        if request.aside_short:
            long = 1 + loan if long is None else long
            return short_calls(long, request.aside_short / capital, request.maintenance)
        return past.calls(mix, loan, request.rate, request.maintenance) if loan else None

    long = (
        min((_budget(request, 0.0) + request.aside_long) / capital, 1)
        if request.aside_short
        else 1.0
    )
    case = Case(
        request=request,
        calibration=calibration,
        trades=trades,
        risk=_risk(calibration, past, mix),
        break_even=decision.break_even,
        allowed=decision.allowed,
        lending_limit=decision.lending_limit,
        borrows=decision.borrows and trades.loan > 0,
        invested=long,
        no_loan_calls=calls(mix, 0.0, long),
        calls=None,
        today_worst=past.worst(today_mix) if invested else None,
        today_calls=calls(today_mix, request.loan_today, (invested + request.aside_long) / capital),
        years=years,
        average_worst=average_worst,
        converged=decision.converged and bool(calibration.converged),
    )
    return replace(case, calls=calls(mix, case.loan)) if case.loan else case
