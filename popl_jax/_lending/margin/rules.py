"""Lending rules for a book: how much each account may owe, and when it is called."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popl_jax._engine.jobs import fingerprint
from popl_jax._lending.limits.lending_value import LendingValue
from popl_jax._lending.limits.margins import US, Margins, Schedule, Unstated, as_margins, weighted
from popl_jax._util import Floats, InputError
from popl_jax.core._margin import pledged

from .collateral import Collateral
from .positions import Positions, compact

BY_RISK = "lending-values"


class AccountMargins(NamedTuple):
    """Each account's margins. If its positions have margins of their own, these are their means."""

    maintenance: Floats  # on its long positions
    short_maintenance: Floats
    lending_value: Floats | None = None  # None sets no limit
    by_position: Positions | None = None

    @classmethod
    def of(
        cls,
        rule: Margins,
        positions: Positions,
        stated: Positions | None,
        counted: np.ndarray | None = None,
        least: Schedule | None = None,
    ) -> "AccountMargins":
        """`stated` are the book's own margins, and `counted` marks the assets that have a value."""
        own = Schedule.of(rule, positions.holders())
        stated = stated if isinstance(rule.maintenance, Unstated) else None
        is_plain = own.is_by_account and stated is None and least is None
        if is_plain and (own.lent is None or own.lent.by_asset is None):
            lent = None if own.lent is None else own.lent.by_account
            return cls(own.long.by_account, own.long.by_account, lent)
        found, parts = np.empty((3, len(positions.accounts))), []
        for span, rows in positions.blocks():
            rows = rows if counted is None else rows * counted
            margins = np.broadcast_to(own.maintenance(span, rows), rows.shape)
            if stated is not None:
                is_higher = (rows < 0) & (own.short is not None)
                written = np.maximum(stated.rows(span), margins * is_higher)
                margins = np.where(stated.rows(span) > 0, written, margins)
            limits = [own.lending_value(span, rows)]
            if least is not None:
                margins = np.maximum(margins, least.maintenance(span, rows))
                limits.append(least.lending_value(span, rows))
            found[:2, span] = weighted(margins, rows.clip(0)), weighted(margins, rows.clip(max=0))
            found[2, span] = np.min(
                [x for x in limits if x is not None] or [np.ones(len(rows))], axis=0
            )
            parts.append(compact(margins * (rows != 0)))
        lent = None if own.lent is None else found[2]
        return cls(found[0], found[1], lent, positions._replace(parts=parts))

    def shares(self, which: slice | np.ndarray) -> Floats:
        """The margins of some accounts, which broadcast with their holdings of all assets."""
        if self.by_position is None:
            return self.maintenance[which, None]
        return self.by_position.rows(which)

    def pledged(self, which: slice | np.ndarray, holdings: Floats) -> Floats:
        return pledged(holdings, self.shares(which))

    def mean(self, long: Floats, short: Floats) -> Floats:
        """Each account's maintenance margin, averaged over its long and short collateral."""
        more = (self.short_maintenance - self.maintenance) * short
        return self.maintenance + more / np.where(short > 0, long + short, 1)

    def cushion(self, long: Floats, short: Floats, debt: Floats) -> tuple[Floats, Floats]:
        """The equity above the margin, and what a move of 100% against every holding takes."""
        kept, due = (1 - self.maintenance) * long, (1 + self.short_maintenance) * short
        return kept - due - debt, kept + due


class BookRules(NamedTuple):
    names: list[str]
    margins: list[AccountMargins]
    debt: Floats  # rules by accounts

    def identity(self) -> list[Any]:
        """Stores keep it, so it must not change for rules with one margin an account."""
        detailed = [x.by_position for x in self.margins if x.by_position is not None]
        more = [fingerprint([rows]) for x in detailed for _, rows in x.blocks()]
        return [self.names, np.stack([x.maintenance for x in self.margins]), self.debt, *more]


def margins_for(rule: Any, held: Collateral, progress: bool | None) -> AccountMargins:
    """One rule, in any of its forms, as numbers for each account."""
    if isinstance(rule, str) and rule.casefold() != US:
        if rule != BY_RISK:
            raise InputError(
                f"{rule!r} is not a margin rule. Give a number, Margins, {US!r} or {BY_RISK!r}."
            )
        rule = Margins(*held.by_risk(progress))
    elif isinstance(rule, LendingValue):
        parts = np.nan_to_num([np.minimum(rule.maintenance, 1), rule.lending_value])
        rule = Margins(*(dict(zip(rule.names, x, strict=True)) if x.ndim else x for x in parts))
    counted = np.isin(np.arange(len(held.positions.assets)), held.kept)
    return AccountMargins.of(
        as_margins("maintenance", rule), held.positions, held.stated_margins, counted, held.minimum
    )


def rules_for(
    held: Collateral, debt: Floats, rules: Any, fully_drawn: bool, progress: bool | None
) -> BookRules:
    """Each account's maintenance and debt under each of the named rules."""
    if not isinstance(rules, Mapping) or not rules:
        raise InputError("rules must map names to rules, as in {'Reg T': pj.Margins(0.25, 0.5)}.")
    every, debts = [margins_for(rule, held, progress) for rule in rules.values()], []
    for terms in every:
        most = np.inf if terms.lending_value is None else held.most_debt(terms.lending_value)
        debts.append(most if fully_drawn and np.ndim(most) else np.minimum(debt, most))
    if fully_drawn and all(terms.lending_value is None for terms in every):
        raise InputError(
            "fully_drawn needs a rule with a lending value, as in rules={'Reg T': "
            "pj.Margins(0.25, 0.5)} (--rule 50%/25%)."
        )
    return BookRules(list(map(str, rules)), every, np.stack(debts))
