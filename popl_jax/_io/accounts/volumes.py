"""The money traded in a day: a table of dates by assets, or of assets and their volumes."""

import numpy as np
import pandas as pd

from popl_jax._io.history import dates, number_parsing
from popl_jax._io.source import about
from popl_jax._io.table import Hints
from popl_jax._util import InputError, PathLike, naming

from . import currencies
from .cells import first_file, grid_of

_LAYOUTS = "Give a column of dates and one for each asset, or one of assets and one of volumes."


def read_volumes(path: PathLike, dayfirst: bool | None = None) -> pd.DataFrame | pd.Series:
    with about(path):
        grid, decimal = grid_of(first_file(path), [], Hints())
        grid = grid.loc[(grid != "").sum(axis=1) > 1]  # a heading or a footnote fills one cell
        grid = grid.loc[:, (grid != "").any(axis=0)]
        if grid.empty:
            raise InputError(f"It has no table. {_LAYOUTS}")
        is_dated = grid.iloc[1:21, 0].map(dates.looks_like_date).any()
        has_titles = is_dated or not number_parsing.looks_numeric(grid.iloc[:1, -1]).any()
        body = grid.iloc[int(has_titles) :]
        if body.empty or (not is_dated and grid.shape[1] != 2):
            raise InputError(f"Its layout is not known. {_LAYOUTS}")
        cells = currencies.without_currency(number_parsing.stacked(body.iloc[:, 1:]))

        def locate(cell: int) -> str:
            return f"Row {body.index[cell % len(body)]}"

        found = number_parsing.parse(cells, len(body), None, decimal, locate, hint=_LAYOUTS)
        if (wrong := found.percent | (found.values < 0)).any():
            raise InputError(
                f"{locate(int(np.argmax(wrong)))} is not an amount of money. Correct it."
            )
        values = found.values.reshape(-1, len(body)).T
        if not is_dated:
            return pd.Series(values[:, 0], naming.unique_names(body.iloc[:, 0], "Its first column"))
        index = dates.parse(body.iloc[:, 0], dayfirst, locate)
        return pd.DataFrame(values, index, naming.unique_names(grid.iloc[0, 1:], "Its titles"))
