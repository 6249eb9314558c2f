"""Titled columns of cells, and reading numbers from them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popl_jax._io.table import Hints, RawTable, place
from popl_jax._util import Floats, InputError

from . import number_parsing

SAMPLE = 30  # cells from which a column's type is judged


@dataclass
class Columns:
    """A body of typed or trimmed-text columns, indexed by the source's row labels."""

    body: pd.DataFrame
    levels: list[list[str]]  # one or two rows of titles
    lone_name: str = "asset1"  # for a table of one asset's fields
    expected_decimal: str | None = "."
    header_row: object = None

    def title(self, column: int) -> str:
        return self.levels[-1][column] or f"#{column + 1}"

    def sample(self, column: int) -> list[str]:
        cells = self.body.iloc[:SAMPLE, column].dropna()
        return [text for text in map(str, cells) if text.lower() not in number_parsing.MISSING]


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def read_values(columns: Columns, keep: list[int], names: list[str], hints: Hints) -> RawTable:
    """The numbers in the columns to `keep`, which can each name its own cell."""
    body = columns.body.iloc[:, keep]
    rows = body.index.to_numpy()

    def locate(period: int, asset: int) -> str:
        return place(rows[period], names[asset])

    table = RawTable(np.empty(body.shape), names, None, rows, locate)
    in_text = np.array([isinstance(dtype, pd.StringDtype) for dtype in body.dtypes])
    kinds = [dtype.kind for dtype in body.dtypes]
    if odd := [int(i) for i in np.flatnonzero(~in_text) if kinds[i] not in "fiu"]:
        hint = hints.exclusion([names[i] for i in odd])
        raise InputError(f"{locate(0, odd[0])}: {body.iloc[0, odd[0]]} is not a number. {hint}")
    if not in_text.any():
        return replace(table, values=np.array(body.to_numpy(float, na_value=np.nan), order="C"))
    table.values[:, ~in_text] = body.iloc[:, ~in_text].to_numpy(float, na_value=np.nan)
    text, length = np.flatnonzero(in_text), len(body)
    if not text.size or not length:
        return table
    numbers = number_parsing.parse(
        number_parsing.stacked(body.iloc[:, text]),
        length,
        hints.decimal,
        columns.expected_decimal,
        lambda cell: locate(cell % length, text[cell // length]),
    )
    table.values[:, text] = numbers.values.reshape(-1, length).T
    table.stated_kind = "prices" if numbers.currency else None
    if numbers.percent.any():
        signed = np.zeros(body.shape, bool)
        signed[:, text] = numbers.percent.reshape(-1, length).T
        unsigned = ~signed & (np.abs(table.values) > 0)
        if unsigned.sum() > signed.sum():
            table.refuse(
                signed, "has a percent sign, unlike other cells. Write all values the same way."
            )
        table.refuse(
            unsigned, "has no percent sign, unlike other cells. Write all values the same way."
        )
        table.percent_signs = True
    return table


def numbers_in(columns: Columns, keep: list[int], rows: np.ndarray, hints: Hints) -> Floats:
    """The numbers in those rows and columns, as a sample. A column of other cells is all NaN."""
    part = replace(columns, body=columns.body.iloc[rows])
    with suppress(InputError):
        return read_values(part, keep, [""] * len(keep), hints).values
    if len(keep) == 1:
        return np.full((len(rows), 1), np.nan)
    halves = keep[: len(keep) // 2], keep[len(keep) // 2 :]
    return np.hstack([numbers_in(columns, half, rows, hints) for half in halves])
