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
UNKNOWN_LOAN = (
    "Your file does not say whether you have a loan.",
    "The advice assumes that you owe nothing beyond what the file shows, and is wrong if you do. "
    "Look up the account's margin balance, and give it as loan= (--loan), or give its cash as "
    "cash= (--cash). If you have no loan, give 0.",
)


class Section(NamedTuple):
    title: str
    sentences: list[str]


class AccountFacts(NamedTuple):
    """The facts that the advice states about the account, beside its figures."""

    loan_is_known: bool
    left_out: dict[str, float]
    price_notes: list[str]
    delisted: list[str]


def money(amount: float) -> str:
    return f"{abs(amount):,.0f}" if abs(amount) >= 100 or not amount else f"{abs(amount):,.2f}"


def outcome(own_return: float, capital: float) -> str:
    size = abs(own_return)
    share = f"{size:.0%}" if size >= 0.0995 or not size else f"{100 * size:.2g}%"
    share += ", more than you have" if own_return < -1 else ""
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
    return (case.invested + loan) * mix_return - loan * case.request.rate


def _the_loan(case: Case) -> str:
    if case.borrows:
        return "the loan"
    amount = money(case.loan * case.request.capital)
    return f"the remaining loan of {amount}" if case.trades.loan else f"a loan of {amount}"


def _with_and_without(case: Case, mix_return: float) -> str:
    """An outcome in money, with no loan and with the loan."""
    capital = case.request.capital
    said = f"{outcome(case.invested * mix_return, capital)} with no loan"
    if not case.loan:
        return said
    with_loan = f"{outcome(levered(case, mix_return, case.loan), capital)} with {_the_loan(case)}"
    return with_loan if case.trades.loan and not case.borrows else f"{said}, and {with_loan}"


def _why_not(case: Case) -> str:
    """The first reason that applies against borrowing."""
    request, under = case.request, _rate(case, case.break_even, quantities.percent_down)
    if case.risk.ceiling <= 0 and case.break_even <= 0:
        return (
            f"In an out-of-sample test, these holdings lose money in a bad {_term(case)}. A loan "
            "would add to that loss, so no interest rate is low enough at your risk tolerance."
        )
    if case.break_even <= 0:
        return (
            f"In a bad {_term(case)} these holdings earn less than it costs to buy and sell them, "
            "so no interest rate is low enough at your risk tolerance."
        )
    if case.is_calm and case.is_short and not request.trust_history:
        return (
            f"On this history a loan would pay at a rate below {under}. But the history is short "
            "and calm, and such a history makes any loan look good. Give a history that includes a "
            "crash."
        )
    if request.capital < request.minimum_equity and case.break_even > request.rate:
        return (
            f"A broker lends only on equity of {money(request.minimum_equity)} or more, which is "
            "FINRA's minimum in dollars. If your broker asks for less, pass minimum_equity "
            "(--minimum-equity)."
        )
    if not case.allowed and case.break_even > request.rate:
        return "The limits allow no loan against these assets."
    if case.break_even <= request.rate:
        return (
            f"A loan would pay only at a rate below {under}, which is what these assets still earn "
            f"in a bad {_term(case)}, after costs."
        )
    return "The loan would be too small to buy a whole share."


def _decision(case: Case) -> Section:
    """The opening: whether to borrow, and why."""
    request, trades = case.request, case.trades
    if implausible := data_of(case.calibration.market).implausible_assets():
        why = f"{plausibility.in_words(implausible)}, which is not like any investment."
        return Section(
            "Do not act on these figures.", [why, "Correct the data, or leave that column out."]
        )
    owed, rate = request.loan_today * request.capital, _rate(case, request.rate)
    if not case.borrows:
        repay, said = f" Repay your loan of {money(owed)}." * bool(owed), [_why_not(case)]
        if trades.loan:
            repay = f" Repay {money(owed - trades.loan)} of your loan of {money(owed)}."
            said.append(
                "These trades sell everything that can be traded. To repay the rest, you need "
                "cash, or must sell the holdings that you set aside."
            )
        elif case.loan:
            said.append(
                "To show the risk of borrowing anyway, the figures below are also given for a loan "
                f"of {money(case.loan * request.capital)}, the largest that the limits allow."
            )
        return Section(f"Do not borrow at {rate}.{repay}", said)
    change = f", in place of today's {money(owed)}" * bool(owed)
    bound = "a prudent lender" if case.allowed == case.lending_limit else "the limit"
    why = (
        f"Even in a bad {_term(case)} these assets earned enough to pay any rate below "
        f"{_rate(case, case.break_even, quantities.percent_down)}, after costs. The loan is "
        f"{case.loan:.0%} of your own {money(request.capital)}, and {bound} allows up to "
        f"{case.allowed:.0%}. Its interest is {money(trades.loan * request.rate)} for the "
        f"{_term(case)}."
    )
    return Section(f"Borrow {money(trades.loan)} at {rate}{change}.", [why])


def _losses(case: Case) -> Section:
    """The section on what a bad term costs."""
    request, worst, term = case.request, case.risk.worst, _term(case)
    said = [
        f"In a bad {term}, expect {_with_and_without(case, case.risk.ceiling)}. This is an "
        f"out-of-sample estimate: about {how_often(request.alpha, term)} will be worse, perhaps "
        "far worse.",
        f"The worst {term} in the history ({worst.when}) would have given the advised holdings "
        f"{_with_and_without(case, worst.mix_return)}.",
    ]
    if worst.mix_return > case.risk.ceiling:
        said.append(
            f"That is better than the bad {term} above, because these holdings were chosen for "
            "doing well in this history. Plan for the worse of the two."
        )
    if case.today_worst is not None:
        invested = (request.today.sum() + request.aside_long) / request.capital
        own = invested * case.today_worst.mix_return - max(invested - 1, 0) * request.rate
        said.append(
            f"Your account as it stands today would have had {outcome(own, request.capital)} in "
            f"its own worst {term} ({case.today_worst.when})."
        )
    if case.is_calm or case.is_short:
        said.append(
            "Share prices halved in 2000-02 and again in 2007-09. If these holdings halved, you "
            f"would have {_with_and_without(case, _HALVING)}."
        )
    return Section(f"What a bad {term} costs", said)


