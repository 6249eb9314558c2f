"""Lending rules for a book: how much each account may owe, and when it is called."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popl_jax._lending.limits.lending_value import LendingValue
from popl_jax._util import Floats, InputError

from .collateral import AccountMargins, Collateral

BY_RISK = "lending-values"


@dataclass(frozen=True, eq=False)
class Margins:
    """A rule for `replay`. Each is one number, one for each account, or a mapping from them.

    A loan is called when equity is under `maintenance` times the collateral. With a
    `lending_value`, a debt is first paid down to that share of it: Reg T's is 0.5.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> rules = {"as it stands": 0.25, "Reg T": pj.Margins(0.25, lending_value=0.5)}
        >>> pj.replay(book, "made-up-daily", rules=rules)["lent"].values
        array([700., 500.])
    """

    maintenance: Any = 0.25
    lending_value: Any = None

    def _for(self, held: Collateral, by_risk: bool = False) -> AccountMargins:
        """These margins, checked, with a number for each account."""
        book, outside = held.positions, "is outside [0, 1); give a fraction, as in 0.25."
        margin, value = book.each("maintenance", self.maintenance), self.lending_value
        book.refuse((margin < 0) | (margin >= 1 + by_risk), "maintenance", margin, outside)
        if value is not None:
            value = book.each("lending_value", value)
            book.refuse((value < 0) | (value > 1), "lending_value", value, outside)
        return AccountMargins(margin, value)


class BookRules(NamedTuple):
    """The arrays are rules by accounts."""

    names: list[str]
    maintenance: Floats
    debt: Floats


def _terms(rule: Any, held: Collateral, progress: bool | None) -> AccountMargins:
    """One rule, in any of its forms, as numbers for each account."""
    if isinstance(rule, str):
        if rule != BY_RISK:
            raise InputError(f"{rule!r} is no rule. Give a number, Margins or {BY_RISK!r}.")
        return held.by_risk(progress)
    if isinstance(rule, LendingValue):
        parts = np.nan_to_num([np.minimum(rule.maintenance, 1), rule.lending_value])
        named = (dict(zip(rule.names, x, strict=True)) if x.ndim else x for x in parts)
        return Margins(*named)._for(held, by_risk=True)
    return (rule if isinstance(rule, Margins) else Margins(rule))._for(held)


def rules_for(
    held: Collateral, debt: Floats, rules: Any, fully_drawn: bool, progress: bool | None
) -> BookRules:
    """Each account's maintenance and debt under each of the named rules."""
    if not isinstance(rules, Mapping) or not rules:
        raise InputError("rules must map names to rules, as in {'Reg T': pj.Margins(0.25, 0.5)}.")
    every, debts = [_terms(rule, held, progress) for rule in rules.values()], []
    for terms in every:
        most = np.inf if terms.lending_value is None else held.most_debt(terms.lending_value)
        debts.append(most if fully_drawn and np.ndim(most) else np.minimum(debt, most))
    if fully_drawn and all(terms.lending_value is None for terms in every):
        raise InputError(
            "fully_drawn needs a rule with a lending value, as in rules={'Reg T': "
            "pj.Margins(0.25, 0.5)} (--rule 50%/25%)."
        )
    return BookRules(
        list(map(str, rules)), np.stack([x.maintenance for x in every]), np.stack(debts)
    )
