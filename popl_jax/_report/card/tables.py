"""The card's tables, as text."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from popl_jax._report.book.text import TextColumns, of_lent, share
from popl_jax._results import points, quantities
from popl_jax._results.quantities import risk

from . import words
from .findings import Findings
from .outlook import PATHS, Variant
from .words import multiple

_UNSEEN = 3 / PATHS
_VARIANTS = {
    "card": "This card",
    "half": "Half the loan",
    "more": "One and a half times the loan",
    "asked": "The full loan limit, at a margin of {margin}",
    "slow": "Liquidated ten days after the call",
    "uncalled": "With no margin calls",
}


class TextTable(NamedTuple):
    titles: list[str]
    rows: list[list[str]]
    marked: list[bool]  # the rows that are the card's own

    @classmethod
    def of(cls, columns: Mapping[str, list[str] | None], marked: object = False) -> "TextTable":
        kept = {title: cells for title, cells in columns.items() if cells is not None}
        rows = [list(row) for row in zip(*kept.values(), strict=True)]
        return cls(list(kept), rows, np.broadcast_to(marked, len(rows)).tolist())  # type: ignore[call-overload]


def _probability(value: float, error: float) -> str:
    """A probability to two digits, or as a bound if it was simulated and hardly a path had it."""
    if error and value < _UNSEEN:
        return f"< {of_lent(_UNSEEN, 1)}"
    return "100%" if value > 0.995 else of_lent(value, 1)


def rates(found: Findings) -> TextTable:
    """For each α: the floor, the ceilings, the loan and the margin."""
    d, yearly, most = found.reasoning, partial(words.yearly, found), found.lending_limit
    borrows = np.zeros(d.alpha.size, bool) if found.contract is None else found.contract.borrows
    has_loan, model = found.loan > 0, d.ceiling if d.model_ceiling is None else d.model_ceiling
    is_even = np.ptp(found.clients) == 0
    columns = {
        "Risk tolerance α": [*map(risk, d.alpha)],
        "Floor": [*map(yearly, np.where(has_loan, d.floor, np.nan))],  # type: ignore[arg-type]
        "Calibrated ceiling": None if d.model_ceiling is None else [*map(yearly, d.ceiling)],
        "In-sample ceiling": [*map(yearly, model)],
        "Rate for this α alone": [*map(yearly, np.where(has_loan, d.rate, np.nan))],
        "Lending limit": None
        if most is None
        else ["> 10×" if x > 10 else f"{np.floor(100 * x) / 100:.2f}×" for x in most],
        "Loan": [*map(multiple, found.loan)],
        "Margin": [
            risk(x) if lent else "-" for x, lent in zip(found.maintenance, has_loan, strict=True)
        ],
        "Clients": None if is_even else [*map(share, found.clients)],
    }
    return TextTable.of(columns, borrows & (not words.implausible_holdings(found)))


def _names(found: Findings) -> list[str]:
    alpha = found.decision.alpha
    return [f"The {name}, at α = {risk(alpha[i])}" for name, i in found.featured.items()]


def portfolio(found: Findings) -> TextTable:
    """The holdings of the featured borrowers."""
    mixes = found.decision.weights[list(found.featured.values())]
    held = points.held(mixes.max(axis=0))
    columns = {
        name: [quantities.percent(x) if x >= points.HELD else "-" for x in mix[held]]
        for name, mix in zip(_names(found), mixes, strict=True)
    }
    return TextTable.of({"Asset": [found.market.names[i] for i in held], **columns})


def borrowers(found: Findings) -> TextTable:
    """The featured borrowers' probabilities of a margin call and of default."""
    contract, outlook, record = found.contract, found.outlook, found.variants["card"].record
    assert contract is not None and outlook is not None
    rows: dict[str, list[str]] = {}
    for i in found.featured.values():
        loan, margin = contract.loan[i], contract.maintenance[i]
        call, default, _ = outlook.one(i, contract.rate)
        cells = {
            "Loan": multiple(loan),
            "Price drop that triggers a margin call": share(1 - loan / ((1 + loan) * (1 - margin))),
            "Price drop that wipes out the equity": share(1 / (1 + loan)),
            "Probability of a margin call": _probability(*call),
            "… if volatility doubles and the mean return is 0": _probability(*found.crisis[i][0]),
            "Past terms with a margin call": record and share(record.called[i]),
            "Probability of default": _probability(*default),
            "… if volatility doubles and the mean return is 0 ": _probability(*found.crisis[i][1]),
        }
        for name, cell in cells.items():
            if cell:
                rows.setdefault(name, [name]).append(cell)
    return TextTable(["", *_names(found)], list(rows.values()), [False] * len(rows))


