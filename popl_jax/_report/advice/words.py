"""The advice in plain sentences, and in money."""

from collections.abc import Callable
from typing import NamedTuple

from popl_jax._lending.limits.haircuts import CRASH
from popl_jax._market import plausibility
from popl_jax._market.market import data_of, period_of
from popl_jax._results import quantities
from popl_jax._util import listed

from .case import Case
from .past import CallHistory

_HALVING = -0.5


class Section(NamedTuple):
    title: str
    sentences: list[str]


def money(amount: float) -> str:
    return f"{abs(amount):,.0f}" if abs(amount) >= 100 or not amount else f"{abs(amount):,.2f}"


def outcome(own_return: float, capital: float) -> str:
    share = f"{abs(own_return):.0%}" + (", more than you have" if own_return < -1 else "")
    return f"a {'loss' if own_return < 0 else 'gain'} of {money(own_return * capital)} ({share})"


def how_often(alpha: float, term: str) -> str:
    if abs(1 / alpha - round(1 / alpha)) < 0.05:
        return f"one {term} in {round(1 / alpha):,}"
    several = term.replace("term", "terms") if " " in term else f"{term}s"
    return f"{quantities.risk(alpha)} of {several}"


def term_of(period: str) -> str:
    return f"term of {period}" if period[0].isdigit() else period


def _term(case: Case) -> str:
    return term_of(str(period_of(case.calibration.market)))


def _rate(case: Case, rate: float, written: Callable[[float], str] = quantities.percent) -> str:
    years = period_of(case.calibration.market).years or 1
    return f"{written(rate / years)} a year"


def levered(case: Case, mix_return: float, loan: float) -> float:
    return (1 + loan) * mix_return - loan * case.request.rate


def _with_and_without(case: Case, mix_return: float) -> str:
    """An outcome in money, with no loan and with the loan."""
    capital = case.request.capital
    said = f"{outcome(mix_return, capital)} with no loan"
    if not case.loan:
        return said
    loan = "the loan" if case.borrows else f"a loan of {money(case.loan * capital)}"
    return f"{said}, and {outcome(levered(case, mix_return, case.loan), capital)} with {loan}"


def _why_not(case: Case) -> str:
    """The first reason that applies against borrowing."""
    request, under = case.request, _rate(case, case.break_even, quantities.percent_down)
    if case.break_even <= 0:
        return (
            f"In a bad {_term(case)} these assets lose money, and a loan only adds to the loss, so "
            "no rate is low enough at the risk that you accept."
        )
    if case.is_calm and case.is_short and not request.trust_history:
        return (
            f"On this history a loan would pay at a rate under {under}, but the history is short "
            "and calm, and such a history makes any loan look good. Give one that holds a crash."
        )
    if not case.allowed:
        return "The limits allow no loan against these assets."
    if case.break_even <= request.rate:
        return (
            f"A loan would pay only at a rate under {under}: that is what these assets still earn "
            f"in a bad {_term(case)}, after costs."
        )
    return "No whole share could be bought with it."


def _decision(case: Case) -> Section:
    """The opening: whether to borrow, and why."""
    request, trades = case.request, case.trades
    if implausible := data_of(case.calibration.market).implausible_assets():
        why = f"{plausibility.in_words(implausible)}, which is not like any investment."
        return Section(
            "Do not act on these figures.", [why, "Correct the data, or leave that out."]
        )
    owed, rate = max(request.today.sum() - request.capital, 0), _rate(case, request.rate)
    owed *= owed > 1e-9 * request.capital
    if not case.borrows:
        repay = f" Repay your loan of {money(owed)}." * bool(owed)
        return Section(f"Do not borrow at {rate}.{repay}", [_why_not(case)])
    change = f", in place of today's {money(owed)}" * bool(owed)
    bound = "a careful lender" if case.allowed == case.lending_limit else "the limit"
    why = (
        f"Even in a bad {_term(case)} these assets earned enough to pay any rate under "
        f"{_rate(case, case.break_even, quantities.percent_down)}, after costs. The loan is "
        f"{case.loan:.0%} of your own {money(request.capital)}, where {bound} allows "
        f"{case.allowed:.0%}. Its interest is {money(trades.loan * request.rate)} for the "
        f"{_term(case)}."
    )
    return Section(f"Borrow {money(trades.loan)} at {rate}{change}.", [why])


