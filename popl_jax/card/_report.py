"""`report`: from a file, a history or a market to the card."""

import html
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _reading
from .._base import DataWarning, PathLike, UncertifiedWarning, listed, replacing, warn
from ..constraints import Constraints
from ..market import Market, history
from ..rates import RateDecision
from ._findings import Findings, Terms, examine
from ._page import page
from ._words import answer

_ALPHA = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateCard:
    """The page as `html`, its opening words as `answer`, and the `decision` behind its rates."""

    html: str
    answer: str
    decision: RateDecision

    def save(self, path: PathLike) -> None:
        with replacing(path) as draft:
            draft.write_text(self.html, encoding="utf-8", errors="backslashreplace")

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        frame = 'sandbox title="Rate card" style="width:100%;height:900px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'

    def __repr__(self) -> str:
        return f"RateCard({self.answer})"


@contextmanager
def noted() -> Iterator[list[str]]:
    """The package's warnings, for the card, whatever the filters. Each is then passed on, once."""
    said: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("always", UncertifiedWarning)
            yield said
    finally:
        for text, category in {str(x.message): x.category for x in caught}.items():
            said += [text] * issubclass(category, DataWarning | UncertifiedWarning)
            warn(text, category)


def card_of(found: Findings, source: str, command: str, warned: list[str]) -> RateCard:
    said = answer(found)
    text = page(found, said, source, command, warned)
    return RateCard(html=text, answer=" ".join(said), decision=found.decision)


def report(
    source: Any,
    alpha: ArrayLike = _ALPHA,
    *,
    horizon: float | str = 1,
    funding_rate: float = 0.0,
    limit: float = 1.0,
    share: float = 0.5,
    maintenance: float = 0.25,
    delay: int | str = 0,
    slippage: float = 0.0,
    constraints: Constraints | None = None,
    shrinkage: str | bool | None = None,
    seed: int = 0,
) -> RateCard:
    """One page: for whom a loan suits both sides, at what rate, and the evidence.

    Args:
        source: a name or path as for `load`, returns as from `load_returns`, or a `Market`.
        horizon: the loan's term, in rows or as a duration such as "1y".
        funding_rate: what the lender pays for money, over that term.

    The other options are those of `decide_rate` and `simulate`.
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
    )
    paths = source if isinstance(source, list | tuple) else [source]
    is_named = all(isinstance(path, str | os.PathLike) for path in paths)
    with noted() as warned:
        if is_named:
            read = _reading.read(source, _reading.Hints(wide=bool(shrinkage)), Market)
        else:
            read = source if isinstance(source, Market) else history(source)
        found = examine(read, horizon, shrinkage, terms)
    name = listed(paths, str, most=2) if is_named else f"a {type(source).__name__}"
    given = vars(terms) | {"alpha": np.asarray(alpha).tolist()}
    given |= {"horizon": horizon, "shrinkage": shrinkage}
    options = ", ".join(f"{key}={value!r}" for key, value in given.items())
    return card_of(
        found, name, f"pj.report({repr(name) if is_named else '...'}, {options})", warned
    )