def _call(case: Case, calls: CallHistory, opening: str) -> str:
    """The price drop that brings a call, and how often it happened."""
    if not calls.fall:
        return f"{opening}, you are already below the maintenance margin."
    if case.request.aside_short:
        return (
            f"{opening}, a move of {calls.fall:.0%} against you, with the short positions rising "
            "and the others dropping, would trigger a margin call."
        )
    happened = "That never happened in this history, but it still can."
    if calls.spells:
        times = {1: "once", 2: "twice"}.get(calls.spells, f"{calls.spells} times")
        years = len(case.request.history) / (case.request.history.per_year or 1)
        happened = (
            f"That happened {times} in these {years:.0f} years. Of all the possible start dates, "
            f"{max(calls.share, 0.001):.1%} led to a margin call within the {_term(case)}."
        )
    return f"{opening}, a price drop of {calls.fall:.0%} would trigger a margin call. {happened}"


def _margin_calls(case: Case, loan_is_known: bool) -> Section:
    request, said = case.request, []
    if case.today_calls is not None:
        today = "With today's loan and holdings" if request.loan_today else "With today's holdings"
        gross = request.today.sum() + request.aside_long + request.aside_short
        if request.aside_long or request.aside_short:
            said.append(
                f"Counting what is set aside, your own {money(request.capital)} is "
                f"{request.capital / gross:.1%} of the account."
            )
        said.append(_call(case, case.today_calls, today))
    if not loan_is_known:
        said.append(
            "If you have a loan today, the advice cannot tell how close you are to a margin call."
        )
    if not case.trades.loan and case.no_loan_calls is not None:
        said.append(_call(case, case.no_loan_calls, "After the trades, even with no loan"))
    elif not case.trades.loan and loan_is_known:
        said.append("With no loan there is no margin call.")
    if case.calls is not None:
        said.append(_call(case, case.calls, f"With {_the_loan(case)}"))
    if case.calls or case.today_calls:
        said.append(
            "A margin call comes when your equity, as a share of the account, falls below the "
            f"maintenance margin of {quantities.risk(request.maintenance)}. Check your broker's "
            "own figure. The broker may then liquidate your holdings at once, when prices are at "
            "their worst."
        )
    return Section("Margin calls", said)


def _caveats(case: Case, account: AccountFacts) -> Section:
    """The section on what the history cannot tell."""
    said = []
    if case.is_calm:
        opening = "only rose" if case.average_worst > 0 else "contains no crash"
        said.append(
            f"This history {opening}: its average asset never lost {CRASH:.0%} in a year. Every "
            "figure above that comes from it is too optimistic."
        )
    if case.is_short:
        said.append(
            f"The history is {case.years:.2g} years long, which is too short to show how large "
            "losses can be."
        )
    said.append(
        "The holdings were chosen for doing well in this same history, and a list of today's "
        "assets leaves out those that failed. Expect them to do worse than they did in the past."
    )
    if account.delisted:
        said.append(f"{listed(account.delisted, str, most=3)}, so it cannot be bought.")
    history = case.request.history
    held = [
        i for i, x in enumerate(history.names) if case.request.today[i] or x in case.trades.holdings
    ]
    said += history.assumptions(held) + history.proxy_note(held, history.filled(held).proxied)
    if long := [name for name, value in account.left_out.items() if value > 0]:
        said.append(
            f"{listed(long)} is set aside and not traded. Its {money(case.request.aside_long)} "
            "counts as collateral, and is assumed to move as the other holdings do. Check that "
            "your broker lends against it."
        )
    if short := [name for name, value in account.left_out.items() if value < 0]:
        said.append(
            f"{listed(short)} is a short position, and is not traded. The "
            f"{money(case.request.aside_short)} that you owe on it is kept in cash. Its loss has "
            "no limit, and is not included in the outcomes above."
        )
    if case.invested < 1:
        said.append(
            "Some cash is left uninvested, since buying more would put you too close to a margin "
            "call."
        )
    said += account.price_notes
    if not case.converged:
        said.append("The portfolio is not certified optimal: see the warnings.")
    said.append(
        "Taxes and any rise in the interest rate are not included. Check current prices before you "
        "trade."
    )
    return Section("What the history cannot tell you", said)


def of_trades(case: Case) -> str:
    trades = case.trades
    if not trades.names:
        return "No trade is worth its cost."
    rest = f"a loan of {trades.loan:,.2f}" if trades.loan else f"{trades.cash:,.2f} in cash"
    invested = sum(trades.holdings.values())
    beside = ", beside what is set aside" * bool(
        case.request.aside_long or case.request.aside_short
    )
    left = f"{invested:,.2f} invested and {rest}{beside}"
    return f"These trades cost about {trades.cost:,.2f}, and leave {left}."


def sections(case: Case, account: AccountFacts) -> list[Section]:
    unknown = Section(UNKNOWN_LOAN[0], [UNKNOWN_LOAN[1]])
    return [
        *[unknown] * (not account.loan_is_known),
        _decision(case),
        _losses(case),
        _margin_calls(case, account.loan_is_known),
        Section("The trades", [of_trades(case)]),
        _caveats(case, account),
    ]
