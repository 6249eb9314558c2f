"""The rows of a statement: positions, cash, and totals, which are checked and left out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popl_jax._io.history import dates, number_parsing
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from . import vocabulary
from .cells import words
from .layout import Layout, agree, currencies
from .statement import Block

_TOTAL_ROUNDING = 0.005  # of a total, whose parts were rounded


class Position(NamedTuple):
    row: int
    name: str  # empty for cash
    value: float  # NaN until it is valued
    shares: float
    cash_label: str = ""


def _close(total: float, sums: Floats, share: float = _TOTAL_ROUNDING) -> bool:
    return bool((np.abs(sums - total) <= share * abs(total) + 1e-9).any())


def kind_of(name: str, said: str, shares: float, price: float, counts_shares: bool) -> str:
    """Of a row that names no known asset: "position", "cash", "loan" or "total"."""
    is_counted, is_priced = np.isfinite(shares), np.isfinite(shares * price) and price != 1
    # Where a total sums the shares too, only its bare name tells it from TotalEnergies.
    if (vocabulary.BARE_TOTAL if is_counted else vocabulary.TOTAL).search(words(name)):
        return "total"
    # A money fund has a symbol, so there it is the description that tells.
    is_described = price == 1 or (not is_counted and counts_shares)
    telling = words(said if is_described else name)
    if is_priced or vocabulary.COMPANY.search(telling):
        return "position"
    if vocabulary.LOAN.search(telling) and "fund" not in telling:
        return "loan"
    is_cash = vocabulary.CASH.search(telling) or vocabulary.is_currency(name)
    return "cash" if is_cash else "position"


def in_one_currency(
    values: Floats, codes: np.ndarray, given: Mapping[str, float], from_prices: bool
) -> Floats:
    is_pence = np.isin(codes, ["GBp", "GBX"])
    codes, values = (
        np.where(is_pence, "GBP", codes),
        values / np.where(is_pence & from_prices, 100, 1),
    )
    present = sorted(set(codes[np.isfinite(values)]) - {""})
    if len(lacking := [code for code in present if code not in given]) > 1:
        example = dict.fromkeys(lacking[1:], 1.0)
        typed = ",".join(f"{code}=1.0" for code in example)
        raise InputError(
            f"The values are in {listed(present, str)}. Say what each is worth in "
            f"{lacking[0]}, as in exchange_rates={example} (--exchange-rates {typed})."
        )
    return values * np.array([given.get(code, 1.0) for code in codes])


@dataclass(frozen=True)
class Reader:
    block: Block
    layout: Layout
    names: set[str]
    cash_rows: set[str]
    exchange_rates: Mapping[str, float]

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {name.casefold(): name for name in self.names}

    def _column(self, column: int | None) -> Floats:
        return (
            self.block.numbers[:, column]
            if column is not None
            else np.full(len(self.block.body), np.nan)
        )

    def _values(self) -> Floats:
        """In one currency, where the file gives them or their prices."""
        block, layout = self.block, self.layout
        shares, price = self._column(layout.shares), self._column(layout.price)
        stated = layout.weight if layout.value is None else layout.value
        values = self._column(stated)
        if layout.weight is not None and not block.has_signs(layout.weight):
            values = values / (100 if np.nanmax(np.abs(values)) > 3 else 1)
        if layout.local is not None:
            local = self._column(layout.local)
            off = np.isfinite(shares * price * local) & ~agree(shares, price, local)
            off &= [
                not vocabulary.BARE_TOTAL.search(words(self._label(i)[0])) for i in range(off.size)
            ]
            if off.any():
                rows = listed(block.body.index[off], str)
                warn(
                    f"Row {rows}: shares × price is not the value, which was used. Check it.",
                    DataWarning,
                )
        is_local = stated is None or stated == layout.local or layout.price is None
        if not is_local:
            return values
        values = np.where(np.isnan(values) & (stated is None), shares * price, values)
        values = np.where(shares < 0, -np.abs(values), values)
        if stated is not None and vocabulary.CONVERTED.search(words(block.titles[stated])):
            return values
        written = layout.price if stated is None else stated
        codes = np.array(currencies(block, [] if written is None else [written]), object)
        return in_one_currency(values, codes, self.exchange_rates, from_prices=stated is None)

    def _label(self, i: int) -> tuple[str, str]:
        """The row's name, as the history spells it; and all that it says in words."""
        block = self.block
        cells = block.texts[i][np.isnan(block.numbers[i])]
        said = [
            x for x in cells if x.lower() not in number_parsing.MISSING and not x.startswith("#")
        ]
        own = block.texts[i, self.layout.asset].rstrip("*")
        if own not in self.names and own.lower() in number_parsing.MISSING:
            own = next((x for x in said if not vocabulary.is_currency(x)), "")
        return own if own in self.names else self._spellings.setdefault(
            own.casefold(), own
        ), " ".join(said)

    def _kind(self, name: str, said: str, shares: float, price: float) -> str:
        if name in self.cash_rows:
            return "cash"
        if name in self.names:
            return "position"
        return kind_of(name, said, shares, price, self.layout.shares is not None)

    def _refuse_stray(self, i: int, name: str, kind: str) -> None:
        """A row with no number is a heading, unless it looks like a position."""
        layout, cells = self.layout, self.block.texts[i]
        column = next(x for x in (layout.value, layout.weight, layout.shares) if x is not None)
        row, cell = self.block.body.index[i], cells[column]
        if cell.lower() not in number_parsing.MISSING:
            what = "a formula's error" if cell.startswith("#") else "not a number"
            raise InputError(f"Row {row}: {cell[:40]!r} is {what}. Correct it.")
        is_record = name in self.names or np.isfinite(self.block.numbers[i]).any()
        if len(cells) == 2 or (is_record and kind == "position"):
            raise InputError(f"Row {row}: {name!r} has no holding. Write 0 if none is held.")

    def positions(self) -> list[Position]:
        layout, found, totals = self.layout, list[Position](), list[tuple[Position, int]]()
        columns = self._values(), self._column(layout.shares), self._column(layout.price)
        for i, (value, shares, price) in enumerate(zip(*columns, strict=True)):
            (name, said), row = self._label(i), self.block.body.index[i]
            kind = self._kind(name, said, shares, price)
            if kind != "position" and np.isnan(value) and layout.value is None:
                value = shares if kind != "total" else np.nan  # cash, in the column of shares
            if np.isnan(value) and (np.isnan(shares) or kind != "position"):
                if kind != "total" and (name or said):
                    self._refuse_stray(i, name, kind)
                continue
            here = Position(row, name, value, shares)
            if kind in ("cash", "loan"):
                found.append(
                    Position(row, "", -abs(value) if kind == "loan" else value, np.nan, name)
                )
            elif kind == "total" or self._is_bare_sum(here, found):
                totals.append((here, len(found)))
            else:
                found.append(here._replace(name=name or "?"))
        for total, place in totals:
            _check_total(total, found, place)
        return _without_lots(found)

    def _is_bare_sum(self, row: Position, above: list[Position]) -> bool:
        """A total in no known words: it has no shares, or no name, and sums the rows above."""
        has_no_shares = self.layout.shares is not None and np.isnan(row.shares)
        if row.name in self.names or not (has_no_shares or not row.name):
            return False
        runs = np.cumsum([x.value for x in above[::-1]])
        return _close(row.value, runs[not has_no_shares or bool(row.name) :], 1e-5)


