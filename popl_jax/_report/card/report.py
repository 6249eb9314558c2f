"""`report`: from a file, a history or a market to the card."""

from __future__ import annotations

import html
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from popl_jax import _io
from popl_jax._engine import stages
from popl_jax._io.inputs import market_or_history
from popl_jax._lending.limits.margins import USUAL_MAINTENANCE, Margins
from popl_jax._lending.margin.book import Book, load_book
from popl_jax._lending.margin.stress_book import named_scenarios
from popl_jax._lending.pricing.dated_rates import is_series, latest_yearly
from popl_jax._lending.pricing.decide_rate import RateDecision
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, converter_of
from popl_jax._report.book.study import Wanted
from popl_jax._util import (
    InputError,
    PathLike,
    listed,
    replacing,
    warned_once,
)
from popl_jax._util.argument_types import EstimatorLike, Rate, Shrinkage

from .contract import Terms
from .evidence import Loans
from .findings import Findings, examine
from .page import opening, page
from .words import implausible_holdings

_OF_SCENARIOS = ("paths", "index", "volatility_factor")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateCard:
    """The result of `report`: the page as `html`, and its opening sentences as `answer`.

    `rate` is the one to post, for the term; NaN if there is none. `limit`, `maintenance` and
    `borrows` have an entry for each α. `decision` has each α's own rate at the full `limit`.
    """

    html: str
    answer: str
    decision: RateDecision
    rate: float = np.nan
    limit: np.ndarray | None = None
    maintenance: np.ndarray | None = None
    borrows: np.ndarray | None = None

    def save(self, path: PathLike) -> None:
        """Write the page, which is one file with no scripts and nothing to fetch.

        Examples:
            >>> pj.report("port0", 0.3, funding_rate=0.01).save("card.html")
        """
        with replacing(path) as draft:
            draft.write_text(self.html, encoding="utf-8", errors="backslashreplace")

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        frame = 'sandbox title="Rate card" style="width:100%;height:900px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return f"RateCard({self.answer})"


def noted() -> AbstractContextManager[list[str]]:
    """The package's warnings, for the card, whatever the filters. Each is then passed on, once."""
    return warned_once()


def card_of(found: Findings, source: str, command: str, warned: list[str]) -> RateCard:
    """The findings as a page and its headline figures."""
    said = opening(found)
    contract = None if implausible_holdings(found) else found.contract
    return RateCard(
        html=page(found, source, command, warned),
        answer=" ".join([said.headline, *said.sentences]),
        decision=found.decision,
        rate=np.nan if contract is None else contract.rate,
        limit=found.loan,
        maintenance=found.maintenance,
        borrows=np.zeros(found.loan.size, bool) if contract is None else contract.borrows,
    )


def funding_for_term(given: Any, source: Market | pd.DataFrame, horizon: Any) -> float:
    """The model lends today, so of dated rates it takes the latest."""
    converter = converter_of(source, horizon)
    if not is_series(given):
        return converter.one_amount("funding_rate", given)
    if isinstance(source, Market):
        raise InputError("A dated funding_rate needs a history with dates. Give one number.")
    return latest_yearly("funding_rate", given, source, 1) * converter.period.in_years("rate")


def _loans(
    book: Any, source: Market | _io.History, given: dict[str, Any], funding_rate: Any, seed: int
) -> Loans | None:
    """The `book` argument, with its history and the options that were `given` for it."""
    if book is None:
        if given:
            raise InputError(
                f"{next(iter(given))} applies only to a book. Give one, or leave it out."
            )
        return None
    if isinstance(source, Market):
        raise InputError("A book is replayed through a history. Give one, and not a Market.")
    terms, wanted = dict(given), Wanted()
    draws = {name: terms.pop(name) for name in _OF_SCENARIOS if name in terms}
    if "scenarios" in terms:
        wanted = Wanted(named_scenarios(terms.pop("scenarios")), draws | {"seed": seed})
    elif draws:
        raise InputError(
            f"{next(iter(draws))} applies only to scenarios. Give some, or leave it out."
        )
    terms |= {"funding_rate": funding_rate} if is_series(funding_rate) else {}
    book = book if isinstance(book, Book) else load_book(book, source.frame)
    return Loans(book, source, terms.pop("proxies", None), terms, wanted)


def _shown(value: Any) -> str:
    """An argument as the card records it. A table would fill the page."""
    return f"<{type(value).__name__}>" if hasattr(value, "iloc") else repr(value)


