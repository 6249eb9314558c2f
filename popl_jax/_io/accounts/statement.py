"""A broker's export as one table: which of its blocks holds the positions, and their numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._util import Floats, InputError

from . import vocabulary
from .cells import words

_UNITS = r"(?i)\s*(?:stk|stück|st|shs|shares|units|pcs|株|股|GBX)\.?$"
_OF_TRADES = {"transaction", "trade", "settlement", "action"}


@dataclass(frozen=True)
class Block:
    titles: list[str]
    body: pd.DataFrame  # text, by the file's row numbers
    numbers: Floats  # NaN where a cell is none; a percentage is a fraction
    flag: str = "--holdings-columns"  # that names its columns

    @cached_property
    def roles(self) -> list[str | None]:
        return [vocabulary.role(title) for title in self.titles]

    @cached_property
    def texts(self) -> np.ndarray:
        return self.body.to_numpy(object)

    @property
    def is_of_trades(self) -> bool:
        said = set(" ".join(map(words, self.titles)).split())
        return bool(said & _OF_TRADES) and "date" in said

    def title(self, column: int) -> str:
        return self.titles[column] or f"#{column + 1}"

    def is_numeric(self, column: int) -> bool:
        return bool(np.isfinite(self.numbers[:, column]).any())

    def has_signs(self, column: int) -> bool:
        return any("%" in cell for cell in self.texts[:, column])


def _numbers_of(grid: pd.DataFrame, decimal: str | None, expected: str | None) -> Floats:
    cells = number_parsing.stacked(grid).str.replace(_UNITS, "", regex=True)
    return number_parsing.where_readable(cells, decimal, expected).reshape(-1, len(grid)).T


def _is_header(row: np.ndarray, numbers: Floats, names: set[str]) -> bool:
    roles = {vocabulary.role(cell) for cell in row} - {None, "other"}
    return bool(np.isnan(numbers).all()) and len(roles) > 1 + bool(names & set(row))


def _titles(row: np.ndarray, body: np.ndarray) -> list[str]:
    """A title over currency codes is also that of the untitled amounts beside them."""
    titles = list(row)
    for i in range(1, len(titles)):
        codes = [cell for cell in body[:, i - 1] if cell]
        if not titles[i] and codes and all(map(vocabulary.is_currency, codes)):
            titles[i - 1], titles[i] = "", titles[i - 1]
    return titles


def blocks_of(
    grid: pd.DataFrame, decimal: str | None, expected: str | None, names: set[str]
) -> list[Block]:
    """Each under its row of titles. Titles that come again only continue their block."""
    if grid.empty:
        raise InputError("It is empty. Export the account's positions again.")
    numbers, texts = _numbers_of(grid, decimal, expected), grid.to_numpy(object)
    if not (counted := np.asarray(np.isfinite(numbers).any(axis=1))).any():
        raise InputError("It has no numbers. Give each asset with its value, or with its shares.")
    headers = [i for i, row in enumerate(texts) if _is_header(row, numbers[i], names)]
    if not headers:  # in no known words: the fullest row of text above the records, if any
        filled = (texts != "").sum(axis=1)
        first = int(np.argmax(counted & (filled == filled[counted].max())))
        above = [i for i in range(first) if not counted[i] and not names & set(texts[i])]
        headers = [i for i in above if filled[i] >= filled[first]][:1]
    rows: dict[tuple[str, ...], list[int]] = {}
    for start, end in zip([-1, *headers], [*headers, len(grid)], strict=True):
        titles = tuple(texts[start]) if start >= 0 else ("",) * grid.shape[1]
        rows.setdefault(titles, []).extend(range(start + 1, end))
    return [
        Block(_titles(np.array(titles, object), texts[own]), grid.iloc[own], numbers[own])
        for titles, own in rows.items()
        if counted[own].any()
    ]


def positions_among(blocks: list[Block], names: set[str]) -> Block:
    """Not a summary, nor a list of past trades."""

    def promise(block: Block) -> tuple[bool, bool, bool, bool, int]:
        has_names = bool(names & set(block.texts.ravel()))
        return (
            not block.is_of_trades,
            has_names,
            "shares" in block.roles,
            any(block.titles),
            len(block.body),
        )

    return max(blocks, key=promise)
