"""One account, from what a broker exports or what its owner types."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from popl_jax._io.source import about
from popl_jax._io.table import Hints
from popl_jax._results import display, quantities
from popl_jax._util import DataWarning, InputError, PathLike, listed, warn

from .cells import first_file, grid_of
from .layout import Layout, layout_of
from .positions import Position, Reader
from .statement import Block, blocks_of, positions_among

if TYPE_CHECKING:
    import pandas as pd


class Wishes(NamedTuple):
    """How accounts are to be read."""

    prices: Mapping[str, float]  # of every asset of the history; NaN where none is known
    hints: Hints
    columns: Mapping[str, str]
    cash_rows: Collection[str]
    exchange_rates: Mapping[str, float]


@dataclass(frozen=True, repr=False, eq=False)
class Holdings:
    """`values` maps assets to money, and `cash` under 0 is a loan.

    If the file had percentages, `in_money` is false and both are shares of the account. `shares`
    has the assets whose number the file gave, `left_out` the values of those that were set aside,
    and `read` says which columns were taken for what.

    Examples:
        >>> pj.Holdings({"AAA": 6000, "BBB": 4000}, cash=-2500).equity
        7500.0
    """

    values: dict[str, float]
    cash: float = 0.0
    shares: dict[str, float] = field(default_factory=dict)
    in_money: bool = True
    left_out: dict[str, float] = field(default_factory=dict)
    read: str = ""
    _is_bare: bool = False  # amounts alone, whose unit the file does not say

    @property
    def equity(self) -> float:
        """The values and the cash together."""
        return math.fsum(self.values.values()) + self.cash

    def to_frame(self) -> pd.DataFrame:
        """One row for each asset.

        Examples:
            >>> pj.Holdings({"AAA": 6000, "BBB": 4000}).to_frame()["value"].tolist()
            [6000, 4000]
        """
        import pandas as pd

        shares = [self.shares.get(name, np.nan) for name in self.values]
        return pd.DataFrame(
            {"asset": [*self.values], "value": [*self.values.values()], "shares": shares}
        )

    def _prices(self) -> dict[str, float]:
        """The file's own, which are in its currency and make its shares whole."""
        return {
            x: self.values[x] / count
            for x, count in self.shares.items()
            if count * self.values[x] > 0
        }

    def _summary(self) -> str:
        def written(amount: float) -> str:
            return f"{amount:,.2f}" if self.in_money else f"{amount:.2%}"

        count, worth = len(self.values), written(self.equity - self.cash)
        rest = f"a loan of {written(-self.cash)}" if self.cash < 0 else f"cash {written(self.cash)}"
        return f"{count:,} asset{'s' * (count != 1)} worth {worth}, and {rest}"

    def _repr_html_(self) -> str:
        written = quantities.sums if self.in_money else quantities.percents
        columns = {"asset": [*self.values], "value": written(self.values.values())}
        said = f"{self._summary()}." + f" Read with {self.read}." * bool(self.read)
        return display.page("Holdings:", said, display.table(columns, whole=True))

    def __repr__(self) -> str:
        return f"Holdings({self._summary()}{'; ' * bool(self.read)}{self.read})"


def _in_words(block: Block, layout: Layout, rows: list[Position]) -> str:
    taken = [(kind, i) for kind, i in layout._asdict().items() if i is not None and kind != "local"]
    said = ", ".join(f"{block.title(i)!r} as the {kind}" for kind, i in taken)
    said += "; shares × price agree with the values" * (layout.local is not None)
    said += "; valued at the last prices" * any(np.isnan(x.value) for x in rows)
    cash = dict.fromkeys(x.cash_label for x in rows if not x.name)
    return said + f"; {listed(cash)} as cash" * bool(cash)


def _summed(rows: list[Position], field: str) -> dict[str, float]:
    sums: dict[str, float] = {}
    for row in rows:
        sums[row.name] = sums.get(row.name, 0) + float(getattr(row, field))
    return sums


def _valued(rows: list[Position], prices: Mapping[str, float]) -> list[Position]:
    if unpriced := [x.name for x in rows if np.isnan(x.value) and not prices.get(x.name, 0) > 0]:
        lacking = "the price history lacks them" if prices else "no prices were given"
        raise InputError(
            f"It has only a number of shares for {listed(unpriced)}, and {lacking}. Give a history "
            "of their prices (prices=), or add a column of values."
        )
    return [x._replace(value=x.shares * prices[x.name]) if np.isnan(x.value) else x for x in rows]


def _warn_of_skipped(others: list[Block], rows: list[Position]) -> None:
    """A summary that states the same total needs no word."""
    total, invested = sum(x.value for x in rows), sum(x.value for x in rows if x.name)
    for block in others:
        if (
            not block.is_of_trades
            and not np.isclose(block.numbers[..., None], [total, invested], rtol=1e-4).any()
        ):
            counted = block.body.index[np.isfinite(block.numbers).any(axis=1)]
            warn(
                f"Row {listed(counted, str)} has numbers, but stands apart from the positions and "
                "was skipped. If it holds assets, cash or a loan, move it under the same titles.",
                DataWarning,
            )


def read_holdings(path: PathLike, wishes: Wishes, leave_out: Collection[str]) -> Holdings:
    with about(path):
        held, present = holdings_in(first_file(path), wishes, leave_out)
        refuse_absent((*leave_out, *wishes.cash_rows), present)
    return held


def refuse_absent(named: Collection[str], present: Collection[str]) -> None:
    if unknown := [name for name in named if name not in present]:
        raise InputError(f"It has no row {listed(unknown)}. Check the spelling.")


def holdings_in(
    data: bytes, wishes: Wishes, leave_out: Collection[str] = ()
) -> tuple[Holdings, set[str]]:
    """With every name that the file has."""
    prices, hints, columns, cash_rows, exchange_rates = wishes
    names, (grid, expected) = set(prices), grid_of(data, list(prices), hints)
    blocks = blocks_of(grid, hints.decimal, expected, names)
    layout = layout_of(block := positions_among(blocks, names), columns, names)
    rows = Reader(block, layout, names, set(cash_rows), exchange_rates).positions()
    aside = [x for x in rows if x.name in leave_out]
    kept = _valued(given := [x for x in rows if x.name not in leave_out], prices)
    _warn_of_skipped([x for x in blocks if x is not block], kept + aside)
    values, left_out = _summed(kept, "value"), _summed(aside, "value")
    has_cash, in_money = "" in values, layout.weight is None
    cash = values.pop("", 0.0)
    if not (in_money or has_cash):
        cash = round(1 - sum(values.values()) - sum(left_out.values()), 12) + 0.0
    shares = {name: count for name, count in _summed(kept, "shares").items() if np.isfinite(count)}
    read, is_bare = _in_words(block, layout, given), layout.shares is None and not has_cash
    present = {*block.texts.ravel(), *(x.name for x in rows)}
    return Holdings(values, cash, shares, in_money, left_out, read, is_bare), present
