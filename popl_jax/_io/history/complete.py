"""The rows of a history that estimates use, and the way back from those to all of them.

`load_returns` gives only the rows that every asset has, and users pass that frame to backtests
too. So the frame keeps a reference to its whole history in its `attrs`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from . import spacing
from .gaps import History
from .metadata import sealed

_KEY = "gaps"
_LARGE_MOVE = 0.2


class _Reference(str):
    """A reference from a frame to its whole history.

    It is a string, because pandas copies `attrs` in every operation and writes them to Parquet.
    """

    history: History
    rows: np.ndarray  # those of the history that the frame was given

    def __deepcopy__(self, memo: Any) -> "_Reference":
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # a pickled frame must open without this package


def with_reference(frame: pd.DataFrame, history: History, rows: np.ndarray) -> pd.DataFrame:
    """`frame` has those `rows` of the history."""
    has_more = len(rows) < len(history) or len(history.blank_rows) or history.failed.any()
    if has_more or history.missing_prices.any():
        frame.attrs[_KEY] = reference = _Reference("kept for backtests and replays")
        reference.history, reference.rows = history, rows
    return sealed(frame)


def whole_history(frame: Any) -> History | None:
    """The history of which this is an unchanged part: some assets, and consecutive rows."""
    reference = frame.attrs.get(_KEY) if isinstance(frame, pd.DataFrame) else None
    if not isinstance(reference, _Reference) or len(frame) < 2:
        return None
    history, given = reference.history, reference.rows
    rows = history.frame.index.get_indexer(frame.index)
    assets = history.frame.columns.get_indexer(frame.columns)
    first = int(given.searchsorted(rows[0]))
    if (assets < 0).any() or not np.array_equal(rows, given[first : first + rows.size]):
        return None
    if not frame.columns.is_unique or any(dtype.kind != "f" for dtype in frame.dtypes):
        return None
    same = history.returns[np.ix_(rows, assets)]
    if not np.array_equal(np.nan_to_num(same), np.nan_to_num(frame.to_numpy())):
        return None
    # An end that the user has not cut off reaches to the history's own.
    start, stop = rows[0] if first else 0, None if rows[-1] == given[-1] else rows[-1] + 1
    return history.part(slice(start, stop), assets)


def inherit_reference(frame: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """Pass on the reference to the whole history, for returns that were read a second time."""
    if whole_history(source) is not None and not source.isna().any(axis=None):
        frame.attrs |= {key: source.attrs[key] for key in (_KEY, "dropped") if key in source.attrs}
    return frame


def observed(history: History) -> Floats:
    """The returns between two consecutive prices. A failed asset has 0, and so costs no rows."""
    unknown = history.missing_prices.copy()
    unknown[1:] |= history.missing_prices[:-1]
    returns = np.where(unknown, np.nan, history.returns) if unknown.any() else history.returns
    if history.failed.any():
        is_gone = history.failed & (np.arange(len(history))[:, None] >= history.end)
        returns = np.where(is_gone, 0, returns)
    return returns


def _what_is_lost(history: History, complete: np.ndarray) -> str:
    """Words on a large move, or an ended asset, that the dropped rows hide."""
    moves = np.abs(np.nan_to_num(history.returns[1:])) * history.missing_prices[:-1]
    said = ""
    if (moves := moves * ~complete[1:, None]).max(initial=0) > _LARGE_MOVE:
        row, asset = map(int, np.unravel_index(moves.argmax(), moves.shape))
        said = (
            f" The estimates miss a move of {history.returns[row + 1, asset]:+.0%} in "
            f"{history.names[asset]!r}, which trades again on {history.when(row + 1)}."
        )
    ended = history.delisted & ~history.failed & np.isnan(history.returns[-1])
    if ended.any():
        fates = listed(np.flatnonzero(ended), history.fate, most=3)
        said += f" {fates}: to choose among assets that can still be bought, leave it out."
    return said


def _complete_rows(history: History, values: Floats, source: str) -> np.ndarray:
    """The periods that all assets have; with a word on what that costs."""
    lacking = np.isnan(values)
    complete, counts = np.asarray(~lacking.any(axis=1)), lacking.sum(axis=0)
    if complete.all() and complete.size >= 2:
        return complete
    worst = [i for i in np.argsort(-counts, kind="stable") if counts[i]]
    names = history.names
    culprits = listed(worst, lambda i: f"{names[i]!r} ({counts[i]:,})")
    kept, enough = int(complete.sum()), int(0.9 * (len(values) - counts.min()))
    long = len(values) - counts >= enough
    instead = int((~lacking[:, long].any(axis=1)).sum())
    offer = ""
    if instead > 2 * kept:
        offer = (
            " Assets with short histories cause most of the data to be dropped: "
            f"min_history={enough} (--min-history) leaves out {np.count_nonzero(~long):,} of the "
            f"assets and keeps {instead:,} returns."
        )
    if kept < 2:
        hint = f"Remove the assets with gaps: {culprits}." if worst else "Add more rows."
        raise InputError(
            f"{source} give {kept} return{'s' * (kept != 1)} that all columns share; at least two "
            f"returns are needed. {hint}{offer}"
        )
    warn(
        f"Dropped {len(values) - kept:,} of {len(values):,} returns for missing values in "
        f"{culprits}; the {kept:,} that all assets have are used in estimates.{offer}"
        f"{_what_is_lost(history, complete)}",
        DataWarning,
    )
    return complete


def complete_rows(
    history: History, source: str, per_year: float | None, kind: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """The returns that all assets have, and their rows. `source` names them in a refusal."""
    index, values = history.frame.index, observed(history)
    rows = np.flatnonzero(_complete_rows(history, values, source))
    frame = pd.DataFrame(values[rows], index[rows], history.frame.columns)
    frame.attrs = dict(history.frame.attrs)
    if dropped := len(history) - rows.size:
        frame.attrs["dropped"] = dropped
        # Of the rows that are used, since a history may have been monthly before it was daily.
        used = index[rows[0] : rows[-1] + 1]
        frame.attrs["periods_per_year"] = per_year or spacing.periods_per_year(used, kind)
    return frame, rows


def while_all_are_listed(history: History) -> pd.DataFrame:
    """Every row from the last listing to the first delisting, with halts and blanks filled in."""
    known = ~np.isnan(history.returns)
    if known.all():
        return history.frame
    rows = np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    shared = replace(history, missing_prices=np.zeros(known.shape, bool))
    inside = np.flatnonzero(_complete_rows(shared, np.where(rows, 0, np.nan), "The rows"))
    filled = history.filled()
    span = slice(inside[0], inside[-1] + 1)
    for note in history.proxy_note(range(known.shape[1]), filled.proxied[span]):
        warn(note, DataWarning)
    frame = pd.DataFrame(filled.returns[span], history.frame.index[span], history.frame.columns)
    frame.attrs = dict(history.frame.attrs)
    return sealed(frame)


def without(history: History, gone: np.ndarray) -> History:
    """The history of the assets that can still be bought, with a word on those that are `gone`."""
    if not gone.any():
        return history
    fates = listed(np.flatnonzero(gone), history.fate, most=3)
    if gone.all():
        raise InputError(f"No asset can still be bought: {fates}. Give a history that ends sooner.")
    warn(
        f"{fates}, so it cannot be bought, and no portfolio that is chosen today holds it.",
        DataWarning,
    )
    return history.part(assets=~gone)


def without_failed(frame: pd.DataFrame) -> pd.DataFrame:
    """Clean returns as estimates take them, since an optimiser must not buy a failed firm."""
    if (history := whole_history(frame)) is None:
        return frame
    kept = without(history, history.failed | (history.end == 0))
    return frame if kept is history else sealed(frame[kept.names])
