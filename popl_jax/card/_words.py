"""The card's answer, in words."""

import numpy as np
from scipy.stats import binom

from .._base import plausible, quantities, results
from ._findings import Findings

_SURPRISE = 0.05  # breaches that a kept promise would give less often than this


def unit(found: Findings) -> str:
    return "per period" if found.market._period.years is None else "a year"


def term(found: Findings) -> str:
    period = str(found.market._period)
    return period if period[0].isdigit() else f"one {period}"


def yearly(found: Findings, rate: float) -> str:
    """In simple proportion, as a rate typed with /y is converted."""
    return quantities.percent(rate / (found.market._period.years or 1))


def _borrowers(alpha: np.ndarray, chosen: np.ndarray) -> str:
    risks, first = list(map(quantities.risk, alpha[chosen])), int(chosen.argmax())
    if len(risks) > 2 and chosen[first : first + len(risks)].all():
        return f"{risks[0]} to {risks[-1]}"
    return " or ".join(risks)


def too_often(found: Findings) -> np.ndarray:
    """For each α, whether the calibrated promise failed the walk forward."""
    if found.walk is None:
        return np.zeros(found.decision.alpha.size, bool)
    breaches, periods = found.walk["breach"].sum("period").values, found.walk.sizes["period"]
    return binom.sf(breaches - 1, periods, found.decision.alpha) < _SURPRISE


def _why_none(found: Findings) -> list[str]:
    decision, per = found.decision, unit(found)
    assert decision.floor is not None
    assert decision.safe_limit is not None
    i = int(decision.ceiling.argmax())
    floor = decision.floor[i]
    needs = f"needs {yearly(found, floor)}" if np.isfinite(floor) else "loses at any rate"
    best = f"{yearly(found, decision.ceiling[i])} {per}"
    best += f", at a risk of {quantities.risk(decision.alpha[i])}"
    said = [f"The best that a borrower can count on is {best}, and the lender {needs}."]
    if (safe := decision.safe_limit.max()) > 0:
        said.append(
            f"With some, he would break even on average on a loan under {safe:.0%} of own capital."
        )
    if decision.model_ceiling is not None and (decision.model_ceiling > decision.floor).any():
        said.append("The model alone would allow a loan, but not once it is tested out of sample.")
    if found.market._period.is_short(found.market.volatility):
        said.append("The term is short; a longer horizon gives the mean more time against risk.")
    return said


def doubted_holdings(found: Findings) -> plausible.Doubts:
    """The assets that are not like any investment, and on which some row of the card rests."""
    held = {found.market.names[i] for i in results.held(found.decision.weights.max(axis=0))}
    return {name: why for name, why in found.market._doubts().items() if name in held}


def answer(found: Findings) -> list[str]:
    """A headline, and then what qualifies it."""
    if void := doubted_holdings(found):
        return [
            f"No rate can be given from these data: {plausible.in_words(void)}, which is not like "
            "any investment.",
            "The portfolios below rest on that, so do not act on their figures. Correct the data, "
            "or leave out what is no asset, and make the card again.",
        ]
    decision, period = found.decision, found.market._period
    loan = f"loan of {100 * found.terms.limit:g}% of own capital"
    loan += "" if period.years is None else f", for a term of {term(found)},"
    if not decision.viable.any():
        said = [f"No rate makes a {loan} suit both sides.", *_why_none(found)]
    else:
        rates = decision.rate[decision.viable]
        span = " to ".join(dict.fromkeys(yearly(found, x) for x in (rates.min(), rates.max())))
        said = [
            f"A {loan} suits both sides at {span} {unit(found)}, for borrowers who accept a risk "
            f"of {_borrowers(decision.alpha, decision.viable)}.",
            "That risk, α, is the chance that a borrower's return falls short of the promise.",
        ]
        if not decision.viable.all():
            others = _borrowers(decision.alpha, ~decision.viable)
            said.append(f"At a risk of {others}, no rate pays both.")
        if (broken := too_often(found) & decision.viable).any():
            at = _borrowers(decision.alpha, broken)
            said.append(f"Take care: at {at}, the promise was broken more often than it allows.")
        most = found.lending_limit
        if most is not None and (over := decision.viable & (found.terms.limit > most)).any():
            said.append(
                f"Take care: at {_borrowers(decision.alpha, over)}, the loan is above the lending "
                f"limit of the portfolio, which is as low as {most[over].min():.0%} of own capital."
            )
        if found.terms.funding_rate == 0:
            said.append("This lender pays nothing for money; give a funding rate for a real one.")
    if doubts := found.market._doubts():
        said.append(f"Check the data: {plausible.in_words(doubts)}, though no portfolio holds it.")
    if "calibration" in found.left_out:
        said.append("This rests on the model alone, whose promise real markets often break.")
    if not decision.converged.all():
        said.append("Some portfolios are not certified optimal: see the warnings.")
    return said
