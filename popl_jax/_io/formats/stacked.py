"""Several tables, one under another, as in Kenneth French's files."""

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._util import DataWarning, InputError, listed, warn

_JUDGED_COLUMNS = 4
_LEAST_ROWS = 3  # fewer rows of numbers above a header are part of the title


def _headers(grid: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which a later table's header stands, and which rows are data."""
    first, *others = (cells for _, cells in grid.iloc[:, :_JUDGED_COLUMNS].items())
    numeric = [
        cells.str.match(r"[^\w<>=]*\d[\d.,]*(?:[eE][-+]?\d+|\W*)$").to_numpy(bool)
        for cells in others
    ]
    is_data = np.any([np.zeros(len(grid), bool), *numeric], axis=0)
    named = np.all([~number_parsing.is_missing(cells) for cells in others[:2]], axis=0)
    headers = np.flatnonzero(named & ~is_data & ~first.str.contains(r"\d").to_numpy(bool))
    headers = headers[(headers + 1 < len(grid)) & np.append(is_data, False)[headers + 1]]
    return headers[np.cumsum(is_data)[headers] >= _LEAST_ROWS], is_data


def one_table(grid: pd.DataFrame, wanted: int | str | None) -> pd.DataFrame:
    """The table with that number or title; or else the first, with a warning of the others."""
    headers, is_data = _headers(grid)
    if not headers.size and wanted is None:
        return grid
    starts = [0, *(int(np.flatnonzero(is_data[:header])[-1]) + 1 for header in headers)]
    tops = [int(np.argmax(is_data)) - 1, *headers]
    titles = [
        " ".join(filter(None, grid.iloc[top - 1])) if top > start else ""
        for start, top in zip(starts, tops, strict=True)
    ]
    offer = listed(enumerate(titles, 1), lambda pair: f"{pair[0]} ({pair[1][:60]!r})", most=12)
    if wanted is None:
        warn(f"Read the first of the tables {offer}. Choose with table= (--table).", DataWarning)
    asked = str(1 if wanted is None else wanted).lower()
    fits = [
        i
        for i, title in enumerate(titles)
        if (asked == str(i + 1) if asked.isdigit() else asked in title.lower())
    ]
    if not fits:
        raise InputError(f"There is no table {wanted!r}; choose from {offer}.")
    return grid.iloc[starts[fits[0]] : [*starts[1:], None][fits[0]]]
