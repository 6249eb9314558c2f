"""A small table of numbers with labelled rows: weights by asset, or the coefficients of rules."""

import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._io.source import about
from popl_jax._io.table import Hints
from popl_jax._util import InputError, PathLike, naming

from .cells import Cells, first_file, grid_of


def read_by_label(path: PathLike) -> pd.DataFrame:
    """Read a table of numbers whose first column has the labels. A blank cell is NaN."""
    with about(path):
        grid, decimal = grid_of(first_file(path), [], Hints())
        grid = grid.loc[(grid != "").sum(axis=1) > 1]  # a heading or a footnote fills one cell
        grid = grid.loc[:, (grid != "").any(axis=0)]
        if len(grid) < 2:
            raise InputError("It has no table. Give a column of assets, and columns of numbers.")
        has_titles = grid.shape[1] > 2 or not number_parsing.looks_numeric(grid.iloc[:1, -1]).any()
        titles = list(grid.iloc[0]) if has_titles else ["asset", "weight"]
        table = Cells(grid.iloc[int(has_titles) :], titles, decimal)
        columns = naming.unique_names(titles[1:], "Its titles")
        numbers = {title: table.numbers(i)[0] for i, title in enumerate(columns, 1)}
        return pd.DataFrame(numbers, naming.unique_names(table.texts(0), "Its first column"))
