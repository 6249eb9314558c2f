"""One book under one set of terms: through its history, in scenarios, and after a jump."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from popl_jax import _io
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.margin.book import Book
from popl_jax._lending.margin.concentration import concentration
from popl_jax._lending.margin.replay import has_rule_by_risk, replay
from popl_jax._lending.margin.replay_rates import BOOK
from popl_jax._lending.margin.scenario import StressScenario
from popl_jax._lending.margin.stress_book import stress_book
from popl_jax._lending.pricing.dated_rates import latest_yearly
from popl_jax._lending.pricing.policies import Fixed
from popl_jax._market import rates
from popl_jax._market.period import Period
from popl_jax._util import warned_once

from .concentration import Concentrated
from .income import Income
from .review import Review
from .scenarios import Stressed

_OF_SALE = ("volume", "participation", "minimum")
_OF_TODAY = (*_OF_SALE, "proxies", "jump", "progress")
_OF_SCENARIOS = (
    *_OF_TODAY,
    *("maintenance", "rules", "fully_drawn", "delay", "slippage", "attrition", "clients", "tail"),
    *("delisting_return", "device"),
)


class Wanted(NamedTuple):
    """The tests that are asked for in addition to the replay."""

    scenarios: Mapping[str, StressScenario] = {}
    draws: Mapping[str, Any] = {}  # the keywords of `stress_book` that `replay` lacks
    fall: float | None = None
    periods: tuple[str, ...] = ()


@dataclass(frozen=True)
class BookStudy:
    review: Review
    income: Income | None
    stressed: Stressed | None
    concentrated: Concentrated | None


def _picked(terms: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: terms[name] for name in names if name in terms}


def _as_yearly(policy: Any, years: float) -> Any:
    """The policy with any fixed rate made yearly.

    A rate with no unit is for the term in a replay, but for a year in a scenario.
    """
    rate = policy.rate if isinstance(policy, Fixed) else policy
    if not np.isscalar(rate) or rate == BOOK or _io.floating_rate(rate):
        return policy
    number = rates.read("rate", rate)
    return policy if isinstance(number, rates.PerYear) else Fixed(float(number) / years)


def _stressed(
    book: Book, returns: Any, terms: Mapping[str, Any], wanted: Wanted, years: float
) -> Stressed:
    """Run the scenarios. One with no rate keeps today's, and the benchmark keeps its basis."""
    history = history_with_gaps(returns)
    rows = round(years * (history.per_year or 1))
    funding = latest_yearly("funding_rate", terms.get("funding_rate", 0.0), history.frame, rows)
    keywords = _picked(terms, _OF_SCENARIOS) | dict(wanted.draws)
    if (benchmark := terms.get("benchmark")) is not None:
        keywords["basis"] = latest_yearly("benchmark", benchmark, history.frame, rows) - funding
    if policies := terms.get("policies"):
        keywords["policies"] = {name: _as_yearly(x, years) for name, x in policies.items()}
    scenarios = {
        name: replace(x, rate=funding) if x.rate is None else x  # type: ignore[arg-type]
        for name, x in wanted.scenarios.items()
    }
    return Stressed(stress_book(book, returns, scenarios, **keywords), scenarios, history.per_year)


def study_book(book: Book, returns: Any, terms: Mapping[str, Any], wanted: Wanted) -> BookStudy:
    """Run every test of the book.

    `terms` are keywords of `replay`, and each other test takes those that apply to it.
    """
    per_year, rules = history_with_gaps(returns).per_year, terms.get("rules")
    own = next(iter(rules.values())) if rules else terms["maintenance"]
    of_replay = dict(terms)
    if not has_rule_by_risk(own, rules):  # these then only change today's lending values
        idle = ("jump", *_OF_SALE[:2] * (terms.get("shock") is not None))
        of_replay = {name: x for name, x in terms.items() if name not in idle}
    stressed = concentrated = income = None
    with warned_once():
        result = replay(book, returns, **of_replay)
        today = book.today(returns, own, **_picked(terms, _OF_TODAY))
        years = Period(result.attrs.get("horizon", 1), per_year).years or 1
        if wanted.scenarios:
            stressed = _stressed(book, returns, of_replay | _picked(terms, _OF_SALE), wanted, years)
        if wanted.fall is not None:
            sale = _picked(terms, (*_OF_SALE, "slippage"))
            tables = [
                concentration(book, wanted.fall, maintenance=own, by=by, **sale)
                for by in ("asset", "account")
            ]
            concentrated = Concentrated(tables[0], tables[1], wanted.fall)
    if "profit" in result:
        income = Income(result, years, list(wanted.periods))
    return BookStudy(Review(book, today, result, per_year), income, stressed, concentrated)
