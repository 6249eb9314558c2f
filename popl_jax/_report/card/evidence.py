"""The contract put to other tests: decided afresh in the past, misjudged, and on a real book."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax import _io
from popl_jax._engine import RunOptions
from popl_jax._engine.jobs import run
from popl_jax._lending.margin.book import Book
from popl_jax._lending.pricing import policies
from popl_jax._lending.stress.backtest import backtest
from popl_jax._lending.stress.stress_jobs import Ceilings
from popl_jax._market.constraints.feasibility import checked_rules
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, period_of
from popl_jax._market.period import ASSUMED_OBSERVATIONS, is_nearly_whole
from popl_jax._market.scenarios import estimates_from_rows, set_of
from popl_jax._portfolio.calibration.promise import LEAST_ROWS
from popl_jax._report.book.study import BookStudy, Wanted, study_book
from popl_jax._util import DataWarning, Floats, InputError, collected

from .contract import Terms
from .outlook import SLOW_SALE

_MOST_PERIODS, _JUMP = 250, 0.5
_SCENARIOS, _FEWEST_SCENARIOS = 1000, 100
_SCENARIO_WORK = 2**39  # scenarios × assets² × observations, which take a core half a minute


class Loans(NamedTuple):
    """A lender's own book, with the history that keeps its gaps."""

    book: Book
    history: _io.History
    proxies: Mapping[str, str] | None
    terms: Mapping[str, Any] = {}  # further keywords of `replay`
    wanted: Wanted = Wanted()


class Walk(NamedTuple):
    result: xr.Dataset  # over period and α
    by_alpha: pd.DataFrame  # profits and losses are of what was lent
    worst: float  # the pool's loss in one term
    when: Any
    profit: float
    uncalled_defaults: int
    uncalled_worst: float


def _of_lent(amounts: Floats, lent: Floats) -> Floats:
    return amounts / np.where(lent > 0, lent, np.nan)


def _walk_of(result: xr.Dataset, clients: Floats) -> Walk:
    """A backtest of one policy and limit, reduced to the card's figures."""
    names = "loan", "loss", "lender_profit", "called", "rate", "mix_return"
    loan, loss, profit, called, rate, earned = (result[x].values for x in names)
    by_alpha = {
        "loans": (loan > 0).sum(axis=0),
        "calls": (called & (loan > 0)).sum(axis=0),
        "defaults": (loss > 0).sum(axis=0),
        "rate": _of_lent(np.nansum(rate * loan, axis=0), loan.sum(axis=0)),
        "profit": _of_lent(profit.sum(axis=0), loan.sum(axis=0)),
        "worst_loss": np.fmax.reduce(_of_lent(loss, loan)),
    }
    pooled = np.nan_to_num(_of_lent(loss @ clients, loan @ clients))
    uncalled = np.maximum(loan * (1 + np.nan_to_num(rate)) - (1 + loan) * (1 + earned), 0)
    return Walk(
        result,
        pd.DataFrame(by_alpha),
        float(pooled.max()),
        result["period"].values[pooled.argmax()],
        float(_of_lent((profit @ clients).sum(), (loan @ clients).sum())),
        int(np.count_nonzero(uncalled)),
        float(np.nan_to_num(_of_lent(uncalled, loan)).max()),
    )


def walk_forward(
    returns: _io.History,
    market: Market,
    alpha: Floats,
    clients: Floats,
    terms: Terms,
    estimator: Estimator,
) -> Walk | str:
    """The card's own rule, applied before each past term; or why that cannot be done."""
    rows, window = round(market.horizon), max(len(returns) // 3, LEAST_ROWS)
    if not is_nearly_whole(market.horizon):
        return "the loan's term is not a whole number of the history's rows"
    if len(returns) < window + 2 * rows:
        return f"it needs {window + 2 * rows:,} returns or more"
    policy: Any = policies.Posted(terms.share, tuple(clients))
    with collected(DataWarning):  # they were given when the data were read
        result = backtest(
            returns.part(slice(-(window + _MOST_PERIODS * rows), None)),
            alpha,
            window,
            {"card": policy if market.periods_per_year is None else policies.Secured(policy)},
            terms.roomy_limit,
            terms.funding_rate,
            horizon=rows,
            maintenance=terms.maintenance,
            delay=terms.delay,
            slippage=terms.slippage,
            calibrate=True,
            constraints=terms.constraints,
            estimator=estimator,
            progress=False,
            universe="changing",
        )
    return _walk_of(result.isel(policy=0, limit=0), clients)


class Misjudged(NamedTuple):
    ceilings: Floats  # scenarios by borrowers
    observations: int | None


def misjudged(market: Market, alpha: Floats, ceiling: Floats, terms: Terms) -> Misjudged:
    """The ceilings under estimation error, centred on the card's own.

    Each scenario's optimum is biased upward as the estimate's was, so only their spread is kept.
    """
    rules = checked_rules(terms.constraints, market.names, period_of(market))
    each = (n := len(market)) ** 2 * min(market.observations or ASSUMED_OBSERVATIONS, n)
    count = 0 if rules is not None and rules.needs_search else round(_SCENARIO_WORK // each, -2)
    count = min(max(count, _FEWEST_SCENARIOS), _SCENARIOS)
    scenarios = set_of(estimates_from_rows(market, count=count, seed=terms.seed))
    found = run(Ceilings(scenarios, alpha, RunOptions.of(progress=False), rules))["ceiling"].values
    return Misjudged(found - np.median(found, axis=0) + ceiling, scenarios.observations)


def studied(loans: Loans, market: Market, terms: Terms) -> BookStudy:
    """Test the lender's own book, at the card's delay and at two common ones."""
    if not is_nearly_whole(market.horizon):
        raise InputError(
            f"A book is replayed row by row, and the term is {market.horizon:.3g} rows. Give a "
            "horizon that is a whole number of them."
        )
    delays = [terms.delay, *["5d", SLOW_SALE] * (market.periods_per_year is not None)]
    keywords = {name: getattr(terms, name) for name in ("maintenance", "slippage", "funding_rate")}
    keywords |= {"horizon": round(market.horizon), "delay": delays, "progress": False}
    keywords |= {"proxies": loans.proxies, **loans.terms}
    if keywords.get("attrition") == "model" and terms.clients is not None:
        keywords["clients"] = dict(zip(*terms.checked(market.periods_per_year), strict=True))
    return study_book(loans.book, loans.history, keywords, loans.wanted._replace(fall=_JUMP))
