"""Margin schedules: the equity that a lender or a regulator asks for, and the most it lends."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn

from .haircuts import FINRA_MAINTENANCE, FINRA_SHORT_MAINTENANCE, REG_T_LENDS, limit_of, shares_of

OTHERS, US = "*", "us"
US_RULES = (
    f"US rules (a maintenance margin of {FINRA_MAINTENANCE:.0%}, or {FINRA_SHORT_MAINTENANCE:.0%} "
    f"on shorts, and new loans of at most {REG_T_LENDS:.0%} of the collateral)"
)
MOST_SHORT_MARGIN = 5.0  # brokers have asked 300% on a stock in a squeeze
_ROUNDING = 1e-9


class Unstated(float):
    """A default margin, which gives way to those that a book states itself."""


USUAL_MAINTENANCE: float = Unstated(0.25)


@dataclass(frozen=True, eq=False)
class Margins:
    """A margin schedule: a rule for `replay`, or a `minimum` for `lending_value`.

    Each field is one number, one for each account, or a mapping from the accounts. It may also be a
    mapping from securities, in which "*" stands for all others.

    Args:
        maintenance: a margin call is made when equity falls below this share of the collateral. By
            default it is the book's own where that has a column of margins, and else 25%.
        lending_value: a debt is first paid down to this share of the collateral. Reg T's is 0.5.
        short_maintenance: the margin on short positions, if it differs. A security that has a
            higher margin of its own keeps that.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> rules = {"as it stands": 0.25, "Reg T": pj.Margins(0.25, lending_value=0.5)}
        >>> rules["house"] = pj.Margins({"made-up tech": 0.4, "*": 0.3}, {"*": 0.55}, 0.5)
        >>> pj.replay(book, "made-up-daily", rules=rules)["lent"].values
        array([700., 500., 550.])
    """

    maintenance: Any = USUAL_MAINTENANCE
    lending_value: Any = None
    short_maintenance: Any = None

    @classmethod
    def us(cls) -> Margins:
        """The least that US brokers may ask on shares: FINRA Rule 4210 and Regulation T.

        The text "us" stands for it too. FINRA's higher margins on cheap shorts are not included.

        Examples:
            >>> pj.Margins.us()
            Margins(maintenance=0.25, lending_value=0.5, short_maintenance=0.3)
        """
        return cls(FINRA_MAINTENANCE, REG_T_LENDS, FINRA_SHORT_MAINTENANCE)


def as_margins(name: str, given: Any) -> Margins:
    """A schedule, "us", or a maintenance margin in any of its forms."""
    if not isinstance(given, str):
        return given if isinstance(given, Margins) else Margins(given)
    if given.casefold() != US:
        raise InputError(f"{name}={given!r} is unknown. Give a number, Margins or {US!r}.")
    return Margins.us()


def places_of(names: list[str]) -> dict[str, int]:
    """The position of each name, keyed both as it is written and in lower case."""
    exact = {name: i for i, name in enumerate(names)}
    return exact | {name.casefold(): i for i, name in enumerate(names)} | exact


class _Field(NamedTuple):
    by_account: Floats
    by_asset: Floats | None  # NaN for an asset that is not named

    def of(self, accounts: slice | np.ndarray) -> Floats:
        usual = self.by_account[accounts, None]
        if self.by_asset is None:
            return usual
        return np.where(np.isnan(self.by_asset), usual, self.by_asset)


class Holders(NamedTuple):
    """Whom and what a schedule is for."""

    accounts: Collection[str]
    assets: list[str]
    each: Callable[[str, Any], Floats]  # an argument as one number for each account

    def _by_security(self, given: Any) -> dict[str, Any] | None:
        """`given` as a mapping from securities, or None. A name of an account takes precedence."""
        if not hasattr(given := naming.as_pandas(given), "items"):
            return None
        named, places = {str(key): x for key, x in given.items()}, places_of(self.assets)
        is_known = OTHERS in named or any(x in places or x.casefold() in places for x in named)
        return named if is_known and not set(named) <= set(self.accounts) else None

    def field(self, name: str, given: Any, others: float | None, most: float) -> _Field:
        """Checked to lie from 0 to `most`. `others` is for securities that a mapping leaves out."""
        reason = f"is outside [0, {most:g}]; give a fraction, as in 0.25."
        if (named := self._by_security(given)) is None:
            values = self.each(name, given)
            if (wrong := (values < 0) | (values > most)).any():
                whose = f"Account {[*self.accounts][wrong.argmax()]!r}: " if self.accounts else ""
                raise InputError(f"{whose}{name} = {values[wrong][0]:g} {reason}")
            return _Field(values, None)
        values = checks.finite(name, [*named.values()])
        if (wrong := (values < 0) | (values > most)).any():
            raise InputError(
                f"{name} of {[*named][wrong.argmax()]!r} = {values[wrong][0]:g} {reason}"
            )
        places, by_asset = places_of(self.assets), np.full(len(self.assets), np.nan)
        unknown = [
            x for x in named if x != OTHERS and x not in places and x.casefold() not in places
        ]
        for key, value in zip(named, values, strict=True):
            if key == OTHERS:
                others = float(value)
            elif key not in unknown:
                by_asset[places.get(key, places.get(key.casefold()))] = value
        if unknown:
            warn(f"{name} has {listed(unknown)}, which no account holds.", DataWarning)
        if others is None and np.isnan(by_asset).any():
            lacking = listed(self.assets[i] for i in np.flatnonzero(np.isnan(by_asset)))
            raise InputError(f"{name} lacks {lacking}. Add them, or {OTHERS!r} for all others.")
        return _Field(self.each(name, others or 0.0), by_asset)


class Schedule(NamedTuple):
    """Checked `Margins`. Its methods broadcast with holdings as accounts by assets."""

    long: _Field
    short: _Field | None
    lent: _Field | None

    @classmethod
    def of(cls, margins: Margins, holders: Holders) -> Schedule:
        long = holders.field("maintenance", margins.maintenance, USUAL_MAINTENANCE, 1)
        short, lent = margins.short_maintenance, margins.lending_value
        if short is not None:
            short = holders.field("short_maintenance", short, np.nan, MOST_SHORT_MARGIN)
        return cls(
            long, short, None if lent is None else holders.field("lending_value", lent, None, 1)
        )

    @property
    def is_by_account(self) -> bool:
        """Whether all of an account's positions have one maintenance margin."""
        return self.short is None and self.long.by_asset is None

    def maintenance(self, accounts: slice | np.ndarray, holdings: Floats) -> Floats:
        long = self.long.of(accounts)
        if self.short is None:
            return long
        short = np.where(np.isnan(short := self.short.of(accounts)), long, short)
        if self.long.by_asset is not None:
            short = np.fmax(short, self.long.by_asset)
        return np.where(holdings < 0, short, long)

    def lending_value(self, accounts: slice | np.ndarray, holdings: Floats) -> Floats | None:
        """The lending value of each account, if the schedule has one."""
        return None if self.lent is None else weighted(self.lent.of(accounts), holdings)

    def raised(
        self, figures: dict[str, Floats], accounts: slice, mixes: Floats, erosion: float
    ) -> dict[str, Floats]:
        """A haircut rule's figures, made no looser than this schedule."""
        least = weighted(self.maintenance(accounts, mixes), mixes)
        stated = self.lending_value(accounts, mixes)
        most = 1 - least / (1 - erosion) if stated is None else np.minimum(stated, 1 - least)
        value = np.minimum(figures["lending_value"], np.maximum(most, 0))
        found = {"maintenance": np.maximum(figures["maintenance"], least), "lending_value": value}
        return figures | found | {"limit": limit_of(value, shares_of(mixes)[1])}


def weighted(shares: Floats, holdings: Floats) -> Floats:
    """Each account's average of a share that varies by position, weighted by size."""
    if shares.shape[1] == 1:
        return shares[:, 0]
    sizes = np.abs(holdings)
    return (shares * sizes).sum(axis=1) / np.where(sizes.any(axis=1), sizes.sum(axis=1), 1)


def is_looser_than_us(maintenance: Any, lending_value: Any, short_share: Any = 0.0) -> np.ndarray:
    """`short_share` is of the collateral. A `lending_value` of None allows no new loan."""
    least = FINRA_MAINTENANCE + (FINRA_SHORT_MAINTENANCE - FINRA_MAINTENANCE) * short_share
    lends_more = lending_value is not None and lending_value > REG_T_LENDS + _ROUNDING
    return np.asarray((maintenance < least - _ROUNDING) | lends_more)