def variants(found: Findings) -> TextTable:
    """The contract beside variants with larger loans, smaller loans and slower liquidation."""
    every, is_under = found.variants, found.terms.is_under_margin

    def worst(variant: Variant) -> str:
        return of_lent(variant.record.worst, 1) if variant.record else "-"

    calls = [
        "on the first day" if name == "asked" and is_under else _probability(*x.call)
        for name, x in every.items()
    ]
    columns = {
        "Contract": [
            _VARIANTS[name].format(margin=risk(found.terms.maintenance)) for name in every
        ],
        "Mean loan": [multiple(x.loan) for x in every.values()],
        "Probability of a call": calls,
        "Probability of default": [_probability(*x.default) for x in every.values()],
        "Profit": [words.yearly(found, x.profit[0]) for x in every.values()],
        "Worst historical loss": [*map(worst, every.values())] if every["card"].record else None,
    }
    return TextTable.of(columns, [name == "card" for name in every])


def other_rates(found: Findings) -> TextTable:
    """Who would borrow at other rates, and what the lender would earn."""
    contract, every, own = found.contract, found.other_rates, found.variants["card"]
    assert contract is not None and found.misjudged is not None
    takers = np.array([contract.clients @ contract.borrows_at(rate) for rate in every])
    earned = takers * [x.loan * x.profit[0] for x in every.values()]
    earned /= (contract.clients @ contract.borrows) * own.loan * own.profit[0]
    columns = {
        "Rate": [words.yearly(found, rate) for rate in every],
        "Clients who borrow": [*map(share, takers)],
        "Profit": [words.yearly(found, x.profit[0]) for x in every.values()],
        "Total profit, relative to this card": [f"{x:.0%}" for x in earned],
    }
    for name, ceilings in zip(found.featured, found.misjudged.ceilings.T, strict=True):
        columns[f"Probability that the loan pays off for the {name}"] = [
            share((ceilings > rate).mean()) for rate in every
        ]
    return TextTable.of({**columns}, [rate == contract.rate for rate in every])


def walk(found: Findings) -> TextTable:
    """The results of the backtest for each α."""
    assert found.walk is not None
    result, each = found.walk.result, found.walk.by_alpha
    flags = [" !" * bool(x) for x in words.too_often(found)]
    columns = {
        "Risk tolerance α": [*map(risk, found.decision.alpha)],
        "Breach rate": [
            f"{x:.1%}{flag}" for x, flag in zip(result["breach_rate"].values, flags, strict=True)
        ],
        "Breach rate without calibration": [f"{x:.1%}" for x in result["model_breach_rate"].values],
        **{x.capitalize(): [*map(str, each[x])] for x in ("loans", "calls", "defaults")},
        "Mean rate": [words.yearly(found, x) for x in each["rate"]],
        "Lender's profit": [words.yearly(found, x) for x in each["profit"]],
        "Worst loss": ["-" if np.isnan(x) else of_lent(x, 1) for x in each["worst_loss"]],
    }
    return TextTable.of({**columns})


def rate_range(found: Findings) -> TextTable:
    """The model's rate under other assumptions."""
    own = np.nan if found.contract is None else found.contract.rate
    rates = {"As on this card": own} | found.rate_range
    cells = ["none" if np.isnan(x) else words.yearly(found, x) for x in rates.values()]
    return TextTable.of({"Assumption": [*rates], "Rate": cells}, np.arange(len(rates)) == 0)


def titled(found: Iterable[tuple[str, TextColumns]]) -> list[tuple[str, TextTable]]:
    """A book's tables, with their columns' names as titles."""
    return [
        (title, TextTable.of({name.replace("_", " ").capitalize(): x for name, x in table.items()}))
        for title, table in found
    ]
