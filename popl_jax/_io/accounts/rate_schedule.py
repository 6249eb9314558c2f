"""A broker's table of spreads by balance, from a CSV or Excel file."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.source import about
from popl_jax._io.table import Hints
from popl_jax._util import DataWarning, InputError, PathLike, listed, warn

from . import vocabulary
from .cells import Cells, first_file, grid_of, words
from .spreads import check_benchmarks, floating_rate, yearly_spreads

_AMOUNT = re.compile(
    r"(?P<whole>\d{1,3}(?:(?P<mark>[,.'’ \u00a0\u202f])\d{3})(?:(?P=mark)\d{3})*(?!\d)|\d+)"
    r"(?:[.,](?P<decimals>\d+))?\s*(?P<unit>k|thousand|mm?|mn|mio|million|bn?|billion)?(?![a-z])",
    re.IGNORECASE,
)
_UNITS = {"": 1, "k": 1e3, "t": 1e3, "m": 1e6, "b": 1e9}
_UPPER = re.compile(r"[<≤]|\b(to|under|below|less|first|max\w*|upper|bis)\b")
_LOWER = re.compile(r"[>≥]|\b(from|over|above|more|up(?! to)|min\w*|low\w*|least|ab|von)\b")
_BALANCE = re.compile(r"balance|tier|debit|debt|loan|amount|size|saldo|betrag")
_NO_BOUND = re.compile(r"|-|–|∞|inf\w*|no limit|unlimited|(and |or )?(above|over|more|up)|\+")


class Tier(NamedTuple):
    """A row of the table. An end that it does not state is NaN."""

    lowest: float
    highest: float
    spread: float
    row: int


def _amounts(text: str) -> list[float]:
    """The sums of money in a cell such as "$25,000 - $49,999.99" or "1M+"."""
    found = []
    for match in _AMOUNT.finditer(text):
        unit = _UNITS[(match["unit"] or "")[:1].lower()]
        whole = re.sub(r"\D", "", match["whole"])
        found.append(float(f"{whole}.{match['decimals'] or 0}") * unit)
    return found


def _bounds(cell: str, title: str, row: int) -> tuple[float, float]:
    """The lowest and highest balance that a cell states, by its own words or else its title's."""
    amounts = _amounts(re.sub(r"(?i)^\s*tier\s*\d\b", "", cell))
    if len(amounts) == 2:
        return amounts[0], amounts[1]
    if not amounts and _NO_BOUND.fullmatch(cell.lower()):
        return np.nan, np.nan
    if len(amounts) != 1 or cell.startswith("-"):
        raise InputError(
            f"Row {row}: {cell!r} is not a range of balances. Write it as 25,000-49,999."
        )
    if "+" in cell or _LOWER.search(words(cell)):
        return amounts[0], np.nan
    is_upper = _UPPER.search(words(cell)) or (
        _UPPER.search(words(title)) and not _LOWER.search(words(title))
    )
    return (np.nan, amounts[0]) if is_upper else (amounts[0], np.nan)


def _table(grid: pd.DataFrame, decimal: str | None) -> Cells:
    """The rows that have amounts, under their titles. Headings and footnotes fill one cell."""
    full = grid.loc[(grid != "").sum(axis=1) > 1]
    is_record = [
        any(map(floating_rate, row)) or sum(bool(re.search(r"\d", x)) for x in row) > 1
        for row in full.to_numpy(object)
    ]
    # The titles are the last full row before the tiers, but may have numbers: "Base rate 10.75%".
    first = next((i for i, x in enumerate(is_record) if x), len(full))
    if first == len(full):
        raise InputError("It has no tiers. Give a row for each, with its balance and its spread.")
    return Cells(full.iloc[first:], list(full.iloc[first - 1]) if first else None, decimal)


def _spread_column(table: Cells, column: str | None) -> int:
    titles = [table.title(i) for i in range(table.body.shape[1])]
    if column is not None:
        if column.casefold() not in (folded := [title.casefold() for title in titles]):
            raise InputError(f"There is no column {column!r} in {listed(titles, most=12)}.")
        return folded.index(column.casefold())
    found = [
        i
        for i, title in enumerate(titles)
        if vocabulary.rank_in_book("spread", title) or any(map(floating_rate, table.texts(i)))
    ]
    if len(found) > 1:
        raise InputError(
            f"The spread could be column {listed(titles[i] for i in found)}. Keep one, or name "
            "it with column= in the policy."
        )
    if not found:
        raise InputError(
            f"None of its columns, {listed(titles, most=12)}, is clearly a spread rather than a "
            "total interest rate. Title one 'Spread', or write its cells as 'SOFR + 1.5%'."
        )
    return found[0]


