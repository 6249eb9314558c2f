"""Small tables that people type: groups of assets, and holdings."""

from collections.abc import Sequence

import numpy as np

from .._base import InputError, PathLike, local_path
from ._formats import _archives, _encoding, _text
from ._history import TEXT, _numbers
from ._source import about
from ._table import Hints

_HEADER_ROWS = 20


def read_records(path: PathLike, texts: int, titles: Sequence[str]) -> list[tuple]:
    """Rows of `texts` cells of text and then numbers, which are NaN where empty."""
    with about(path):
        _, data = next(_archives.Unpacker().contents(local_path(path)))
        grid, decimal = _text.cells(_encoding.decode(data, None)[0], Hints(), len(titles))
        grid = grid.astype(TEXT).fillna("").apply(_numbers.trimmed)
        grid = grid.loc[(grid != "").any(axis=1)]
        grid = grid.loc[:, (grid != "").any(axis=0).cummax()]
        for _, row in grid.iloc[:_HEADER_ROWS].iterrows():
            if set(titles) <= set(header := [cell.lower() for cell in row]):
                grid = grid.iloc[:, [header.index(title) for title in titles]]
                break
        has_numbers = grid.iloc[:, texts:].apply(_numbers.looks_numeric).any(axis=1).to_numpy(bool)
        # Only the first full row can be a header: a later one with no number is a faulty record.
        full = (grid.iloc[: np.argmax(has_numbers), : len(titles)] != "").all(axis=1).to_numpy(bool)
        first = int(np.argmax(full)) + 1 if full.any() else 0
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
