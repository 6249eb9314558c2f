"""Small tables that people type: groups of assets, and holdings."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import DataWarning, InputError, PathLike, local_path, warn
from ._formats import _archives, _encoding, _text
from ._history import TEXT, _numbers, _titles
from ._source import about
from ._table import Hints

_HEADER_ROWS = 20
_TOTAL_ROUNDING = 0.005  # of a total, whose parts were rounded


def _decoded(data: bytes, names: list[str]) -> str:
    try:
        text, assumed = _encoding.decode(data, None)
    except InputError:  # whose mends are for a history
        raise InputError("It is not text. Save it as CSV, in UTF-8.") from None
    # A name that the guess spells as the market does shows that the guess is right.
    if assumed and not any(name in text for name in names if not name.isascii()):
        warn(
            "A file of groups or holdings is not UTF-8, so it was read as Windows-1252. If an "
            "asset's name is then unknown, save the file as UTF-8.",
            DataWarning,
        )
    return text


def _records(path: PathLike, texts: int, titles: Sequence[str], names: list[str]) -> list[tuple]:
    """Rows of `texts` cells of text and then numbers, which are NaN where empty."""
    with about(path):
        _, data = next(_archives.Unpacker().contents(local_path(path)))
        grid, decimal = _text.cells(_decoded(data, names), Hints(), len(titles))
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

        cells = _numbers.stacked(body.iloc[:, texts:])
        if (failed := _numbers.is_error(cells)).any():  # which is no way to leave a bound open
            cell = int(np.argmax(failed))
            raise InputError(f"{locate(cell)}: {cells[cell]!r} is a formula's error. Correct it.")
        found = _numbers.parse(cells, len(body), None, decimal, locate, mend="Correct it.")
    numbers = np.where(found.percent, found.values / 100, found.values).reshape(-1, len(body))
    words = [column for _, column in body.iloc[:, :texts].items()]
    return list(zip(*words, *numbers.tolist(), strict=True))


def read_holdings(path: PathLike, names: list[str]) -> dict[str, float]:
    """An asset may have several lots. A last row that sums the others is checked, and left out."""
    rows, held = _records(path, 1, ("asset", "holding"), names), dict[str, float]()
    last, stated = rows[-1]
    has_total = len(rows) > 1 and last not in names and _titles.says_total(last)
    for asset, amount in rows[:-1] if has_total else rows:
        if math.isnan(amount):
            raise InputError(f"{path}: {asset!r} has no holding. Write 0 if none is held.")
        held[asset] = held.get(asset, 0) + amount
    if has_total and abs(stated - (total := sum(held.values()))) > _TOTAL_ROUNDING * abs(total):
        raise InputError(
            f"{path}: the row {last!r} says {stated:,.6g}, but the holdings sum to {total:,.6g}. "
            "Add what is missing, or remove that row."
        )
    return held


def read_groups(path: PathLike, names: list[str]) -> dict[str, Any]:
    """A group may take one row or several, and needs its bounds in only one of them."""
    members: dict[str, list[str]] = {}
    bounds: dict[str, list[float | None]] = {}
    for group, assets, *shares in _records(path, 2, ("group", "assets", "min", "max"), names):
        for part in map(str.strip, [assets] if assets in names else re.split("[;,|]", assets)):
            members.setdefault(group, []).extend([part] if part in names else part.split())
        known = bounds.setdefault(group, [None, None])
        for i, share in enumerate(shares):
            if not math.isnan(share):
                if known[i] not in (None, share):
                    raise InputError(f"{path}: the group {group!r} has two bounds. Keep one.")
                known[i] = share
    if empty := [group for group, assets in members.items() if not assets]:
        raise InputError(f"{path}: the group {empty[0]!r} has no assets. Name them, or remove it.")
    return {group: (assets, *bounds[group]) for group, assets in members.items()}
