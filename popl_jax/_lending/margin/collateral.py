"""A book's holdings beside a history: what each can count for, and its returns in every row."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popl_jax._engine import progress_bar, spans
from popl_jax._io.history.gaps import History
from popl_jax._io.history.proxies import AVERAGE, Proxy
from popl_jax._lending.limits.haircuts import HaircutRule, warn_if_short_history
from popl_jax._lending.limits.lending_value import warn_of_no_lending_value
from popl_jax._lending.limits.liquidity import (
    LONGEST_SALE,
    PARTICIPATION,
    horizon_in_days,
    sold_a_day,
    variances_in,
    warn_of_slow_sales,
)
from popl_jax._lending.limits.margins import Schedule, as_margins, places_of
from popl_jax._market.period import Period
from popl_jax._util import (
    DataWarning,
    Floats,
    InputError,
    default_names,
    listed,
    serial_blas,
    thread_map,
    warn,
)

from .positions import Positions

_AT_ONCE = 2**19  # accounts × rows, which stay in the cache
_PART_OF_A_ROW = 0.05  # which is not rounded up, as with a typed delay
_MOST_MAINTENANCE = 1.0  # a wild short may have a haircut above its worth


class Sums(NamedTuple):
    """Each account's holdings in money, summed by kind."""

    long: Floats
    short: Floats
    proxied: Floats
    unvalued: Floats


class Caution(NamedTuple):
    """The risks beyond the history that a lender allows for, as the user gave them."""

    jump: float = 0.0
    volume: Any = None
    participation: float = PARTICIPATION
    minimum: Any = None


def days_to_sell_all(positions: Positions, volume: Any, participation: float) -> Floats | None:
    """The trading days that all holders of each asset need, on its larger side."""
    sizes = positions.by_asset().max(axis=0)
    if (a_day := sold_a_day(volume, participation, positions.assets, sizes > 0)) is None:
        return None
    warn_of_slow_sales(sizes / a_day, positions.assets, " A replay sells it after one year.")
    return sizes / a_day


