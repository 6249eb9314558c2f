"""A table of positions while it is being read, and the rows that come of it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history import dates
from popl_jax._io.history.number_parsing import MISSING
from popl_jax._io.table import Hints
from popl_jax._util import Floats

from . import currencies, vocabulary
from .columns import Columns
from .ledger import plain_name
from .sections import Section
from .vocabulary import says

MONEY = ("cash", "loan", "pending", "unsigned")  # the kinds of row that make up the balance
SUMS = ("total", "equity")


class Wishes(NamedTuple):
    """How accounts are to be read."""

    prices: Mapping[str, float]  # of every asset of the history; NaN where none is known
    hints: Hints
    columns: Mapping[str, str]
    cash_rows: Collection[str]
    exchange_rates: Mapping[str, float]
    leave_out: Collection[str] = ()


@dataclass
class Rows:
    """Arrays with an entry for each row of a table, and remarks keyed by the row's position."""

    names: np.ndarray
    kinds: np.ndarray  # "position", "lot", "ignored", "heading", or one of MONEY or SUMS
    values: Floats
    shares: Floats
    currencies: np.ndarray  # of the values; empty for the account's own
    quoted_in: np.ndarray  # the currency of the price
    is_estimated: np.ndarray  # valued from a price, and not by the file
    rates: dict[str, float] = field(default_factory=dict)  # exchange rates that the table shows
    currency: str = ""  # the account's, if the table shows it
    agreement: str = ""  # of shares × price with the values, in words
    notes: dict[int, str] = field(default_factory=dict)
    cautions: dict[int, str] = field(default_factory=dict)  # for a warning
    faults: dict[int, str] = field(default_factory=dict)  # for a refusal


def spelled(names: list[str], known: Collection[str]) -> list[str]:
    """The names as the history spells them, or otherwise as they were first written."""
    spellings = {plain_name(name).casefold(): name for name in known}
    return [x if x in known else spellings.setdefault(plain_name(x).casefold(), x) for x in names]


class PositionTable:
    """A table while it is read. Each step of `rows_of` corrects `found`, and notes what it did."""

    def __init__(self, section: Section, columns: Columns, wishes: Wishes) -> None:
        self.section, self.columns, self.wishes = section, columns, wishes
        self.stated_in = columns.weight if columns.value is None else columns.value
        self.price = self.numbers_in(columns.price)
        count = len(section.body)
        self.found = Rows(
            names=self._names(),
            kinds=np.full(count, "position", object),
            values=self.numbers_in(self.stated_in),
            shares=self.numbers_in(columns.shares),
            currencies=np.full(count, "", object),
            quoted_in=np.full(count, "", object),
            is_estimated=np.zeros(count, bool),
        )

    def numbers_in(self, column: int | None) -> Floats:
        numbers = self.section.numbers
        return np.full(len(numbers), np.nan) if column is None else numbers[:, column].copy()

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.asarray(pd.Series(self.found.kinds, dtype=object).isin(kinds))

    def rows_saying(self, columns: list[int], what: str) -> np.ndarray:
        """Which rows have a word of this list in any of these columns."""
        found = np.zeros(len(self.price), bool)
        for places, cells in (self.section.column(i).factorize() for i in columns):
            found |= np.array([says(what, cell) for cell in cells], bool)[places]
        return found

    @cached_property
    def word_columns(self) -> list[int]:
        """The columns that may name or describe a row."""
        section = self.section
        return [
            i
            for i, (title, role) in enumerate(zip(section.titles, section.roles, strict=True))
            if (role in ("symbol", "name", "isin") or not title or i == 0)
            and not (title and vocabulary.rank_in_book("account", title))
            and role not in ("class", "detail")
        ]

    def words_in(self, i: int) -> list[str]:
        cells = [self.section.texts[i, j] for j in self.word_columns]
        numbers = self.section.numbers[i, self.word_columns]
        return [
            cell
            for cell, number in zip(cells, numbers, strict=True)
            if np.isnan(number) and cell.lower() not in MISSING and not cell.startswith("#")
        ]

    def _names(self) -> np.ndarray:
        """The asset's cell; or where that is empty, the row's first words."""
        section, known = self.section, self.wishes.prices
        places, written = section.column(self.columns.asset).factorize()
        typed = [x if x in known else x.rstrip("*") for x in written]
        names = np.array(spelled(typed, known), object)
        is_blank = np.array([x not in known and x.lower() in MISSING for x in names], bool)[places]
        names = names[places]
        for i in np.flatnonzero(is_blank).tolist():
            said = (x for x in self.words_in(i) if not currencies.is_currency(x))
            names[i] = next((x for x in said if not dates.looks_like_date(x)), "")
        return names

    def currency_column(self, of: str) -> np.ndarray:
        """Each row's currency code, from the column that most likely goes with the "value" or
        "price".
        """
        section, amounts = self.section, getattr(self.columns, of)

        def rank(column: int) -> tuple[bool, bool, bool]:
            title = section.titles[column]
            role = vocabulary.role(re.sub("(?i)currency|ccy", "", title))
            return role == of, role is None, amounts is not None and abs(column - amounts) == 1

        own = [x for x in section.currency_columns if not says("base", section.titles[x])]
        if not (own := [x for x in own if x != self.columns.asset]):
            return np.full(len(self.price), "", object)
        return currencies.currencies_in(section.column(max(own, key=rank)))
