"""A broker's export, cut into the tables that it is made of."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._util import Floats, InputError

from . import currencies, vocabulary
from .cells import words
from .vocabulary import BrokerLayout, says

_UNITS = r"(?i)\s*(?:stk|stück|st|shs|shares|units|pcs|株|股)\.?$"
_LABEL_AND_AMOUNT = re.compile(r"([^\d:]+):\s+(\S{0,4}\s?[\d.,' ]+\S{0,4})")
_OF_TRADES = {"transaction", "trade", "settlement", "action"}
_LABELS = ("symbol", "name", "isin")


@dataclass(frozen=True)
class Section:
    """Rows under one row of titles."""

    titles: list[str]
    body: pd.DataFrame  # text, by the file's row numbers
    numbers: Floats  # NaN where a cell is none; a percentage is a fraction
    flag: str = "--holdings-columns"  # that names its columns
    name: str = ""
    marked_totals: Collection[int] = ()  # rows that the file's layout calls totals
    headings: dict[int, str] = field(default_factory=dict)  # the latest above each row
    locate: Callable[[int], str] | None = None

    @cached_property
    def roles(self) -> list[str | None]:
        return [vocabulary.role(title) for title in self.titles]

    @cached_property
    def texts(self) -> np.ndarray:
        return self.body.to_numpy(object)

    def column(self, place: int) -> pd.Series:
        return self.body.iloc[:, place]

    def title(self, column: int) -> str:
        return self.titles[column] or f"#{column + 1}"

    def where(self, i: int) -> str:
        return f"Row {self.body.index[i]}" if self.locate is None else self.locate(i)

    def with_role(self, *roles: str) -> list[int]:
        return [i for i, role in enumerate(self.roles) if role in roles]

    def is_numeric(self, column: int) -> bool:
        return bool(np.isfinite(self.numbers[:, column]).any())

    def has_signs(self, column: int) -> bool:
        return bool(self.column(column).str.contains("%", regex=False).any())

    @cached_property
    def currency_columns(self) -> list[int]:
        """The columns that hold currency codes. Their titles vary too much to rely on."""

        def has_codes(column: int) -> bool:
            counts = self.column(column)[:2000].value_counts().drop("", errors="ignore")
            codes = sum(n for cell, n in counts.items() if currencies.is_currency(cell))
            return codes > (0 if self.roles[column] == "currency" else 0.7 * counts.sum())

        return [i for i, role in enumerate(self.roles) if role not in _LABELS and has_codes(i)]

    @property
    def lists_trades(self) -> bool:
        """Whether it is of past transactions, and not of what is held."""
        said = set(" ".join(map(words, self.titles)).split())
        acts = any(says("action", title) for title in self.titles)
        if "date" not in said or not (acts or said & _OF_TRADES):
            return False
        is_current = any(says("current", self.titles[i]) for i in self.with_role("price", "value"))
        sells = any(re.match("(?i)sell|sold", cell) for cell in self.texts.ravel())
        return sells or not is_current  # lots have their trade dates, and today's prices


class Statement(NamedTuple):
    layout: BrokerLayout
    sections: list[Section]  # those with no titles hold the rows that stand alone
    markers: list[int]  # rows that only frame the others
    lines: dict[int, list[str]]  # the filled cells of every row that is not of titles


def numbers_of(grid: pd.DataFrame, decimal: str | None, expected: str | None) -> Floats:
    """The numbers among cells of any kind; NaN for the others."""
    cells = number_parsing.stacked(grid).str.replace(_UNITS, "", regex=True)
    cells = currencies.without_currency(cells)
    return number_parsing.where_readable(cells, decimal, expected).reshape(-1, len(grid)).T


def layout_of(grid: pd.DataFrame) -> BrokerLayout:
    """The first of the known layouts that fits, or else one that says nothing."""
    cells = {cell.casefold() for cell in grid.iloc[:2000].to_numpy(object).ravel()}

    def fits(layout: BrokerLayout) -> bool:
        if not layout.markers:
            return {x.casefold() for x in layout.cells} <= cells
        column = layout.markers["kind"]
        return column < grid.shape[1] and set(layout.cells) <= set(grid.iloc[:, column])

    return next(filter(fits, vocabulary.LAYOUTS), BrokerLayout())


def _unframed(
    grid: pd.DataFrame, layout: BrokerLayout
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The cells without the layout's markers; and each row's kind and section, where marked."""
    rows, markers = grid.to_numpy(object).tolist(), layout.markers
    kinds, names, name = [], [], ""
    for row in rows:
        cell = row[markers["kind"]] if markers else ""
        listed = (x for x, cells in markers.items() if isinstance(cells, list) and cell in cells)
        if (kind := next(listed, "")) == "heading":
            name = next(filter(None, row[::-1]))
        elif kind and kind != "skip":
            name, row[:] = row[markers["section"]], [*row[2:], "", ""]
        elif sum(map(bool, row)) == 1 and (pair := _LABEL_AND_AMOUNT.fullmatch("".join(row))):
            row[:] = [*pair.groups(), *[""] * (len(row) - 2)]
        kinds.append(kind)
        names.append(name)
    cells = pd.DataFrame(rows, grid.index, dtype=object).astype(number_parsing.TEXT).fillna("")
    return cells, kinds, names