class Collateral:
    """A book's holdings, matched with a history.

    `kept` are the positions in the book of the assets that count as collateral, and `returns` are
    their returns.
    """

    def __init__(
        self,
        positions: Positions,
        history: History,
        proxies: Mapping[str, str] | None,
        stated_margins: Positions | None,
        caution: Caution,
    ) -> None:
        self.positions, self.history, self.whole_history = positions, history.frame, history
        self.stated_margins, self._rule = stated_margins, HaircutRule(jump=caution.jump)
        self._by_risk: tuple[Floats, Floats] | None = None
        self.minimum = None
        if caution.minimum is not None:
            self.minimum = Schedule.of(as_margins("minimum", caution.minimum), positions.holders())
        self.per_year = history.per_year
        assets, names = positions.assets, history.names
        places, columns = places_of(names), self._columns(assets, names)
        self._long, self._short = positions.by_asset()
        held = self._long + self._short > 0
        given = self._given(proxies, places)
        known = np.array([x is not None or i in given for i, x in enumerate(columns)])
        self.kept, self._unknown = np.flatnonzero(held & known), np.flatnonzero(held & ~known)
        if not self.kept.size:
            raise InputError(
                f"The history has none of the book's assets, {listed(assets, most=3)}: its own are "
                f"{listed(names, most=3)}. Use the same asset names in both."
            )
        self._in_history = [columns[i] for i in self.kept]
        named = {j: given[i] for j, i in enumerate(self.kept.tolist()) if i in given}
        filled = history.filled(self._in_history, named)
        self.returns, self.at_sale, self.lacks = filled[:3]
        self.proxies = {int(self.kept[j]): proxy for j, proxy in filled.proxies.items()}
        self._named = set(named)
        if idle := [assets[i] for i in given if i not in self.proxies]:
            warn(f"{listed(idle)} needs no proxy, so that was not used.", DataWarning)
        self.are_new = {int(i) for i in self.kept if columns[i] is None}
        self._warn_of_unknown_assets()
        # In trading days, for each of the book's assets, when all its holders sell at once.
        self.days_to_sell = days_to_sell_all(positions, caution.volume, caution.participation)

    @staticmethod
    def _columns(assets: list[str], names: list[str]) -> list[int | None]:
        """The column in the history of each of the book's assets, or None."""
        if len(assets) == len(names) and default_names(len(names)) in (assets, names):
            return list(range(len(names)))
        if assets == default_names(len(assets)) and not set(assets) <= set(names):
            raise InputError(
                f"The book's {len(assets)} assets have no names, and the history has "
                f"{len(names)}. Give as many, or name them."
            )
        places = places_of(names)
        return [places.get(name, places.get(name.casefold())) for name in assets]

    def _given(self, proxies: Any, places: Mapping[str, int]) -> dict[int, Proxy]:
        """The user's proxies, by their assets' places in the book."""
        if proxies is not None and not hasattr(proxies, "items"):
            raise InputError("proxies must be a mapping, as in {'NEW': 'OLD'}.")
        typed = {} if proxies is None else dict(proxies.items())
        return {
            place: Proxy.typed(asset, typed[asset], places)
            for asset, place in self.find("proxies", typed).items()
        }

    def find(self, what: str, names: Any) -> dict[Any, int]:
        """Places among the book's assets."""
        places = places_of(self.positions.assets)
        found = {x: places.get(str(x), places.get(str(x).casefold(), -1)) for x in names}
        if unknown := [name for name, place in found.items() if place < 0]:
            raise InputError(f"{what} has {listed(unknown)}, which the book lacks. Remove it.")
        return found

    def _warn_of_unknown_assets(self) -> None:
        if not self._unknown.size:
            return
        names = [self.positions.assets[i] for i in self._unknown]
        hint = f"a proxy, as in proxies={{%r: '{AVERAGE}'}} (--proxy '%s={AVERAGE}')"
        if (shorts := self._short[self._unknown]).any():
            i = self._unknown[shorts.argmax()]
            amounts = np.concatenate([rows[:, i].copy() for _, rows in self.positions.blocks()])
            name, account = self.positions.assets[i], self.positions.accounts[amounts.argmin()]
            raise InputError(
                f"Account {account!r} has a short position in {name!r}, which has no history, so "
                f"its risk is not known. Add its prices, or {hint % (name, name)}."
            )
        warn(
            f"The history lacks {listed(names)}: {self._long[self._unknown].sum():,.0f} of "
            "holdings have no lending value, and count as nothing. Add prices, or "
            f"{hint % (names[0], names[0])}.",
            DataWarning,
        )

    def assumptions(self) -> list[str]:
        return self.whole_history.assumptions(self._in_history, self._named)

    def ends(self) -> list[int]:
        """For each asset that counts, the row after its last return of its own or of a proxy."""
        history, rows = self.whole_history, len(self.returns)
        return [
            rows
            if i is None or j in self._named or not history.delisted[i]
            else min(max(int(history.end[i]) + (not history.failed[i]), 1), rows)
            for j, i in enumerate(self._in_history)
        ]

    def rows(self, which: slice | np.ndarray) -> Floats:
        return self.positions.rows(which)[:, self.kept]

    @cached_property
    def sums(self) -> Sums:
        """Each account's long, short, proxied and unvalued holdings."""
        sums, is_young = np.empty((4, len(self.positions.accounts))), self.lacks.any(axis=0)
        for span, rows in self.positions.blocks():
            kept = rows[:, self.kept]
            sizes, long = np.abs(kept), kept.clip(0)
            parts = long, sizes - long, sizes[:, is_young], rows[:, self._unknown]
            sums[:, span] = [x.sum(axis=1) for x in parts]
        return Sums(*sums)

    def proxied(self, starts: np.ndarray, rows: int) -> Floats:
        """The share of the collateral that has a proxy somewhere in each window."""
        young, sizes = self.lacks.any(axis=0), (self._long + self._short)[self.kept]
        count = np.pad(self.lacks[:, young].cumsum(axis=0), ((1, 0), (0, 0)))
        return (count[starts + rows] > count[starts]) @ sizes[young] / sizes.sum()

    def stated_proxies(self) -> dict[str, str]:
        names = list(self.history.columns)
        return {self.positions.assets[i]: proxy.text(names) for i, proxy in self.proxies.items()}

    def most_debt(self, lending_value: Floats) -> Floats:
        """The debt that leaves an equity of 1 − `lending_value` of the collateral."""
        long, short = self.sums[:2]
        return lending_value * (long + short) - 2 * short

    def asset_delays(self) -> np.ndarray | None:
        """The rows that each asset which counts takes to sell, if any takes more than none."""
        if self.days_to_sell is None:
            return None
        period = Period(per_year=self.rows_a_year("A volume is measured per day"))
        days = np.minimum(self.days_to_sell[self.kept], LONGEST_SALE)
        rows = np.ceil(days * period.rows_in_days(1) - _PART_OF_A_ROW).astype(int)
        return rows if rows.any() else None

    def rows_a_year(self, need: str) -> float:
        """The rows in a year. If that is not known, the error says that `need` requires it."""
        if self.per_year is None:
            raise InputError(
                f"{need}, and the data do not say how long a row is. Pass periods_per_year= "
                "(--periods-per-year): 252 for days, 52 for weeks."
            )
        return self.per_year

    def by_risk(self, progress: bool | None) -> tuple[Floats, Floats]:
        """Each account's maintenance and lending value, as `lending_value` gives them."""
        if self._by_risk is None:
            per_year, count = (
                self.rows_a_year("A lending value covers ten trading days"),
                len(self.sums[0]),
            )
            warn_if_short_history(len(self.returns), per_year)
            found = np.empty((2, count))
            worthless = np.array(
                [
                    i is not None and self.whole_history.has_no_lending_value[i]
                    for i in self._in_history
                ]
            )
            warn_of_no_lending_value(
                self.whole_history, [i for i in self._in_history if i is not None]
            )

            to_sell = None if self.days_to_sell is None else self.days_to_sell[self.kept]
            variances = None if to_sell is None else variances_in(self.returns)

            def fill(span: slice) -> None:
                gross = self.sums.long[span] + self.sums.short[span]
                mixes = self.rows(span) / np.where(gross > 0, gross, 1)[:, None]
                rule, days = self._rule, None
                if to_sell is not None and variances is not None:
                    days = horizon_in_days(rule.days, mixes, to_sell, variances)
                figures = rule.of_mixes(self.returns, mixes, per_year, worthless, days)
                if self.minimum is not None:
                    whole = np.zeros((len(mixes), len(self.positions.assets)))
                    whole[:, self.kept] = mixes
                    figures = self.minimum.raised(figures, span, whole, rule.erosion)
                found[:, span] = figures["maintenance"], figures["lending_value"] * (gross > 0)
                advance(span.stop - span.start)

            with progress_bar(count, "accounts", progress) as advance, serial_blas():
                thread_map(fill, spans(count, max(_AT_ONCE // len(self.returns), 16)))
            self._by_risk = np.minimum(found[0], _MOST_MAINTENANCE), found[1]
        return self._by_risk
