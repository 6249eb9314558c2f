"""What is to be solved, checked once: a market, with any caps on holdings and any deposit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._market import factors
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import checked_rules, warn_if_fee_is_idle
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.constraints.stated import short_fees
from popl_jax._market.covariance import market_scale
from popl_jax._market.empirical import EmpiricalDistribution, is_cvar, worst_share
from popl_jax._market.market import Market, data_of
from popl_jax._market.normal import risk_multiple
from popl_jax._util import DataWarning, Floats, InputError, checks, warn
from popl_jax._util.picking import by_asset

Caps = ArrayLike | Mapping[str, float] | None

_HANDFUL = 10  # scenarios
_SUM_ROUNDING = 2e-14  # three caps of 1/3 must count as reaching 1


def checked_caps(names: list[str], max_weight: Any, limit: Floats, deposit: bool) -> Floats | None:
    """One cap for each asset, or None if no cap could ever bind."""
    if max_weight is None:
        return None
    caps = by_asset("max_weight", max_weight, names, np.inf)
    if not hasattr(max_weight, "__len__"):
        caps = caps[:1]
    checks.refuse("max_weight", caps, ~(caps >= 0), "is not a valid cap; it must be 0 or more.")
    caps = np.minimum(np.broadcast_to(caps, len(names)), largest := 1 + limit.max(initial=0))
    if not deposit and (total := math.fsum(caps)) < 1 - _SUM_ROUNDING:
        raise InputError(
            f"The max_weight caps sum to {total:.15g}, so the capital cannot be fully invested. "
            f"Raise them to at least 1/{len(names)} each, or give a deposit_rate for the rest."
        )
    return caps if caps.min() < largest else None


def within_caps(rules: MixRules | None, cap: Floats | None) -> MixRules | None:
    """The constraints with the caps added.

    With no loan, a cap on a holding is a cap on its share.
    """
    if cap is None:
        return rules
    rules = rules or MixRules.simplex(cap.size)
    return replace(
        rules, lower=np.maximum(rules.lower, -cap) + 0, upper=np.minimum(rules.upper, cap)
    )


def check_caps_beside(rules: MixRules | None, to_fill: Floats | None, has_caps: bool) -> None:
    """Refuse caps that cannot be combined with the constraints.

    `to_fill` are the caps if all the capital must be invested within them, and otherwise None.
    """
    if has_caps and rules is not None and rules.needs_search:
        raise InputError(
            "max_weight cannot be combined with max_assets or min_position. Use max_share."
        )
    if (
        to_fill is not None
        and (capped := within_caps(rules, to_fill))
        and capped.some_mix() is None
    ):
        raise InputError(
            "No portfolio that satisfies the constraints can be fully invested within max_weight. "
            "Raise it."
        )


def _checked_deposit_rate(market: Market, deposit_rate: Any, rate: Floats) -> float | None:
    if deposit_rate is None:
        return None
    deposit_rate = data_of(market).converter.one_amount("deposit_rate", deposit_rate)
    if deposit_rate > rate.min(initial=np.inf):
        raise InputError(
            f"deposit_rate = {deposit_rate:g} is above the loan rate {rate.min():g}, so borrowing "
            "to deposit would be free money. Lower it, or raise rate to match."
        )
    return deposit_rate


@dataclass(frozen=True, eq=False)
class Problem:
    mean: Floats
    risk: factors.Risk
    cap: Floats | None = None
    deposit_rate: float | None = None
    rules: MixRules | None = None
    is_cvar: bool = False
    outcomes: EmpiricalDistribution | None = None  # if γ is to come from them

    @classmethod
    def of(
        cls,
        market: Market,
        constraints: Constraints | None = None,
        measure: str = "var",
        short_fee: Any = None,
    ) -> "Problem":
        data = data_of(market)
        fee = short_fees(short_fee, data.names, data.converter)
        warn_if_fee_is_idle(
            fee, [rules := checked_rules(constraints, data.names, data.period, fee)]
        )
        outcomes = data_of(market).scenarios if (cvar := is_cvar(measure)) else None
        return cls(market.mean, data_of(market).risk, rules=rules, is_cvar=cvar, outcomes=outcomes)

    @property
    def separates(self) -> bool:
        """Whether it is a normal market whose best mix does not depend on the loan."""
        return self.cap is None and self.outcomes is None

    @property
    def needs_general_solver(self) -> bool:
        """Whether its rules leave it no shortcut, whatever the method."""
        if self.rules is None or self.rules.is_plain:
            return False
        return (
            self.rules.benchmark is not None
            or self.outcomes is not None
            or self.n > factors.MOST_TRACED_WHOLE
        )

    @property
    def distribution(self) -> str:
        """The name of the distribution whose quantile, or tail mean, is γ."""
        return "normal" if self.outcomes is None else "scenarios"

    def quantiles(self, mixes: dict[str, Floats], alpha: Floats) -> Floats:
        """The α-quantile of each mix's return, after any fees."""
        if self.outcomes is None:
            return mixes["expected_return"] - risk_multiple(alpha) * mixes["volatility"]
        earned, chances = mixes["weights"] @ self.outcomes.by_asset, self.outcomes.chances
        levels = np.array(
            [worst_share(x, chances, a)[0] for x, a in zip(earned, alpha, strict=True)]
        )
        return levels - (0 if self.rules is None else self.rules.fee(mixes["weights"]))

    def warn_if_few_in_tail(self, alpha: Floats) -> None:
        if self.outcomes is None or not alpha.size:
            return
        if (count := self.outcomes.in_tail(least := alpha.min())) < _HANDFUL - 1e-9:
            warn(
                f"At alpha {least:g} the tail is only {count:.2g} scenarios, so the portfolio is "
                "overfitted to those few and γ is too optimistic. Give "
                f"{np.ceil(_HANDFUL / least):,.0f} scenarios or more, or raise alpha.",
                DataWarning,
            )

    @classmethod
    def constrained(
        cls,
        market: Market,
        points: dict[str, Floats],
        max_weight: Caps,
        deposit_rate: Any,
        constraints: Constraints | None = None,
        measure: str = "var",
        short_fee: Any = None,
    ) -> "Problem":
        """The problem with caps and a deposit rate, checked against the `points`."""
        plain = cls.of(market, constraints, measure, short_fee)
        plain.warn_if_few_in_tail(points["alpha"])
        deposit_rate = _checked_deposit_rate(market, deposit_rate, points["rate"])
        caps = checked_caps(market.names, max_weight, points["limit"], deposit_rate is not None)
        check_caps_beside(plain.rules, caps if deposit_rate is None else None, caps is not None)
        return replace(plain, cap=caps, deposit_rate=deposit_rate)

    @property
    def cov(self) -> Floats:
        return factors.whole(self.risk)

    def only(self, assets: np.ndarray) -> "Problem":
        rules, cap = self.rules and self.rules.only(assets), self.cap
        is_all = np.array_equal(assets, np.arange(self.n))
        risk = self.cov if is_all else factors.block(self.risk, assets)
        cap = None if cap is None else cap[assets]
        return Problem(self.mean[assets], risk, cap, self.deposit_rate, rules)

    @property
    def n(self) -> int:
        return self.mean.size

    @cached_property
    def scale(self) -> float:
        return market_scale(self.mean, self.risk)
