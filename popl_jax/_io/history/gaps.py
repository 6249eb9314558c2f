"""The one rule for listings, halts and failures.

- Before its first price an asset is not listed. It cannot be bought, and where it is held all the
  same, a proxy stands in for it. A proxy also stands in for a blank cell among given returns.
- Between two known prices it is halted. Its last price stands, and the whole move comes on the row
  on which it trades again. A sale during the halt gets that later price.
- A price that goes to 0 and stays there is a failure: a return of −100%.
- A series that ends in any other way is a delisting. The asset is sold at its last price, as in a
  takeover, unless the user gives a delisting return. The proceeds are cash, and earn nothing.

Some vendors repeat the last price in place of a blank, so a long run of unchanged prices counts as
missing too. Estimates may leave out the rows that an asset lacks. Realised returns never do.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._util import DataWarning, Floats, InputError, checks, listed, warn
from popl_jax._util.picking import by_asset

from .metadata import sealed
from .proxies import Proxy
from .trading_days import label

_LONGEST_HOLIDAY = 4  # rows of daily data
_UNCHANGED_ROWS = 20  # after which a price is taken to be a repeated one
_LARGEST_INTEREST = 0.02  # in one row; a bill earns less and never falls, and may earn 0 for years


def zeros_of_failure(prices: Floats) -> np.ndarray:
    """The zeros that follow an asset's last positive price. Rows run oldest first."""
    zeros, positive = prices == 0, prices > 0
    if not zeros.any() or (prices < 0).any():
        return np.zeros(prices.shape, bool)
    zeros &= positive.any(axis=0) & ~np.logical_or.accumulate(positive[::-1])[::-1]
    first = zeros & (zeros.cumsum(axis=0) == 1)
    # When several assets drop to 0 at once and none trades, the market was closed.
    is_closed = (first.sum(axis=1) > 1) & ~positive.any(axis=1)
    return np.asarray(zeros & ~first[is_closed].any(axis=0))


def returns_from_prices(prices: Floats) -> tuple[Floats, np.ndarray]:
    """The returns, and where a return is 0 only because the price at its end is missing."""
    missing = np.isnan(prices)
    if missing.any():
        missing &= (
            np.logical_or.accumulate(~missing) & np.logical_or.accumulate(~missing[::-1])[::-1]
        )
        prices = np.where(missing, pd.DataFrame(prices).ffill().to_numpy(), prices)
    with np.errstate(invalid="ignore"):  # 0/0 after a failure is rightly no return
        return prices[1:] / prices[:-1] - 1, missing[1:]


def ended_at_failure(returns: Floats) -> Floats:
    """The returns with NaN after a loss of 100%, where only zeros and blanks follow that loss."""
    for asset in np.flatnonzero((returns == -1).any(axis=0)):
        after = returns[np.argmax(returns[:, asset] == -1) + 1 :, asset]
        if not np.nan_to_num(after).any():
            returns = returns.copy()
            returns[len(returns) - len(after) :, asset] = np.nan
    return returns


def _runs(flags: np.ndarray) -> np.ndarray:
    """The first row of each run of True, and the row after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class Filled(NamedTuple):
    """Some assets' returns in every row, with their gaps filled."""

    returns: Floats
    at_sale: Floats | None  # with each halt's move on its first row; None if there is no halt
    proxied: np.ndarray
    proxies: dict[int, Proxy]  # by column of `returns`


