"""`advise`: from a history and an account to plain advice."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._io.accounts.holdings import Holdings
from popl_jax._io.holdings import account_in_money, last_prices, load_holdings, purchase_prices
from popl_jax._io.inputs import market_or_history
from popl_jax._lending.margin.settlement import checked_maintenance
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import constraints_among, refuse_shorts
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, converter_of
from popl_jax._portfolio.rounding import checked_prices
from popl_jax._portfolio.trades import Trades
from popl_jax._results import display
from popl_jax._util import DataWarning, InputError, checks, listed, warn
from popl_jax._util.argument_types import EstimatorLike, Rate, Shrinkage
from popl_jax._util.picking import trading_costs

from . import words
from .case import Request, examine

_LEAST_CAP = 0.1
_FINRA_MINIMUM = 2000  # dollars of equity, under which a US broker may not lend


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Advice:
    """The result of `advise`. Printing it shows the advice in full.

    `answer` is the decision in a sentence, and the other fields are its figures.

    Amounts are in money, and negative for a loss. `bad_outcome` is the `alpha`-quantile of the
    gain, and `worst_outcome` is the gain in the history's worst term. Both assume no loan. The
    fields that end in `_with_loan`, and `fall_to_call` and `call_rate`, are for the advised `loan`,
    or for the `allowed_loan` if none is advised. The last two are NaN if that loan is 0.
    `loan_is_known` is false if the holdings' file does not show whether there is a loan today.
    """

    answer: str
    borrow: bool
    loan: float
    allowed_loan: float
    break_even_rate: float
    capital: float
    alpha: float
    bad_outcome: float
    bad_outcome_with_loan: float
    worst_outcome: float
    worst_outcome_with_loan: float
    fall_to_call: float
    call_rate: float
    trades: Trades
    converged: bool
    loan_is_known: bool = True
    _sections: list[words.Section] = field(default_factory=list)

    def _text(self, width: int = 100) -> str:
        """The advice as text. The table of trades comes before the sentence about them."""
        parts = []
        for title, sentences in self._sections:
            lines = [
                textwrap.fill(x, width, initial_indent="  ", subsequent_indent="  ")
                for x in sentences
            ]
            if title == "The trades":
                lines[:0] = [f"  {line}" for line in self.trades._lines()]
            parts.append("\n".join([textwrap.fill(title, width), *lines]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = []
        for title, sentences in self._sections:
            table = self.trades._html_table() * (title == "The trades")
            parts += [display.paragraph("", title), table, *map(display.paragraph, sentences)]
        return display.page("", "", *parts)

    def __repr__(self) -> str:
        return self._text()


def _history(source: Any) -> _io.History:
    """The source as a history whose rows have a known length."""
    if isinstance(history := market_or_history(source, kind=None), Market):
        raise InputError(
            "Advice needs a price history, so that it can look at past losses. Give a file of "
            "prices."
        )
    if history.per_year is None:
        raise InputError(
            "Advice covers a length of time, but the data do not say how long a row is. Load them "
            "with periods_per_year= (--periods-per-year)."
        )
    return history


def _refuse_delisted(held: Holdings, history: _io.History) -> None:
    gone = [i for i in np.flatnonzero(history.delisted) if held.values.get(history.names[i])]
    if gone:
        every = [*held.left_out, *(history.names[i] for i in gone)]
        raise InputError(
            f"{listed(gone, history.fate)}, so your holding can be neither valued nor sold. Add "
            f"its recent prices; or set it aside, with load_holdings(..., leave_out={every!r}) "
            f"(--leave-out {_io.typed_names(every)})."
        )


def _capped(constraints: Constraints | None, names: list[str]) -> Constraints:
    """The constraints with a default cap: a tenth, or twice an equal share if that is more."""
    if not isinstance(constraints := constraints or Constraints(), Constraints):
        raise InputError(f"constraints must be a Constraints, not {type(constraints).__name__}.")
    if constraints.max_assets is not None or constraints.min_position is not None:
        raise InputError(
            "Advice takes bounds, groups and sectors, but not max_assets or min_position."
        )
    refuse_shorts(constraints, names, "advise", "use solve and its orders")
    if constraints.max_share is not None:
        return constraints
    return replace(constraints, max_share=min(max(_LEAST_CAP, 2 / len(names)), 1))


def _holdings(given: Any, prices: Mapping[str, float], reading: dict[str, Any]) -> Holdings:
    """The `holdings` argument. `reading` has the options for a file."""
    if isinstance(given, str | os.PathLike):
        return load_holdings(given, prices, **reading)
    if options := [name for name, value in reading.items() if value is not None]:
        raise InputError(
            f"{options[0]} applies only to reading holdings from a file. Give it to load_holdings."
        )
    if isinstance(given, Holdings):
        return given
    if given is not None and not hasattr(given, "items"):
        raise InputError("holdings must be a file, Holdings, or a mapping from assets to money.")
    amounts = {} if given is None else given
    return Holdings({str(x): checks.scalar("holdings", amount) for x, amount in amounts.items()})


def advise(
    returns: Any,
    rate: Rate,
    capital: float | None = None,
    holdings: Any = None,
    *,
    alpha: float = 0.1,
    horizon: float | str = "1y",
    limit: float = 1.0,
    constraints: Constraints | None = None,
    cost: Any = 0.001,
    maintenance: float = 0.25,
    prices: Any = None,
    fractional: bool = False,
    shrinkage: Shrinkage = None,
    trust_history: bool = False,
    estimator: EstimatorLike = "shrunk",
    minimum_equity: float | None = None,
    account: str | None = None,
    cash: float | None = None,
    loan: float | None = None,
    leave_out: Iterable[str] | None = None,
    exchange_rates: Mapping[str, float] | None = None,
) -> Advice:
    """Advise whether to borrow at `rate`, what a bad year costs, and what to trade.

    Args:
        returns: a path as for `load`, or a table of prices or of returns.
        rate: the interest, as "6.5%/y"; or as a number, for the `horizon`.
        capital: own money. With `holdings` it is needed only if they do not say it.
        holdings: a file for `load_holdings`, its result, or a mapping from assets to money.
        alpha: the risk tolerance, which is the probability of a result that is worse than the bad
            year shown.
        limit: the most to borrow, as a multiple of own capital. The lending limit may lower it.
        constraints: bounds, groups and sectors. With no `max_share`, an asset gets at most a tenth
            or twice an equal share.
        cost: the trading cost, as a share of each trade.
        maintenance: the broker's maintenance margin, as a share of the assets.
        prices: today's prices, in place of the last ones in the history.
        fractional: trade fractions of shares.
        trust_history: allow a loan even on a short history with no crash.
        estimator: as in `load`.
        minimum_equity: the least equity on which the broker lends. By default it is FINRA's 2,000,
            unless the account is known to be in another currency than dollars.
        account, cash, loan, leave_out, exchange_rates: as in `load_holdings`, for a file.

    Examples:
        >>> pj.advise("made-up-prices", rate="6.5%/y", capital=50_000).answer
        'Do not borrow at 6.50% a year.'
    """
    whole = _history(returns)
    history = _io.without(whole, whole.delisted)
    returns, names = _io.while_all_are_listed(history), history.names
    known = last_prices(whole.frame)
    if capital is None and holdings is None:
        raise InputError(
            "Give your capital (--capital 50,000), or your holdings (--holdings FILE)."
        )
    given = last_prices(prices)
    reading = {"account": account, "cash": cash, "loan": loan, "leave_out": leave_out}
    reading["exchange_rates"] = exchange_rates
    held = _holdings(holdings, known | {x: given[x] for x in names if x in given}, reading)
    _refuse_delisted(held, whole)
    loan_is_known = held.cash_is_known or capital is not None
    today, capital, aside_long, aside_short = account_in_money(held, capital, names)
    if not loan_is_known:
        warn(" ".join(words.UNKNOWN_LOAN), DataWarning)
    quotes = purchase_prices(held, {x: known[x] for x in names if x not in given})
    if minimum_equity is None:
        minimum_equity = _FINRA_MINIMUM * (held.currency in (None, "USD"))
    rate = converter_of(returns, horizon).one_rate("rate", rate)
    limit = checks.scalar("limit", unit_mistakes.loan_limit(limit))
    if shrinkage is None and estimator in (None, "sample"):
        shrinkage = 2 * len(names) > len(returns)
    case = examine(
        Request(
            returns=returns,
            history=history,
            rate=rate,
            capital=capital,
            today=today,
            aside_long=aside_long,
            aside_short=aside_short,
            prices=checked_prices(quotes.prices | given, names),
            alpha=checks.scalar("alpha", checks.risk_levels(alpha)),
            horizon=horizon,
            limit=limit,
            constraints=_capped(
                constraints_among(constraints, whole.names, ~whole.delisted), names
            ),
            costs=trading_costs(cost, whole.names)[~whole.delisted],
            maintenance=checks.scalar("maintenance", checked_maintenance(maintenance)),
            estimator=Estimator.of(estimator, shrinkage),
            fractional=bool(fractional),
            trust_history=bool(trust_history),
            minimum_equity=checks.scalar(
                "minimum_equity", checks.non_negative("minimum_equity", minimum_equity)
            ),
        )
    )
    delisted = [whole.fate(i) for i in np.flatnonzero(whole.delisted).tolist()]
    said = words.sections(
        case, words.AccountFacts(loan_is_known, held.left_out, quotes.notes, delisted)
    )
    bad, worst, calls = (
        case.risk.ceiling,
        case.risk.worst.mix_return,
        case.calls or case.no_loan_calls,
    )
    return Advice(
        answer=said[not loan_is_known].title,
        borrow=case.borrows,
        loan=case.trades.loan,
        allowed_loan=case.allowed * capital,
        break_even_rate=case.break_even,
        capital=capital,
        alpha=case.request.alpha,
        bad_outcome=capital * case.invested * bad,
        bad_outcome_with_loan=capital * words.levered(case, bad, case.loan),
        worst_outcome=capital * case.invested * worst,
        worst_outcome_with_loan=capital * words.levered(case, worst, case.loan),
        fall_to_call=np.nan if calls is None else calls.fall,
        call_rate=np.nan if calls is None else calls.share,
        trades=case.trades,
        converged=case.converged,
        loan_is_known=loan_is_known,
        _sections=said,
    )