def _is_header(texts: np.ndarray, numbers: Floats, i: int, names: Collection[str]) -> bool:
    """Whether the row is a header: it has titles of two roles, or one known title and a title over
    every number below it.
    """
    if np.isfinite(numbers[i]).any():
        return False
    is_title = np.array([cell.lower() not in number_parsing.MISSING for cell in texts[i]])
    titles, has_asset = texts[i][is_title], any(cell in names for cell in texts[i])
    roles = set(map(vocabulary.role, titles))
    below = np.isfinite(numbers[i + 1]) if i + 1 < len(texts) else is_title & False
    covers = below.any() and is_title[below].all() and len(titles) > 1
    has_placeholders = is_title.sum() < np.count_nonzero(texts[i])  # as a row with no value has
    if len(roles - {None, "other"}) > 1 + has_asset:
        return bool(covers or not has_placeholders)
    above_numbers = texts[i][below]
    is_known = any(vocabulary.label_kind(x) or vocabulary.role(x) for x in above_numbers)
    return bool(covers and is_known and not has_asset)


def _unknown_header(texts: np.ndarray, counted: np.ndarray, names: Collection[str]) -> list[int]:
    """The header when no title is recognised: the fullest row of text above the records, if any."""
    filled = (texts != "").sum(axis=1)
    first = int(np.argmax(counted & (filled == filled[counted].max())))
    above = [i for i in range(first) if not counted[i] and not any(x in names for x in texts[i])]
    return [i for i in above if filled[i] >= filled[first]][:1]


def _titles(row: tuple[str, ...], body: np.ndarray) -> list[str]:
    """The row's titles. A title over currency codes moves to the untitled amounts beside them."""
    titles = list(row)
    for i in range(1, len(titles)):
        codes = [cell for cell in body[:, i - 1] if cell]
        is_amounts = any(re.search(r"\d", cell) for cell in body[:, i])
        if not titles[i] and is_amounts and codes and all(map(currencies.is_currency, codes)):
            titles[i - 1], titles[i] = "", titles[i - 1]
    return titles


def statement_of(
    grid: pd.DataFrame, decimal: str | None, expected: str | None, names: Collection[str]
) -> Statement:
    """Titles that come again only continue their section. `names` are the known assets."""
    if grid.empty:
        raise InputError("It is empty. Export the account's positions again.")
    grid, kinds, marked_names = _unframed(grid, layout := layout_of(grid))
    numbers, texts, index = numbers_of(grid, decimal, expected), grid.to_numpy(object), grid.index
    if not (counted := np.asarray(np.isfinite(numbers).any(axis=1))).any():
        raise InputError("It has no numbers. Give each asset with its value, or with its shares.")
    headers = {i for i, kind in enumerate(kinds) if kind == "titles"}
    if not headers:
        headers = {i for i, x in enumerate(kinds) if not x and _is_header(texts, numbers, i, names)}
        headers = headers or set(_unknown_header(texts, counted, names))

    untitled = (("",) * grid.shape[1], "")
    members: dict[tuple[tuple[str, ...], str], list[int]] = {}
    lines, headings, key, heading, stands_apart = dict[int, list[str]](), {}, untitled, "", False
    for i, row in enumerate(texts):
        cells = [cell for cell in row if cell]
        if i in headers:
            is_named = lines.get(index[i - 1]) == [heading] and says("other_section", heading)
            key, stands_apart = (tuple(row), marked_names[i] or heading * is_named), False
        elif kinds[i] not in ("skip", "heading") and cells:
            lines[index[i]], has_asset = cells, any(cell in names for cell in cells)
            if len(cells) == 1 and not counted[i] and not has_asset:
                heading = cells[0]
            # After an empty line, a label and an amount are a summary, and no row of a wide table.
            stands_apart |= i > 0 and index[i] > index[i - 1] + 1
            stands_apart &= len(cells) <= 2 < sum(map(bool, key[0])) - 1 and not has_asset
            members.setdefault(untitled if stands_apart else key, []).append(i)
            headings[index[i]] = heading

    totals = {index[i] for i, kind in enumerate(kinds) if kind == "total"}
    shared = {"marked_totals": totals, "headings": headings}
    sections = [
        Section(_titles(titles, texts[own]), grid.iloc[own], numbers[own], name=name, **shared)  # type: ignore[arg-type]
        for (titles, name), own in members.items()
        if counted[own].any()
    ]
    markers = [index[i] for i, kind in enumerate(kinds) if kind == "skip" and counted[i]]
    return Statement(layout, sections, markers, lines)