@dataclass(frozen=True, eq=False)
class History:
    """Every row of a history. `frame` is NaN where an asset has no return, and 0 in a halt."""

    frame: pd.DataFrame
    missing_prices: np.ndarray  # rows by assets
    blank_rows: pd.Index  # the labels of rows that were empty for every asset
    delisting_return: Floats | None = None  # NaN for an asset for which none was given

    @classmethod
    def of(cls, returns: pd.DataFrame, per_year: float | None) -> "History":
        """The history of returns about which nothing more is known."""
        returns.attrs["periods_per_year"] = per_year
        return cls(returns, np.zeros(returns.shape, bool), returns.index[:0])

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def per_year(self) -> float | None:
        return self.frame.attrs["periods_per_year"]

    @cached_property
    def returns(self) -> Floats:
        return self.frame.to_numpy()

    def __len__(self) -> int:
        return len(self.frame)

    def part(self, rows: slice = slice(None), assets: Any = slice(None)) -> "History":
        """Some rows and assets, with what is known of their gaps."""
        frame = self.frame.iloc[rows, assets]
        if rows.indices(len(self))[1] < len(self):
            frame.attrs.pop("last_prices", None)
        blank = self.blank_rows
        return History(
            sealed(frame),
            self.missing_prices[rows][:, assets],
            blank[(blank > frame.index[0]) & (blank < frame.index[-1])],
            None if self.delisting_return is None else self.delisting_return[assets],
        )

    def with_delisting_return(self, given: Any) -> "History":
        """One number for every series that ends, or a mapping from some of their assets."""
        if given is None:
            return self
        returns = by_asset("delisting_return", given, self.names, np.nan)
        wrong = (returns < -1) | np.isinf(returns) | np.isnan(returns).all()
        checks.refuse(
            "delisting_return", returns, wrong, "is not a valid return. For a 30% loss, give -0.3."
        )
        has_ended = (self.end < len(self)) & ~self.failed
        if not hasattr(given, "__len__"):
            returns[~self.delisted] = np.nan  # the last price may be a holiday or two old
        elif hasattr(given, "items") and (idle := ~np.isnan(returns) & ~has_ended).any():
            raise InputError(
                f"delisting_return names {self._listed(idle)}, whose series does not end early: it "
                "runs to the last row, or to a price of 0. Leave it out."
            )
        if np.isnan(returns := np.where(has_ended, returns, np.nan)).all():
            warn("No series ends early, so delisting_return was not used.", DataWarning)
        return replace(self, delisting_return=returns)

    @cached_property
    def _holiday(self) -> int:
        """The most rows that an asset can lack while it still counts as trading."""
        return _LONGEST_HOLIDAY if self.per_year is None else min(int(self.per_year / 50), 4)

    @cached_property
    def _unchanged(self) -> np.ndarray:
        """Marks where a price that used to move has stood still for too long to be a real quote."""
        found, zeros = np.zeros(self.returns.shape, bool), self.returns == 0
        # Any such run covers a whole block of half its length, which few assets have.
        half = _UNCHANGED_ROWS // 2
        blocks = zeros[: len(zeros) // half * half].reshape(-1, half, zeros.shape[1])
        for asset in np.flatnonzero(blocks.all(axis=1).any(axis=0)):
            own = self.returns[:, asset]
            has_moved = np.logical_or.accumulate((own < 0) | (own > _LARGEST_INTEREST))
            runs = _runs(zeros[:, asset] & has_moved)
            for first, after in runs[runs[:, 1] - runs[:, 0] >= _UNCHANGED_ROWS]:
                found[first:after, asset] = True
        return found

    @cached_property
    def _quoted(self) -> np.ndarray:
        return ~(np.isnan(self.returns) | self.missing_prices | self._unchanged)

    @cached_property
    def first(self) -> np.ndarray:
        """The row of each asset's first return."""
        return np.isnan(self.returns).argmin(axis=0)

    @cached_property
    def end(self) -> np.ndarray:
        """The row after each asset's last return."""
        return np.where(self._quoted.any(axis=0), len(self) - self._quoted[::-1].argmax(axis=0), 0)

    @cached_property
    def failed(self) -> np.ndarray:
        return self.returns[self.end - 1, np.arange(self.end.size)] == -1

    @cached_property
    def delisted(self) -> np.ndarray:
        """The assets that no longer trade, for whatever reason."""
        return self.failed | (self.end < max(len(self) - self._holiday, 1))

    @cached_property
    def halted(self) -> np.ndarray:
        return (self.missing_prices | self._unchanged) & (np.arange(len(self))[:, None] < self.end)

    @cached_property
    def has_no_lending_value(self) -> np.ndarray:
        """Marks the assets that cannot be sold, and those whose price has never moved."""
        return self.delisted | ~((self.returns > 0) | (self.returns < 0)).any(axis=0)

    def can_buy(self, starts: np.ndarray, window: int) -> np.ndarray:
        """Marks the assets that can be bought at each start.

        They trade then, were listed through the `window` rows before it, and were quoted on at
        least half of those rows.
        """
        if self._quoted.all() and not self.failed.any():
            return np.ones((starts.size, self.end.size), bool)
        quotes = np.pad(self._quoted.cumsum(axis=0, dtype=np.int32), ((1, 0), (0, 0)))
        trades = quotes[starts] > quotes[np.maximum(starts - self._holiday - 1, 0)]
        is_known = 2 * (quotes[starts] - quotes[starts - window]) >= window
        has_failed = self.failed & (starts[:, None] >= self.end)
        return trades & is_known & (starts[:, None] - window >= self.first) & ~has_failed

    @cached_property
    def average(self) -> Floats:
        """In each row, the mean return of the assets that have one."""
        known = ~np.isnan(self.returns)
        return np.nansum(self.returns, axis=1) / np.maximum(known.sum(axis=1), 1)

    def filled(
        self,
        assets: Any = None,
        proxies: Mapping[int, Proxy] | None = None,
        window: int | None = None,
    ) -> Filled:
        """The returns of these `assets`, by default all, with their gaps filled.

        None in `assets` stands for an asset with no history. `proxies` are keyed by position in
        `assets`. A proxy that the user names also continues after a delisting, as when a takeover
        is paid in shares. With a `window`, a proxy is scaled by only that many of the asset's first
        rows, so that a backtest does not see the future.
        """
        assets, proxies = range(self.end.size) if assets is None else assets, proxies or {}
        returns = np.full((len(self), len(assets)), np.nan, order="F")
        proxied, used, at_sale = np.zeros(returns.shape, bool), dict[int, Proxy](), None
        for place, asset in enumerate(assets):
            own, first = returns[:, place], 0
            if asset is not None:
                first, end = self.first[asset], self.end[asset]
                own[:end] = self.returns[:end, asset]
                own[end:] = np.nan if place in proxies else 0
            proxied[:, place] = np.isnan(own)
            if proxied[:, place].any():
                known = own if asset is None else self.returns[:, asset]
                fit = slice(None) if window is None else slice(first + window)
                proxy = proxies.get(place, Proxy(None, None))
                used[place] = proxy.scaled_to(known, self.returns, self.average, fit)
                own[:] = used[place].fill(own, self.returns, self.average)
            if asset is not None and not np.isnan(last := self._delisting_return(asset)):
                own[self.end[asset]] = last
        for place, asset in enumerate(assets):
            for first, after in () if asset is None else _runs(self.halted[:, asset]):
                at_sale = returns.copy(order="F") if at_sale is None else at_sale
                at_sale[[first, after], place] = returns[after, place], 0
        return Filled(returns, at_sale, proxied, used)

    def _delisting_return(self, asset: int) -> float:
        given = self.delisting_return
        return np.nan if given is None or self.end[asset] == len(self) else float(given[asset])

    def filled_frame(self) -> pd.DataFrame:
        if not np.isnan(self.returns).any() and self.delisting_return is None:
            return self.frame
        frame = pd.DataFrame(self.filled().returns, self.frame.index, self.frame.columns)
        frame.attrs = dict(self.frame.attrs)
        return sealed(frame)

    def _listed(self, marked: np.ndarray) -> str:
        return listed(self.frame.columns[marked])

    def when(self, row: int) -> str:
        at = self.frame.index[row]
        return label(at) if isinstance(at, pd.Timestamp) else f"period {at}"

    def fate(self, asset: int) -> str:
        """Why an asset no longer trades."""
        name, end = self.names[asset], self.end[asset]
        if not end:
            return f"{name!r} has no price in these rows"
        if self.failed[asset]:
            return f"{name!r} failed on {self.when(end - 1)}"
        has = "has not changed in price" if self._unchanged[end, asset] else "has no price"
        return f"{name!r} {has} after {self.when(end - 1)}"

    def assumptions(self, assets: Any = None, proxies: Collection[int] = ()) -> list[str]:
        """Sentences on what `filled` assumes, given the same arguments."""
        assets = range(self.end.size) if assets is None else assets
        among, followed = np.zeros((2, self.end.size), bool)
        among[[i for i in assets if i is not None]] = True
        followed[[assets[i] for i in proxies if assets[i] is not None]] = True
        given = ~np.isnan([self._delisting_return(i) for i in range(among.size)])
        said = []

        def fates(marked: np.ndarray) -> str:
            return listed(np.flatnonzero(marked), self.fate, most=3)

        def with_return(asset: int) -> str:
            return (
                f"{self.fate(asset)}, and a delisting return of {self._delisting_return(asset):.0%}"
            )

        for has_proxy, then in ((False, "counts as cash"), (True, "follows its proxy")):
            own, later = among & (followed == has_proxy), f"From then on it {then}."
            if (failed := own & self.failed).any():
                said.append(f"{fates(failed)}, which is a return of -100%. {later}")
            if (ended := own & self.delisted & ~self.failed & ~given).any():
                said.append(
                    f"{fates(ended)}. A takeover at the last price was assumed. {later} If it "
                    "failed, pass delisting_return=-1 (--delisting-return -100%), or the loss "
                    "that its holders had."
                )
            if (stated := np.flatnonzero(own & given)).size:
                said.append(f"{listed(stated, with_return, most=3)}. {later}")
        halts = [
            (after - first, asset, after)
            for asset in np.flatnonzero(among & self.halted.any(axis=0))
            for first, after in _runs(self.halted[:, asset])
            if after - first > self._holiday
        ]
        if halts:
            rows, asset, after = max(halts)
            more = f", the longest of {len(halts):,} halts" * (len(halts) > 1)
            said.append(
                f"{self.names[asset]!r} did not trade for {rows:,} row{'s' * int(rows > 1)}{more}. "
                f"Its move of {self.returns[after, asset]:+.0%} comes on {self.when(after)}, and "
                "a sale during a halt gets the price that follows it."
            )
        if count := len(self.blank_rows):
            said.append(
                f"{count:,} row{'s are' if count > 1 else ' is'} blank for every asset, first "
                f"{label(self.blank_rows[0])}, and the markets are taken to have been closed. "
                + (
                    "The moves across such rows are kept."
                    if self.frame.attrs.get("kind") == "prices"
                    else "If they were open, fill in those returns: any crash in them is missing."
                )
            )
        return said

    def proxy_note(self, assets: Any, proxied: np.ndarray) -> list[str]:
        """A sentence on where the default proxy is used for these assets, as `proxied` marks it."""
        if not (rows := proxied.sum(axis=0)).any():
            return []
        lacking = listed(
            np.flatnonzero(rows), lambda i: f"{self.names[assets[i]]!r} ({rows[i]:,} rows)", most=3
        )
        return [
            f"Where {lacking} has no return, the average of the assets is used as a proxy, scaled "
            "to its own volatility."
        ]