def _check_total(total: Position, rows: list[Position], place: int) -> None:
    """It may sum a run of rows above it or below it, or all; with their cash, or without."""
    sums = []
    for values in ([x.value for x in rows], [x.value * bool(x.name) for x in rows]):
        sums += [*np.cumsum(values[:place][::-1]), *np.cumsum(values[place:]), sum(values)]
    if not np.isnan(sums).any() and not _close(total.value, np.array(sums)):
        raise InputError(
            f"Row {total.row}: {total.name!r} says {total.value:,.6g}, but the holdings sum to "
            f"{sum(x.value for x in rows):,.6g}. Add what is missing, or remove that row."
        )


def _without_lots(rows: list[Position]) -> list[Position]:
    """Rows with a date or nothing for a name are the lots of the position above, if they add up."""
    kept: list[Position] = []
    lots: dict[int, list[Position]] = {}
    for row in rows:
        if row.name == "?" or dates.looks_like_date(row.name):
            lots.setdefault(len(kept) - 1, []).append(row)
        else:
            kept.append(row)
    for parent, own in lots.items():
        if parent < 0 or not _close(kept[parent].value, np.array(sum(x.value for x in own))):
            raise InputError(f"Row {own[0].row} has a holding, but no asset. Name it in every row.")
    return kept
