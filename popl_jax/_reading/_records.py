"""Small tables that people type: groups of assets, and holdings."""

from collections.abc import Sequence

import numpy as np

from .._base import InputError, PathLike, local_path
from ._formats import _archives, _encoding, _text
from ._history import TEXT, _numbers
from ._source import about
from ._table import Hints


def read_records(path: PathLike, texts: int, titles: Sequence[str]) -> list[tuple]:
    """Rows of `texts` cells of text and then numbers, which are NaN where empty."""
    with about(path):
        _, data = next(_archives.Unpacker().contents(local_path(path)))
        grid, decimal = _text.cells(_encoding.decode(data, None)[0], Hints(), len(titles))
        grid = grid.astype(TEXT).fillna("").apply(_numbers.trimmed)
        grid = grid.loc[(grid != "").any(axis=1)]
        grid = grid.loc[:, (grid != "").any(axis=0).cummax()]
        has_numbers = grid.iloc[:, texts:].apply(_numbers.looks_numeric).any(axis=1).to_numpy(bool)
        first = int(np.argmax(has_numbers))
        header = [cell.lower() for cell in grid.iloc[first - 1]] if first else []
        if set(titles) <= set(header):
            grid = grid.iloc[:, [header.index(title) for title in titles]]
        extra = (grid.iloc[first:, len(titles) :] != "").any(axis=None)
        if not has_numbers.any() or grid.shape[1] < len(titles) or extra:
            raise InputError(
                f"It must have the columns {','.join(titles)}, and a row with numbers."
            )
        body = grid.iloc[first:, : len(titles)]

        def locate(cell: int) -> str:
            return f"Row {body.index[cell % len(body)]}"

        found = _numbers.parse(
            _numbers.stacked(body.iloc[:, texts:]), len(body), None, decimal, locate
        )
    numbers = np.where(found.percent, found.values / 100, found.values).reshape(-1, len(body))
    return list(
        zip(*(cells for _, cells in body.iloc[:, :texts].items()), *numbers.tolist(), strict=True)
    )