def _spreads(table: Cells, column: int) -> np.ndarray:
    cells = table.texts(column)
    check_benchmarks(floating := [*map(floating_rate, cells)])
    is_floating = np.array([x is not None for x in floating])
    if is_floating.any() and not vocabulary.rank_in_book("spread", table.title(column)):
        found = np.full(len(cells), np.nan)  # a bare number here would be a whole rate
    else:
        bare = cells.mask(is_floating, "").str.replace(r"(?i)\s*bps?$", "", regex=True)
        in_points = " (bp)" * bool(cells[~is_floating].str.contains(r"(?i)bps?$").any())
        numbers = Cells(bare.astype(TEXT).to_frame(), None, table.decimal).numbers(0)
        found = yearly_spreads(table.title(column) + in_points, *numbers)
    found[is_floating] = [x.spread for x in floating if x is not None]
    if (lacking := np.isnan(found)).any():
        raise InputError(
            f"Row {cells.index[lacking][0]}: {cells[lacking].iloc[0]!r} is not a spread. Write it "
            "as in the other rows, or remove the row."
        )
    return found


def _balance_columns(table: Cells, spread: int) -> list[int]:
    """One column of ranges, or one each for the lowest and the highest balance."""

    def has_balances(column: int) -> bool:
        cells = table.texts(column)
        amounts = [x for cell in cells for x in _amounts(cell)]
        return not cells.str.contains("%").any() and max(amounts, default=0) >= 100 * len(
            cells[1:2]
        )

    found = [i for i in range(table.body.shape[1]) if i != spread and has_balances(i)]
    said = [words(table.title(i)) for i in found]
    titled = [
        i
        for i, title in zip(found, said, strict=True)
        if _BALANCE.search(title) or _LOWER.search(title) or _UPPER.search(title)
    ]
    if not (found := titled or found) or len(found) > 2:
        raise InputError("It needs one column of balances, or two titled 'From' and 'To'.")
    return found


def _by_lowest_balance(tiers: list[Tier]) -> dict[float, float]:
    """The spreads by each tier's lowest balance.

    The tiers must follow one another from 0, with a step of at most 1 between them.
    """
    tiers = sorted(tiers, key=lambda x: np.nan_to_num([x.highest, x.lowest], nan=np.inf).tolist())
    if not np.isnan([x.lowest for x in tiers[1:]]).any():
        tiers = sorted(tiers, key=lambda x: np.nan_to_num(x.lowest))
    found, end = dict[float, float](), 0.0
    for tier in tiers:
        lowest = end if np.isnan(tier.lowest) else tier.lowest
        if np.isnan(lowest) or abs(lowest - end) > 1 or lowest in found:
            raise InputError(
                f"Row {tier.row}: the tiers must run from 0 with no gap or overlap, and this one "
                "does not follow the last. Correct its balances. If the file has several "
                "currencies, keep only one."
            )
        found[lowest if found else 0.0], end = tier.spread, tier.highest
    if not np.isnan(end):
        warn(
            f"The last tier ends at {end:,.0f}. Larger balances were given its spread too.",
            DataWarning,
        )
    return found


def read_rate_schedule(path: PathLike, column: str | None) -> tuple[dict[float, float], bool]:
    """Yearly spreads by each tier's lowest balance; and whether the file says they are blended."""
    with about(path):
        grid, decimal = grid_of(first_file(path), [], Hints())
        table = _table(grid, decimal)
        spread = _spread_column(table, column)
        columns, tiers = _balance_columns(table, spread), []
        for row, value in zip(table.body.index, _spreads(table, spread), strict=True):
            ends = [_bounds(table.texts(i)[row], table.title(i), row) for i in columns]
            tiers.append(Tier(*np.fmin.reduce(ends).tolist(), float(value), row))  # type: ignore[call-arg]
        says_blended = any("blended" in cell.lower() for cell in grid.to_numpy(object).flat)
        return _by_lowest_balance(tiers), says_blended
