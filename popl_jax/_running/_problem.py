"""What is to be solved, checked once: a market, with any caps on holdings and any deposit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Floats, InputError, checks, listed, naming
from .._base.covariance import market_scale
from ..market import Market, require_market

Caps = ArrayLike | Mapping[str, float] | None

_SUM_ROUNDING = 2e-14  # three caps of 1/3 must count as reaching 1


def _caps_by_name(market: Market, caps: Any) -> Floats:
    names = naming.unique_names(caps.keys(), "max_weight")
    if unknown := sorted(set(names) - set(market.names)):
        raise InputError(
            f"max_weight names {listed(unknown)}, which the market lacks. "
            f"Its assets are {listed(market.names)}."
        )
    by_name = dict(zip(names, (cap for _, cap in caps.items()), strict=True))
    return checks.numbers("max_weight", [by_name.get(name, np.inf) for name in market.names])


def _checked_caps(market: Market, max_weight: Any, limit: Floats, deposit: bool) -> Floats | None:
    """One cap for each asset, or None if no cap could ever bind."""
    if max_weight is None:
        return None
    max_weight = naming.as_pandas(max_weight)
    if isinstance(max_weight, Mapping) or naming.labels_of(max_weight, "index", "max_weight"):
        caps = _caps_by_name(market, max_weight)
    else:
        caps = checks.numbers("max_weight", max_weight)
    if caps.shape not in ((), market.mean.shape):
        raise InputError(
            f"max_weight has shape {caps.shape}; give one number, {len(market)} numbers, "
            "or a mapping from asset names."
        )
    checks.refuse("max_weight", caps, ~(caps >= 0), "is no cap; it must be 0 or more.")
    caps = np.minimum(np.broadcast_to(caps, market.mean.shape), largest := 1 + limit.max(initial=0))
    if not deposit and (total := math.fsum(caps)) < 1 - _SUM_ROUNDING:
        raise InputError(
            f"The max_weight caps sum to {total:.15g}, so capital 1 cannot be fully invested. "
            f"Raise them (1/{len(market)} each is the least), or give a deposit_rate for the rest."
        )
    return caps if caps.min() < largest else None


def _checked_deposit_rate(deposit_rate: float | None, rate: Floats) -> float | None:
    if deposit_rate is None:
        return None
    deposit_rate = checks.scalar("deposit_rate", deposit_rate)
    if deposit_rate > rate.min(initial=np.inf):
        raise InputError(
            f"deposit_rate = {deposit_rate:g} is above the loan rate {rate.min():g}, so borrowing "
            "to deposit would be free money. Lower it, or raise rate to match."
        )
    return deposit_rate


@dataclass(frozen=True, eq=False)
class Problem:
    mean: Floats
    cov: Floats
    cap: Floats | None = None
    deposit_rate: float | None = None

    @classmethod
    def of(cls, market: Market) -> "Problem":
        return cls(require_market(market).mean, market.cov)

    @classmethod
    def constrained(
        cls, market: Market, points: dict[str, Floats], max_weight: Caps, deposit_rate: float | None
    ) -> "Problem":
        require_market(market)
        deposit_rate = _checked_deposit_rate(deposit_rate, points["rate"])
        market._doubt_yearly(rate=points["rate"], deposit_rate=deposit_rate)
        caps = _checked_caps(market, max_weight, points["limit"], deposit_rate is not None)
        return cls(market.mean, market.cov, caps, deposit_rate)

    @property
    def n(self) -> int:
        return self.mean.size

    @cached_property
    def scale(self) -> float:
        return market_scale(self.mean, self.cov)
