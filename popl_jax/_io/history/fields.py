"""Fields of one asset, told by their numbers, whatever language their titles are in.

An open and a close lie between the high and the low in every row, at places that have no memory.
Separate assets keep no such order. An open is near the close before it, which tells the two apart.
"""

import warnings
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from .titles import is_field, says_adjusted_close, says_close

PRICE_STEP = 0.3  # a price typically moves less than this in a period; a return or a volume, more
_LEAST_ROWS, _ENOUGH_ROWS = 5, 10  # to suspect, and to be sure
_INSIDE = 0.97  # of the rows: vendors' highs and lows have their errors
_FORGETFUL = 0.9  # the deviation of a step, over that of the values; √2 for pure noise
_WIDEST = 5.0  # mean moves of the close from high to low; 2 for a random walk


class PriceColumns(NamedTuple):
    columns: list[int]
    names: list[str | None]  # None for the only asset of a file, which is named after that


def _between(values: Floats, low: Floats, high: Floats) -> bool:
    known = np.isfinite(values + low + high)
    inside = (values >= low * (1 - 1e-4)) & (values <= high * (1 + 1e-4))
    return bool(known.sum() >= _LEAST_ROWS and inside.sum() >= _INSIDE * known.sum())


def _high_and_low(window: Floats) -> tuple[int, int] | None:
    """The places of the high and the low, if these three or four columns are one asset's prices."""
    window = window[np.isfinite(window).all(axis=1)]
    if len(window) < (_LEAST_ROWS if window.shape[1] == 4 else 2 * _ENOUGH_ROWS):
        return None
    lowest, *middle, highest = np.argsort(window.mean(axis=0))
    low, high = window[:, lowest], window[:, highest]
    if not all(_between(window[:, i], low, high) for i in middle) or (high > low).mean() < 0.5:
        return None
    places = ((window[:, middle].T - low) / np.where(high > low, high - low, np.nan))[:, high > low]
    spread, move = np.log(high / low), np.abs(np.diff(np.log(window[:, middle[0]]))).mean()
    # Between separate assets these wander, so a step is small beside their whole range.
    unsteady = [*places, *[spread] * bool(len(spread) < 60 and spread.std() > 0.02 * spread.mean())]
    forgetful = all(np.diff(x).std() > _FORGETFUL * x.std() for x in unsteady)
    return (int(highest), int(lowest)) if forgetful and np.median(spread) < _WIDEST * move else None


def _ranges(prices: Floats) -> list[tuple[int, int]]:
    """The (high, low) columns of every asset that has them."""
    found: dict[tuple[int, int], None] = {}
    levels, count = np.nanmedian(prices, axis=0), prices.shape[1]
    # An asset's fields are neighbours in the file, or else in size.
    for width, order in product((4, 3)[: 1 + (count <= 4)], (np.arange(count), np.argsort(levels))):
        if found or count < width:
            continue
        windows = sliding_window_view(order, width)
        for window in windows[np.ptp(np.log(levels[windows]), axis=1) < 0.4]:
            if ends := _high_and_low(prices[:, window]):
                found[int(window[ends[0]]), int(window[ends[1]])] = None
    return list(found)


def _warn_of_twins(titles: list[str], logs: Floats) -> None:
    """Two columns alone, which never part: a bid and an ask, or a price and a market value."""
    apart, move = logs[:, 0] - logs[:, 1], np.nanstd(np.diff(logs[:, 0]))
    step = np.nanstd(np.diff(apart))
    tied = np.nanstd(apart) < step < 2 * move < 2 * np.nanstd(logs[:, 0])
    if step < 0.05 * move or (tied and np.nanmax(np.abs(apart)) < 5 * move):
        warn(
            f"{listed(titles)} move almost identically, and may be two fields of one asset. If "
            "so, choose one with columns= (--columns).",
            DataWarning,
        )


def _close(titles: list[str], prices: Floats, inside: list[int]) -> int:
    """Which of the columns between an asset's high and low is its close."""
    if named := [i for i in inside if says_close(titles[i])]:
        return named[0]
    distinct = [
        inside[i] for i in np.unique(np.nan_to_num(prices[:, inside]), axis=1, return_index=True)[1]
    ]
    if len(distinct) == 1 and len(inside) == 1:
        return distinct[0]
    logs = np.log(prices[:, distinct])
    overnight = np.nanmean(np.abs(logs[1:, :, None] - logs[:-1, None]), axis=0)
    np.fill_diagonal(overnight, np.inf)
    opening, close = np.unravel_index(np.argmin(overnight), overnight.shape)
    if overnight[opening, close] < 0.5 * overnight[close, opening]:
        return distinct[close]
    raise InputError(
        "This looks like one asset's open, high, low and close, but the close could be "
        f"{listed(titles[i] for i in inside)}. Name it with columns= (--columns)."
    )


def _shared_name(titles: list[str]) -> str | None:
    """IDX, of IDX-open and IDX-close."""
    for way in (1, -1):
        letters = zip(*(title[::way] for title in titles), strict=False)
        shared = "".join(x[0] for x in takewhile(lambda x: len(set(x)) == 1, letters))
        cut = max(map(shared.rfind, " -_.:"))
        name = shared[: max(cut, 0)][::way].strip(" -_.:")
        if name.isupper() or name.isdigit():  # a ticker, and not a word such as Price
            return name
    return None


