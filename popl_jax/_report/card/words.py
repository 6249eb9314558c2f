"""The model's rate, in words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from popl_jax._lending.limits.haircuts import CRASH, ENOUGH_YEARS
from popl_jax._lending.limits.margins import US_RULES, is_looser_than_us
from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._market import plausibility
from popl_jax._market.market import data_of, period_of
from popl_jax._report.book.text import Tile, of_lent, share
from popl_jax._results import points, quantities
from popl_jax._results.quantities import count

from .contract import BUFFER
from .findings import Findings

_SURPRISE = 0.05  # the significance level of the test for too many breaches
_FEW_TERMS, _FIRST_SENTENCES = 5, 3
_WORTH_SAYING = 0.001  # a year


class Answer(NamedTuple):
    headline: str
    tiles: list[Tile]
    sentences: list[str]  # the few that are read first
    details: list[str] = []  # noqa: RUF012
    cautions: list[str] = []  # noqa: RUF012


def unit(found: Findings) -> str:
    return "per period" if period_of(found.market).years is None else "a year"


def per_unit(found: Findings, figure: str) -> str:
    """The title of a figure with its unit of time, such as "Yearly rate"."""
    return f"Yearly {figure}" if unit(found) == "a year" else f"{figure.capitalize()} per period"


def term(found: Findings) -> str:
    period = str(period_of(found.market))
    return period if period[0].isdigit() else f"one {period}"


def term_name(found: Findings) -> str:
    period = str(period_of(found.market))
    return period if period.isalpha() else "term"


def yearly(found: Findings, rate: float) -> str:
    """A rate for the term, written as a yearly one in simple proportion."""
    return quantities.percent(round(rate / (period_of(found.market).years or 1), 9))


def multiple(loan: float) -> str:
    return f"{loan:.3g}×" if loan > 0 else "none"


def _span(values: np.ndarray, written: Callable[[Any], str]) -> str:
    return " to ".join(dict.fromkeys(map(written, (values.min(), values.max()))))


def _borrowers(alpha: np.ndarray, chosen: np.ndarray) -> str:
    risks, first = list(map(quantities.risk, alpha[chosen])), int(chosen.argmax())
    if len(risks) > 2 and chosen[first : first + len(risks)].all():
        return f"{risks[0]} to {risks[-1]}"
    return " or ".join(risks)


def too_often(found: Findings) -> np.ndarray:
    """For each α, whether the backtest had significantly too many breaches."""
    if found.walk is None:
        return np.zeros(found.decision.alpha.size, bool)
    breach = found.walk.result["breach"].values
    chance_of_as_many = special.bdtrc(breach.sum(axis=0) - 1, len(breach), found.decision.alpha)
    return chance_of_as_many < _SURPRISE


def worst_on_record(found: Findings) -> tuple[float, str] | None:
    """The larger of the worst losses in the replay and in the backtest, with its date."""
    record, walk = found.variants["card"].record, found.walk
    if walk is not None and walk.worst > (record.worst if record else 0):
        return walk.worst, f"to {start_label(walk.when)}, in the backtest"
    return None if record is None else (record.worst, f"from {record.when}")


def is_calm(found: Findings) -> bool:
    return found.average_worst is not None and found.average_worst > -CRASH


def _range(found: Findings) -> str:
    """The lowest and highest rates under the assumptions that were tried; empty if none were."""
    own = np.nan if found.contract is None else found.contract.rate
    rates = np.array([own, *found.rate_range.values()])
    if not found.rate_range or np.isnan(rates).all():
        return ""
    years = period_of(found.market).years or 1
    span = _span(rates[~np.isnan(rates)], lambda x: f"{x / years:.1%}")
    return span + ", or no rate," * bool(np.isnan(rates[1:]).any())


def on_other_assumptions(found: Findings) -> str:
    other = _range(found).removesuffix(", or no rate,")
    return other and f"Under other assumptions, the model's rate is {other} {unit(found)}."


def _tiles(found: Findings) -> list[Tile]:
    contract = found.contract
    assert contract is not None
    borrows, worst, other = contract.borrows, worst_on_record(found), _range(found)
    slow = found.variants.get("slow")
    caption = "of the amount lent"
    if is_calm(found):
        caption = "the history contains no crash"
    elif worst and slow and slow.record and slow.record.worst > worst[0]:
        caption += f"; {of_lent(slow.record.worst, 1)} if liquidated ten days after a margin call"
    return [
        Tile(
            per_unit(found, "interest rate"),
            yearly(found, contract.rate),
            other and f"{other} under other assumptions",
        ),
        Tile(
            "Loan limit", _span(contract.loan[borrows], multiple), "of the borrower's own capital"
        ),
        Tile("Maintenance margin", _span(contract.maintenance[borrows], quantities.risk)),
        Tile("Clients who borrow", share(contract.clients @ borrows)),
        Tile(
            per_unit(found, "expected profit"),
            yearly(found, found.variants["card"].profit[0]),
            "of the amount lent",
        ),
        Tile(
            f"Loss in the worst {term_name(found)} of the history",
            of_lent(worst[0], 1) if worst else "not known",
            caption if worst else "",
        ),
    ]


def _why_less(found: Findings) -> list[str]:
    """Why the loan at the given limit is not the one that is offered."""
    terms, asked = found.terms, f"A loan of {multiple(found.terms.limit)} own capital"
    among = found.clients > 0 if found.contract is None else found.contract.borrows
    margin = f"the maintenance margin of {quantities.risk(terms.maintenance)}"
    if terms.is_under_margin:
        return [f"{asked} is below {margin} on its first day, and would be liquidated at once."]
    if terms.roomy_limit < terms.limit:
        return [
            f"{asked} would get a margin call after a price drop of less than {BUFFER:.0%}, at "
            f"{margin}."
        ]
    if (over := among & (found.loan < terms.limit)).any():
        at = _borrowers(found.decision.alpha, over)
        return [f"{asked} is above the portfolio's lending limit at a risk tolerance of {at}."]
    return []


def _why_none(found: Findings) -> list[str]:
    """Why no rate suits both sides."""
    decision, per, can = found.reasoning, unit(found), found.loan * found.clients > 0
    assert decision.floor is not None
    if found.withdrawn is not None:
        lost = yearly(found, -found.withdrawn.profit[0])
        return [
            f"Once margin calls are counted, the best rate loses {lost} {per} of the amount lent."
        ]
    rival = found.terms.rival_rate
    if rival is not None and can.any() and rival <= decision.floor[can].min():
        needs = yearly(found, decision.floor[can].min())
        return [
            f"A competitor lends at {yearly(found, rival)} {per}, and this lender needs {needs}."
        ]
    bare = (found.loan == 0) & (found.clients > 0) & (not can.any() or decision.ceiling > 0)
    spread = [
        f"At a risk tolerance of {_borrowers(decision.alpha, bare)}, the portfolio is too risky "
        "to lend against; a cap on each holding, such as --max-share 10%, may help."
    ] * bool(bare.any() and found.terms.roomy_limit)
    if not can.any():
        return spread
    i = int(np.where(can, decision.ceiling, -np.inf).argmax())
    floor = decision.floor[i]
    needs = f"needs {yearly(found, floor)}" if np.isfinite(floor) else "loses at any rate"
    best = f"{yearly(found, decision.ceiling[i])} {per}"
    best += f", at a risk tolerance of {quantities.risk(decision.alpha[i])}"
    whom = "a borrower with a loan" if spread else "a borrower"
    said = [f"The highest rate that {whom} would pay is {best}, and the lender {needs}.", *spread]
    if decision.safe_limit is not None and (safe := decision.safe_limit[can].max()) > 0:
        said.append(
            "With some borrowers, the lender would break even on average on a loan of less than "
            f"{safe:.0%} of own capital."
        )
    if decision.model_ceiling is not None and (decision.model_ceiling > decision.floor).any():
        said.append("The model alone would allow a loan, but not once it is tested out of sample.")
    if period_of(found.market).is_short(found.market.volatility):
        said.append(
            "The term is short. Over a longer horizon, the mean return grows faster than the risk."
        )
    return said


def implausible_holdings(found: Findings) -> plausibility.Reasons:
    """The assets that are not like any investment, and on which some row of the card rests."""
    held = {found.market.names[i] for i in points.held(found.decision.weights.max(axis=0))}
    return {
        name: why
        for name, why in data_of(found.market).implausible_assets().items()
        if name in held
    }


def _worst(found: Findings) -> list[str]:
    """A sentence on the worst term on record."""
    if (worst := worst_on_record(found)) is None:
        return []
    name = term_name(found)
    said = f"No {name} in the history would have caused a loss"
    if worst[0]:
        said = (
            f"The worst {name} in the history, {worst[1]}, would have lost {of_lent(worst[0], 1)} "
            "of the amount lent"
        )
    if (record := found.variants["card"].record) and record.most_called:
        most = "every loan gets" if record.most_called == 1 else "some loans get"
        said += f"{';' if worst[0] else ', though'} in a bad one {most} a margin call"
    return [f"{said}."]


def _offer(found: Findings) -> tuple[str, list[str]]:
    """The headline and what follows from it, where there is a contract."""
    contract, alpha, per = found.contract, found.decision.alpha, unit(found)
    assert contract is not None
    borrows = contract.borrows
    loans, margins = contract.loan[borrows], contract.maintenance[borrows]
    size = f"{_span(loans, multiple)} own capital"
    varies = ", depending on the portfolio" * bool(np.ptp(loans) or np.ptp(margins))
    length = "" if period_of(found.market).years is None else f" for {term(found)}"
    headline = (
        f"Lend at {yearly(found, contract.rate)} {per}{length}, with a loan limit of {size} and a "
        f"maintenance margin of {_span(margins, quantities.risk)}{varies}."
    )
    who = (
        f"The rate suits clients with a risk tolerance of {_borrowers(alpha, borrows)}, which is "
        "the probability that they accept of earning less than planned."
    )
    return headline, [*_why_less(found), who, *_worst(found)]


def _thin_record(found: Findings) -> list[str]:
    """Cautions about a history that is calm or short."""
    market, contract = found.market, found.contract
    if contract is None or "calibration" in found.left_out or not market.observations:
        return []
    terms, said = market.observations / market.horizon, []
    years = market.observations / (market.periods_per_year or np.nan)
    if is_calm(found):
        calls = np.array([figures[0, 0] for figures in found.crisis.values()])
        loan, margin = contract.loan[contract.borrows], contract.maintenance[contract.borrows]
        fall = 1 - loan / ((1 + loan) * (1 - margin))
        said += [
            f"Caution: these {years:.2g} years contain no crash, so every risk shown here is "
            "understated.",
            f"A price drop of {_span(fall, share)} triggers a margin call. That has a probability "
            f"of {_span(calls, share)} if volatility doubles and the mean return is 0.",
        ]
    elif years < ENOUGH_YEARS:
        said.append(
            f"Caution: {years:.2g} years is a short history, which may miss the worst case."
        )
    if terms < _FEW_TERMS:
        said.append(f"Caution: the history contains only {count(terms, 'whole term')}.")
    return said


def _better_mix(found: Findings) -> list[str]:
    """A sentence on shrunk means, if their ceiling is higher and above the funding rate."""
    if (other := found.shrunk_ceiling) is None:
        return []
    gain, least = (
        other - found.decision.ceiling,
        _WORTH_SAYING * (period_of(found.market).years or 0),
    )
    if not (higher := (gain > least) & (other > found.terms.funding_rate)).any():
        return []
    return [
        "Shrinking the estimated means (--estimator shrunk) gives a higher calibrated ceiling at a "
        f"risk tolerance of {_borrowers(found.decision.alpha, higher)}, by up to "
        f"{yearly(found, gain[higher].max())} {unit(found)}"
        + ", though a lower one at others" * bool((gain < -least).any())
        + "."
    ]


def _cautions(found: Findings) -> list[str]:
    """Everything that the reader should beware of, with the gravest first."""
    said, contract, walk = list[str](), found.contract, found.walk
    if not found.decision.converged.all():
        said.append("Some portfolios are not certified optimal: see the warnings.")
    if "calibration" in found.left_out:
        said.append(
            "This is not tested out of sample, and real returns often fall short of the model's."
        )
    said += _thin_record(found)
    if contract is not None:
        if walk is not None and walk.profit < 0:
            lost = f"{yearly(found, -walk.profit)} {unit(found)}"
            said.append(f"Caution: out of sample, this lending rule lost {lost}.")
        if (broken := too_often(found) & contract.borrows).any():
            at = _borrowers(found.decision.alpha, broken)
            said.append(
                f"Caution: at a risk tolerance of {at}, returns fell below the promised level more "
                "often than that risk tolerance allows."
            )
        if found.terms.funding_rate == 0:
            said.append(
                "The lender's funding is assumed to cost nothing. Give a funding rate to count it."
            )
        loan, margin = (x[contract.borrows] for x in (contract.loan, contract.maintenance))
        if is_looser_than_us(margin, loan / (1 + loan)).any():
            said.append(f"These terms are looser than {US_RULES}.")
    if implausible := data_of(found.market).implausible_assets():
        said.append(
            f"Check the data: {plausibility.in_words(implausible)}, though no portfolio holds it."
        )
    return said


def answer(found: Findings) -> Answer:
    """The model's answer. The most serious caution is always among its first sentences."""
    if void := implausible_holdings(found):
        return Answer(
            f"No rate can be given from these data: {plausibility.in_words(void)}, which is not "
            "like any investment.",
            [],
            [
                "The figures below depend on these data, so do not act on them.",
                "Correct the data, or leave out any column that is not an asset, and make the "
                "card again.",
            ],
        )
    if found.contract is not None:
        (headline, said), tiles = _offer(found), _tiles(found)
    else:
        less, tiles = _why_less(found), []
        loan = "loan" if less else f"loan of {100 * found.terms.limit:g}% of own capital"
        loan += "" if period_of(found.market).years is None else f" for {term(found)}"
        headline, (first, *more) = (
            f"No interest rate suits both sides on a {loan}.",
            _why_none(found) or [""],
        )
        said = [*filter(None, [first, on_other_assumptions(found), *less, *more])]
    cautions = _cautions(found)
    shown = _FIRST_SENTENCES - bool(cautions)
    details = said[shown:] + _better_mix(found)
    return Answer(headline, tiles, said[:shown] + cautions[:1], details, cautions[1:])
