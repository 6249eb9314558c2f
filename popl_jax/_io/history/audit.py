"""Numbers that are not what they pose as: codes for a gap, halts, flags, and changes of unit."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from popl_jax._io.table import Hints, RawTable
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999)
# These could be prices, or returns in percent. They count only among returns as fractions.
_CODES_AMONG_FRACTIONS = (-9.99, -44, -55, -66, -77, -88, 99.99, 999, 999.99, 9999, 99999)
_DIVIDED_CODE = -0.9999  # −99.99 over 100; a true loss of that size does not happen twice
_UNIT_JUMP = 7.0  # a factor; a change of unit or a slipped decimal point is at least 10
_PROBABILITY = re.compile("probabili|likelihood|wahrscheinlich")
_WEIGHT = re.compile("p|pr|probs?|chances?|w|weights?")
_SPLITS = np.log([2, 3, 4, 5])
_SPLIT_MOVES = 20  # typical moves; a jump as large that is also a round factor may be a split


def without_codes(table: RawTable) -> RawTable:
    """The table with codes for missing values, such as -99.99, read as blanks."""
    values = table.values
    if not (values < 0).any():
        return table
    codes, suspect = np.isin(values, _CODES), np.isin(values, _CODES_AMONG_FRACTIONS)
    codes |= suspect & (np.nanmax(np.abs(values[~codes & ~suspect]), initial=0) < 3)
    divided = np.abs(values - _DIVIDED_CODE) < 1e-12
    codes |= divided & (divided.sum(axis=0) > 1)
    if not codes.any():
        return table
    period, asset = map(int, np.argwhere(codes)[0])
    warn(
        f"{table.locate(period, asset)}: {values[period, asset]:g} is a code for a missing value, "
        f"and was read as one; {codes.sum():,} in all.",
        DataWarning,
    )
    return table.without(codes)


def refuse_flags(table: RawTable, hints: Hints) -> None:
    """Refuse a column of a few whole numbers, which would pass for wild returns."""
    values = table.values
    whole = np.array([not np.nansum(column[:50] % 1) for column in values.T])
    if whole.all() or len(values) < 6:
        return
    flags = []
    for i in np.flatnonzero(whole):
        distinct = np.unique(values[:, i][~np.isnan(values[:, i])])
        if 2 <= distinct.size <= 3 and np.isin(distinct, range(-1, 4)).all():
            flags += [table.names[i]] * (table.names[i] not in (hints.columns or ()))
    if flags:
        raise InputError(
            f"Column {listed(flags)} has only a few whole numbers: it is a flag, not an asset. "
            f"{hints.exclusion(flags)}"
        )


def probability_column(names: Sequence[str], values: Floats) -> int | None:
    """The one whose title says so, or whose unequal numbers sum to 1 as no returns would."""
    if len(names) < 2:
        return None
    for i in np.flatnonzero(~(values < 0).any(axis=0)).tolist():
        off, title = abs(values[:, i].sum() - 1), names[i].lower()
        is_exact = off < 1e-9 and len(values) > 8 and np.ptp(values[:, i]) > 0
        if _PROBABILITY.search(title) or (off < 1e-3 and _WEIGHT.fullmatch(title)) or is_exact:
            return i
    return None


def refuse_probabilities(table: RawTable, hints: Hints) -> None:
    """Refuse weighted scenarios where a history is needed."""
    place = probability_column(table.names, table.values)
    if place is not None and (name := table.names[place]) not in (hints.columns or ()):
        reader = "load, or any command that takes a market" if table.from_file else "from_scenarios"
        raise InputError(
            f"Column {name!r} holds the probabilities of the rows, so these are scenarios, not a "
            f"history. They are read by {reader}. To take the rows as equally likely: "
            f"{hints.exclusion([name])}"
        )


def halts(table: RawTable) -> np.ndarray:
    """Zeros that, among prices, mean no trading: a whole row of them, or of one asset's fields."""
    zero = table.values == 0
    if not zero.any():
        return zero
    zero &= (table.values > 0).any(axis=0) & ~(table.values < 0).any(axis=0)
    return zero if table.by_asset else zero & (zero | np.isnan(table.values)).all(axis=1)[:, None]


def warn_of_halts(table: RawTable, halted: np.ndarray) -> None:
    if halted.any():
        warn(
            f"{table.locate(*map(int, np.argwhere(halted)[0]))}: a price of 0 was read as no "
            f"trading, and left out; {halted.sum():,} in all. Only a price that stays at 0 is "
            "read as a bankruptcy.",
            DataWarning,
        )


def warn_of_jumps(returns: Floats, locate: Callable[[int, int], str], of_prices: bool) -> None:
    """Warn of price moves that are too large for a market, or that look like a stock split."""
    suspects = np.flatnonzero(((returns < -0.45) | (returns > 0.9)).any(axis=0))
    found = []
    for asset in suspects.tolist():
        sizes = np.abs(np.log(np.maximum(1 + returns[:, asset], 1e-300)))
        typical = np.nanmedian(sizes)
        jumps = (sizes > np.log(_UNIT_JUMP)) & (sizes > 10 * typical) & (returns[:, asset] != -1)
        if of_prices:
            is_round = np.abs(sizes[:, None] - _SPLITS).min(axis=1) < 4 * typical
            jumps |= is_round & (sizes > _SPLIT_MOVES * typical)
        found += [(int(np.argmax(jumps)), asset)] * bool(jumps.any())
    if found:
        period, asset = found[0]
        more = f" {len(found):,} assets have such jumps." if found[1:] else ""
        warn(
            f"{locate(period, asset)}: the price jumps by a factor of "
            f"{1 + returns[period, asset]:.3g}, which was taken as a return. If it is a change "
            f"of unit, a split or a typing error, correct it or use adjusted prices.{more}",
            DataWarning,
        )