def report(
    source: Any,
    alpha: ArrayLike = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45),
    *,
    horizon: float | str = 1,
    funding_rate: Any = 0.0,
    limit: float = 1.0,
    share: float = 0.5,
    maintenance: float = USUAL_MAINTENANCE,
    delay: int | str = 0,
    slippage: float = 0.0,
    constraints: Constraints | None = None,
    shrinkage: Shrinkage = None,
    seed: int = 0,
    clients: ArrayLike | None = None,
    book: Book | PathLike | None = None,
    proxies: Mapping[str, str] | None = None,
    estimator: EstimatorLike = None,
    progress: bool | None = None,
    delisting_return: float | Mapping[str, float] | None = None,
    rival_rate: Rate | None = None,
    policies: Mapping[str, Any] | None = None,
    benchmark: Any = None,
    attrition: float | str | None = None,
    scenarios: Any = None,
    paths: int | None = None,
    index: str | None = None,
    volatility_factor: float | None = None,
    volume: Any = None,
    participation: float | None = None,
    minimum: Margins | str | None = None,
) -> RateCard:
    """Write a one-page report of the rate to post, the loan limit, the margin and the evidence.

    With a `book`, the page is first about that: what it earns, and what it could lose.

    Args:
        source: a name or path as for `load`, returns as from `load_returns`, or a `Market`.
        horizon: the loan's term, in rows or as a duration such as "1y".
        funding_rate: the lender's funding rate: over that term, or as "4%/y"; or yearly rates by
            date, as in `replay`, of which the model's rate takes the latest.
        limit: the largest loan, as a multiple of own capital. The card offers less where a
            portfolio's lending limit is lower.
        book: the loans already made, to be replayed through the history: a `Book`, or its path.

    The other options are those of `load`, `post_rate`, `simulate`, `replay` and `stress_book`.

    Examples:
        >>> card = pj.report("port0", [0.1, 0.3], funding_rate=0.01)  # a notebook shows it
        >>> print(f"{card.rate:.2%}", card.borrows)
        2.21% [ True  True]
    """
    terms = Terms(
        alpha=alpha,
        funding_rate=funding_rate,
        limit=limit,
        share=share,
        maintenance=maintenance,
        delay=delay,
        slippage=slippage,
        constraints=constraints,
        seed=seed,
        clients=clients,
    )
    how = Estimator.of(estimator, shrinkage)
    files = source if isinstance(source, list | tuple) else [source]
    is_named = all(isinstance(path, str | os.PathLike) for path in files)
    of_book: dict[str, Any] = {"proxies": proxies, "policies": policies, "benchmark": benchmark}
    of_book |= {"attrition": attrition, "volume": volume, "participation": participation}
    of_book |= {"scenarios": scenarios, "paths": paths, "index": index}
    of_book |= {"volatility_factor": volatility_factor, "minimum": minimum}
    of_book = {name: x for name, x in of_book.items() if x is not None}
    with noted() as warned, stages(progress) as stage:
        stage("reading")
        if not isinstance(read := market_or_history(source), Market):
            read = read.with_delisting_return(delisting_return)
        elif delisting_return is not None:
            raise InputError(
                "delisting_return applies only to a history. Give one, or leave it out."
            )
        loans = _loans(book, read, of_book, funding_rate, seed)
        rows = read if isinstance(read, Market) else read.frame
        for_term = replace(terms, funding_rate=funding_for_term(funding_rate, rows, horizon))
        if rival_rate is not None:
            rival = converter_of(rows, horizon).one_rate("rival_rate", rival_rate)
            for_term = replace(for_term, rival_rate=rival)
        with unit_mistakes.judged_as_typed():
            found = examine(read, horizon, how, for_term, loans, stage)
    name = listed(files, str, most=2) if is_named else f"a {type(source).__name__}"
    given = vars(terms) | {"alpha": np.asarray(alpha).tolist(), "rival_rate": rival_rate}
    given |= {"horizon": horizon, "shrinkage": shrinkage, "estimator": str(how)}
    given |= {} if book is None else {"book": book, **of_book}
    given |= {} if delisting_return is None else {"delisting_return": delisting_return}
    options = ", ".join(f"{key}={_shown(value)}" for key, value in given.items())
    return card_of(
        found, name, f"pj.report({repr(name) if is_named else '...'}, {options})", warned
    )
