"""`Spread`: a floating rate, as brokers charge it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._market.rates import as_yearly
from popl_jax._util import DataWarning, Floats, InputError, checks, warn
from popl_jax._util.argument_types import Rate

from .dated_rates import is_series
from .policies import Evidence, Policy


def _yearly_fraction(name: str, given: Any) -> float:
    written = _io.floating_rate(given)
    value = checks.scalar(
        name, checks.finite(name, as_yearly(name, given if written is None else written.spread))
    )
    if abs(value) >= _io.LARGEST_SPREAD:
        raise InputError(
            f"{name} = {value:g} is not a yearly rate as a fraction. For 1.5%, give 0.015 or "
            "'1.5%'."
        )
    return value


@dataclass(frozen=True)
class Spread(Policy):
    """A benchmark rate plus a yearly spread, which may fall as the balance grows.

    In `replay`, each account's opening debt sets its tier. In `stress` and `backtest` the funding
    rate is the benchmark, and loans have no size in money, so `balance` sets the tier.

    Args:
        spreads: one spread, as 0.015 or "1.5%"; a mapping from each tier's lowest balance to its
            spread; or a CSV or Excel file of tiers.
        blended: each part of a balance pays its own tier's spread, as with income tax. Otherwise
            the whole balance pays that of its tier.
        floor: the lowest yearly value that the benchmark counts as. With 0, negative rates are not
            passed on.
        balance: the loan in money that sets the tier in `stress` and `backtest`. By default they
            use the first tier, with a warning.
        column: the title of the spreads, in a file that has several columns of them.

    Examples:
        >>> tiers = {0: "2.5%", 100_000: "1.5%"}
        >>> pj.policies.Spread(tiers).at([50_000, 200_000])
        array([0.025, 0.015])
        >>> pj.policies.Spread(tiers, blended=True).at([50_000, 200_000])
        array([0.025, 0.02 ])
    """

    spreads: Any
    blended: bool = False
    floor: Rate | None = None
    _: KW_ONLY
    balance: float | None = None
    column: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.blended, bool | np.bool_):
            raise InputError(f"blended = {self.blended!r} must be True or False.")
        given = self._as_mapping()
        balances = checks.non_negative("A tier's lowest balance", [x for x, _ in given.items()])
        if 0 not in balances or len(set(balances)) < len(balances):
            raise InputError(
                "spreads are keyed by each tier's lowest balance, and the first is 0, as in "
                "{0: 0.025, 100_000: 0.015}."
            )
        _io.check_benchmarks(_io.floating_rate(x) for _, x in given.items())
        spreads = [_yearly_fraction("spread", x) for _, x in given.items()]
        tiers = dict(sorted(zip(balances.tolist(), spreads, strict=True)))
        object.__setattr__(self, "spreads", tiers)
        if self.floor is not None:
            object.__setattr__(self, "floor", _yearly_fraction("floor", self.floor))
        if self.balance is not None:
            balance = checks.scalar("balance", checks.non_negative("balance", self.balance))
            object.__setattr__(self, "balance", balance)

    def _as_mapping(self) -> Any:
        given = self.spreads
        is_file = isinstance(given, str | os.PathLike) and is_series(given)
        if not is_file or _io.floating_rate(given):
            if self.column is not None and not hasattr(given, "items"):
                raise InputError("column applies only to a file of tiers. Leave it out.")
            return given if hasattr(given, "items") else {0: given}
        tiers, says_blended = _io.read_rate_schedule(given, self.column)
        if says_blended and not self.blended:
            warn(
                f"{given} mentions blended rates, but each balance was given one tier's spread. "
                "To blend them, pass blended=True (--policy blended:FILE).",
                DataWarning,
            )
        return tiers

    def at(self, balance: Any) -> Floats:
        """The yearly spread that a whole balance of this size pays.

        Examples:
            >>> pj.policies.Spread({0: 0.025, 100_000: 0.015}).at([99_999, 100_000])
            array([0.025, 0.015])
        """
        balance = checks.non_negative("balance", balance)
        lowest, spreads = np.array([*self.spreads.items()]).T
        tier = np.searchsorted(lowest, balance, "right") - 1
        if not self.blended:
            return spreads[tier]
        paid_below = np.append(0, np.cumsum(np.diff(lowest) * spreads[:-1]))
        extra = paid_below[tier] - lowest[tier] * spreads[tier]
        return spreads[tier] + extra / np.where(balance > 0, balance, 1)

    def _with(self, converted: Callable[[Any], Any]) -> Policy:
        if self.balance is None and len(self.spreads) > 1:
            warn(
                "Loans here have no size in money, so a Spread charges its first tier. To choose "
                "another, give it the loan's size, as in balance=250000.",
                DataWarning,
            )
        floor = None if self.floor is None else converted(f"{self.floor!r}/y")
        return _SpreadForPeriod(converted(f"{float(self.at(self.balance or 0))!r}/y"), floor)

    def _rates(self, evidence: Evidence) -> Floats:
        raise AssertionError("A yearly spread is converted to the period first.")


@dataclass(frozen=True)
class _SpreadForPeriod(Policy):
    spread: float
    floor: float | None

    def _benchmark_floor(self) -> float:
        return -np.inf if self.floor is None else self.floor

    def _rates(self, evidence: Evidence) -> Floats:
        benchmark = max(evidence.funding_rate, self._benchmark_floor())
        return np.full(evidence.alpha.shape, benchmark + self.spread)
