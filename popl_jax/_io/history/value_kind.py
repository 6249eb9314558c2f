"""Prices or returns, and fractions or percent: decided only where the numbers leave no doubt."""

import numpy as np

from popl_jax._io.table import Hints, RawTable
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from .fields import PRICE_STEP

_LARGEST_TYPICAL_RETURN = 0.2  # a median size beyond this may well be in percent
_PENNY = 0.5  # positive numbers that never reach this may be the returns of a safe asset
_SAY_KIND = "Pass kind='prices' or kind='returns' (--kind)."
_GROWTH = (
    "These numbers hover around 1, as 1 + return would. If so, pass kind='growth' (--kind growth)."
)
_SAY_PERCENT = "Pass percent=True if 1.5 means 1.5%, or percent=False (--percent, --no-percent)."


def _is_price_like(column: Floats) -> bool:
    """Whether the numbers are positive and move in small steps."""
    positive = column[column > 0]
    if positive.size < max(2, min(0.9 * column.size, column.size - 1)):
        return False
    if positive.size < column.size and np.median(positive) < _PENNY:
        return False
    steps = np.abs(np.diff(np.log(positive)))
    return bool(2 * (steps < PRICE_STEP).sum() > steps.size or np.median(steps) < PRICE_STEP)


def _is_growth(columns: list[Floats]) -> bool:
    """Whether the numbers look like 1 + return.

    All are then near 1, and the most variable column has little autocorrelation. That column is the
    one to test, since the returns of bills are autocorrelated, and among prices it is the one that
    has moved furthest.
    """
    if not all(column.size >= 12 and 0.9 < column.mean() < 1.25 for column in columns):
        return False
    liveliest = max(columns, key=np.std)
    centred = liveliest - liveliest.mean()
    near_one = abs(liveliest.mean() - 1) < 0.03 + liveliest.std()
    return bool(near_one and centred[1:] @ centred[:-1] < 0.45 * (centred @ centred))


def _detect(table: RawTable, columns: list[Floats], hints: Hints) -> str:
    """Detect whether the table has "prices" or "returns". One that could be either is refused."""
    if _is_growth(columns):
        raise InputError(f"{_GROWTH} If they are prices, pass kind='prices' (--kind prices).")
    price_like = np.array([_is_price_like(column) for column in columns])
    largest = np.array([np.abs(column).max() for column in columns])
    if price_like.all():
        if largest.max() < _PENNY:
            raise InputError(f"These small positive numbers may be prices or returns. {_SAY_KIND}")
        return "prices"
    if (levels := price_like & (largest >= 1)).any():
        names = np.array(table.names, dtype=object)
        raise InputError(
            f"Column {listed(names[levels])} looks like prices, but {listed(names[~price_like])} "
            f"does not. {hints.exclusion(names[~price_like].tolist())}"
        )
    if not any((column < 0).any() for column in columns):
        raise InputError(f"These numbers may be prices or returns. {_SAY_KIND}")
    return "returns"


def _in_percent(table: RawTable, columns: list[Floats], hints: Hints) -> bool:
    """Whether unmarked returns are in percent. That is never guessed, only asked."""
    hint = _SAY_PERCENT if hints.has_options else "If 1.5 means 1.5%, divide them by 100."
    table.refuse(
        table.values < -1, f"is not a possible return as a fraction; are these in percent? {hint}"
    )
    sizes = [np.median(np.abs(column[column != 0])) if column.any() else 0 for column in columns]
    if max(sizes) > _LARGEST_TYPICAL_RETURN:
        name = table.names[int(np.argmax(sizes))]
        problem = (
            f"A typical return in column {name!r} is {max(sizes):.3g}, which may be in percent."
        )
        if table.from_file:
            raise InputError(f"{problem} {hint}")
        warn(f"{problem} They were taken as fractions. {hint}", DataWarning)
    return False


def _check_claim(table: RawTable, columns: list[Floats], kind: str, hints: Hints) -> None:
    """Whether the numbers bear out the kind that a title, an option or a function's name claims."""
    other = "returns" if kind == "prices" else "prices"
    hint = f"Pass kind={other!r} (--kind)" if table.from_file else f"Use Market.from_{other}"
    if not hints.has_options and other == "prices":
        hint = "Give their returns, from load_returns or as prices.pct_change(fill_method=None)"
    if _is_growth(columns):
        if not (table.from_file and hints.kind == "prices"):
            in_memory = "These numbers hover around 1, as 1 + return would. If so, subtract 1."
            warn(_GROWTH if table.from_file else in_memory, DataWarning)
        return
    if kind == "prices":
        if 2 * sum(0.15 < np.mean(column < 0) < 0.85 for column in columns) > len(columns):
            raise InputError(f"Many of these numbers are negative: they are returns. {hint}.")
        return
    # A safe asset's returns in percent are smooth and positive too, so all must look alike.
    levels = [len(x) > 4 and _is_price_like(x) and np.median(x) > _PENNY for x in columns]
    huge = [
        name
        for name, x, level in zip(table.names, columns, levels, strict=True)
        if level and np.median(x) > 20
    ]
    if all(levels) or huge:
        named = listed(huge or table.names)
        raise InputError(
            f"Column {named} looks like prices, not returns. "
            + (f"{hint}." if all(levels) else hints.exclusion(huge))
        )


def decide(table: RawTable, hints: Hints, order: np.ndarray) -> tuple[str, bool]:
    """The kind, and whether returns are in percent. `order` puts the periods oldest first."""
    if table.percent_signs:
        if hints.kind not in (None, "returns"):
            raise InputError(
                "The values carry percent signs, so they are returns. Leave out `kind`."
            )
        return "returns", True
    if hints.kind == "growth":
        return "growth", False
    columns = [column[~np.isnan(column)] for column in table.values[order].T.copy()]
    kind = "returns" if hints.percent else hints.kind or table.stated_kind
    if kind is None:
        kind = _detect(table, columns, hints)
    else:
        _check_claim(table, columns, kind, hints)
    if kind == "returns" and hints.percent is None:
        return kind, _in_percent(table, columns, hints)
    return kind, bool(hints.percent)