def _by_ranges(titles: list[str], prices: Floats, ranges: list[tuple[int, int]]) -> PriceColumns:
    """The closing prices, for assets that were found by their highs and lows."""
    found, explained = PriceColumns([], []), set[int]()
    levels = np.log(np.nanmedian(prices, axis=0))
    for high, low in ranges:
        near = np.flatnonzero(np.abs(levels - levels[high]) < 0.4).tolist()
        inside = [
            i
            for i in near
            if i not in (high, low) and _between(prices[:, i], prices[:, low], prices[:, high])
        ]
        adjusted = [i for i, x in enumerate(titles) if not ranges[1:] and says_adjusted_close(x)]
        close = adjusted[0] if adjusted else _close(titles, prices, inside)
        explained |= {high, low, close, *inside}
        name = _shared_name([titles[i] for i in (high, low, close)])
        found.columns.append(close)
        found.names.append(name or (titles[close] if len(ranges) > 1 else None))
    if strangers := [title for i, title in enumerate(titles) if i not in explained]:
        closes = listed(titles[i] for i in found.columns)
        warn(
            f"Read {closes} as one asset's close; {listed(strangers)} was skipped. "
            "Choose otherwise with columns= (--columns).",
            DataWarning,
        )
    return found


def _sizes(titles: list[str], logs: Floats, step: Floats, is_price: np.ndarray) -> np.ndarray:
    """Which columns are a volume, or a market value: a price times a large, steady number."""
    level, moves = np.nanmedian(logs, axis=0), np.diff(logs, axis=0)
    large = level > np.log(1e3)
    values = np.zeros(len(titles), bool)
    for i in np.flatnonzero(is_price & (level > np.log(1e6)))[:100]:
        smaller = is_price & (level < level[i] - np.log(1e4))
        issued = moves[:, smaller] - moves[:, [i]]
        apart = np.nanmedian(np.abs(issued - np.nanmedian(issued, axis=0)), axis=0)
        values[i] = (apart < 0.3 * step[i]).any()
    jittery = large & (step > 0.08) & (np.nanstd(moves, axis=0) > np.nanstd(logs, axis=0))
    volumes = large & ((step > PRICE_STEP) | (jittery & (values.any() | (step > 0.2))))
    return values | volumes


def prices_among(titles: list[str], values: Floats) -> PriceColumns | None:
    """The columns to keep, if some are fields of an asset. Rows run oldest first."""
    if len(values) < _LEAST_ROWS or len(titles) < 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # columns with no numbers
        logs = np.log(np.where(values > 0, values, np.nan))
        moves = np.abs(np.diff(logs, axis=0))
        step = np.nanmedian(moves, axis=0)
        is_price = ~(values < 0).any(axis=0) & (step < PRICE_STEP) & (np.nansum(moves, axis=0) > 0)
        if not is_price.any():
            return None
        steady = np.flatnonzero(is_price & (step < 4 * np.nanmedian(np.sort(step[is_price])[:4])))
        named, prices = [titles[i] for i in steady], np.exp(logs[:, steady])
        ranges = _ranges(prices) if steady.size > 2 else []
        if ranges and len(steady) <= 9 * len(ranges) and len(values) >= _ENOUGH_ROWS:
            found = _by_ranges(named, prices, ranges)
            return found._replace(columns=steady[found.columns].tolist())
        if ranges:
            pair = listed(named[i] for i in ranges[0])
            hint = "If so, name the assets in columns= (--columns)."
            warn(f"{pair} look like one asset's high and low. {hint}", DataWarning)
        if len(values) < _ENOUGH_ROWS:
            return None
        sizes = _sizes(titles, logs, step, is_price)
        kept = np.flatnonzero(~sizes).tolist()
        if len(kept) == 2 and is_price[kept].all() and len(values) >= 2 * _ENOUGH_ROWS:
            _warn_of_twins([titles[i] for i in kept], logs[:, kept])
    if not sizes.any() or not is_price[kept].any():
        return None
    skipped = [titles[i] for i in np.flatnonzero(sizes)]
    if len(kept) == 1 and (is_field(titles[kept[0]]) or not titles[kept[0]].isupper()):
        return PriceColumns(kept, [None])
    warn(
        f"{listed(skipped)} looks like a volume or a market value, and was skipped. If it is an "
        "asset, name all the assets in columns= (--columns).",
        DataWarning,
    )
    return PriceColumns(kept, [titles[i] for i in kept])


def is_total_return(prices: Floats, returns: Floats) -> bool:
    """Whether `returns` follow the prices, but for the dividends and splits that those miss."""
    with np.errstate(all="ignore"):
        changes = np.abs(prices[1:] / prices[:-1]) - 1
        known = np.isfinite(changes + returns[1:]) & (changes > -1)
    changes, returns = changes[known], returns[1:][known]
    if len(changes) < 3:
        return False
    missed = np.abs(returns - changes)
    restated = min(missed.max(), np.abs(returns - np.log1p(changes)).max()) < 1e-4
    return bool(not restated and np.median(missed) < 0.3 * np.median(np.abs(changes)))