def _losses(case: Case) -> Section:
    """The section on what a bad term costs."""
    request, worst, term = case.request, case.risk.worst, _term(case)
    said = [
        "Judged on data that the holdings were not chosen on, about "
        f"{how_often(request.alpha, term)} will be worse than this, perhaps far worse: "
        f"{_with_and_without(case, case.risk.ceiling)}.",
        f"The worst {term} in the history ({worst.when}) would have given the advised holdings "
        f"{_with_and_without(case, worst.mix_return)}.",
    ]
    if case.today_worst is not None:
        invested = request.today.sum() / request.capital
        own = invested * case.today_worst.mix_return - max(invested - 1, 0) * request.rate
        said.append(
            f"Your account as it stands today would have had {outcome(own, request.capital)} in "
            f"its own worst {term} ({case.today_worst.when})."
        )
    if case.is_calm or case.is_short:
        said.append(
            "Share prices halved in 2000-02 and again in 2007-09. If these did, that would be "
            f"{_with_and_without(case, _HALVING)}."
        )
    return Section(f"What a bad {term} costs", said)


def _call(case: Case, calls: CallHistory, opening: str) -> str:
    """The price drop that brings a call, and how often it happened."""
    if not calls.fall:
        return f"{opening}, you are under the margin already."
    happened = "That never happened in this history, which is no promise that it will not."
    if calls.spells:
        times = {1: "once", 2: "twice"}.get(calls.spells, f"{calls.spells} times")
        years = len(case.request.history) / (case.request.history.per_year or 1)
        happened = (
            f"That happened {times} in these {years:.0f} years: of all the days to begin on, "
            f"{max(calls.share, 0.001):.1%} led to a call within the {_term(case)}."
        )
    return f"{opening}, a fall of {calls.fall:.0%} in prices brings a call. {happened}"


def _margin_calls(case: Case) -> Section:
    request, said = case.request, []
    if case.today_calls is not None:
        said.append(_call(case, case.today_calls, "With today's loan and holdings"))
    if not case.borrows:
        said.append("With no loan there is no margin call.")
    if case.calls is not None:
        loan = "the loan" if case.borrows else f"a loan of {money(case.loan * request.capital)}"
        said.append(_call(case, case.calls, f"With {loan}"))
    if case.calls or case.today_calls:
        said.append(
            f"A call comes when your own share of the account is under "
            f"{quantities.risk(request.maintenance)}; check your broker's figure. He may then sell "
            "at once, at the worst prices."
        )
    return Section("Margin calls", said)


def _caveats(
    case: Case, left_out: dict[str, float], repriced: list[str], delisted: list[str]
) -> Section:
    """The section on what the history cannot tell."""
    said = []
    if case.is_calm:
        opening = "only rose" if case.average_worst > 0 else "holds no crash"
        said.append(
            f"This history {opening}: its average asset never lost {CRASH:.0%} in a year. Every "
            "figure above that comes from it is too hopeful."
        )
    if case.is_short:
        said.append(
            f"It is {case.years:.2g} years long, which is too short to show how bad it gets."
        )
    said.append(
        "The holdings were chosen for doing well in this same history, and a list of today's "
        "assets leaves out those that failed. Expect worse than their past."
    )
    if delisted:
        said.append(f"{listed(delisted, str, most=3)}, so it cannot be bought.")
    history = case.request.history
    held = [
        i for i, x in enumerate(history.names) if case.request.today[i] or x in case.trades.holdings
    ]
    said += history.assumptions(held) + history.proxy_note(held, history.filled(held).proxied)
    if left_out:
        said.append(
            f"{listed(left_out)} was set aside: it is in no figure here, and is not traded."
        )
    if repriced:
        said.append(
            f"Your file's price of {listed(repriced)} is far from the history's, and was used."
        )
    if not case.converged:
        said.append("The portfolio is not certified optimal: see the warnings.")
    said.append("Taxes are not counted, nor any rise in the rate. Check prices before you trade.")
    return Section("What the past cannot tell", said)


def of_trades(case: Case) -> str:
    trades = case.trades
    if not trades.names:
        return "None: no trade is worth its cost."
    rest = f"a loan of {trades.loan:,.2f}" if trades.loan else f"{trades.cash:,.2f} in cash"
    invested = sum(trades.holdings.values())
    return f"They cost about {trades.cost:,.2f}, and leave {invested:,.2f} invested and {rest}."


def sections(
    case: Case, left_out: dict[str, float], repriced: list[str], delisted: list[str]
) -> list[Section]:
    trades = Section("The trades", [of_trades(case)])
    return [
        _decision(case),
        _losses(case),
        _margin_calls(case),
        trades,
        _caveats(case, left_out, repriced, delisted),
    ]
