"""Rules that post a rate for each α."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ..._base import Floats, InputError, checks
from ...market import Market
from .._limits import Rule
from ._decision import rate_from_share
from ._losses import Law, Lender
from ._pool import UNDERCUT, Pool, client_weights


@dataclass(frozen=True)
class Evidence:
    """What the lender knows when posting rates."""

    market: Callable[[], Market]  # made only if a policy asks for it
    scale: float
    alpha: Floats
    ceiling: Floats
    funding_rate: float
    mix_mean: Floats
    mix_volatility: Floats
    limit: Floats  # the largest, for each α
    law: Law
    fitting_ceilings: Floats | None = None  # scenarios by α, for policies that are fitted


class Policy(ABC):
    _fitted: ClassVar[bool] = False

    @property
    def _weighs_losses(self) -> bool:
        return isinstance(getattr(self, "policy", self), Posted)

    @abstractmethod
    def _rates(self, evidence: Evidence) -> Floats: ...

    def _identity(self, rates: Floats) -> Any:
        """What a store compares to tell whether this is the policy that it was started with."""
        return [type(self).__name__, *vars(self).values()]


@dataclass(frozen=True)
class Fixed(Policy):
    """One rate for every α."""

    rate: float

    def __post_init__(self) -> None:
        rate = checks.scalar("rate", checks.non_negative("rate", self.rate))
        object.__setattr__(self, "rate", rate)

    def _rates(self, evidence: Evidence) -> Floats:
        return np.full(evidence.alpha.shape, self.rate)


@dataclass(frozen=True)
class ShareOfCeiling(Policy):
    """The paper's method: `share` of the base market's ceiling, where that is positive."""

    share: float = 0.5

    def __post_init__(self) -> None:
        share = checks.scalar("share", checks.share_of_ceiling(self.share))
        object.__setattr__(self, "share", share)

    def _rates(self, evidence: Evidence) -> Floats:
        return rate_from_share(evidence.ceiling, self.share, evidence.scale)


@dataclass(frozen=True)
class Posted(Policy):
    """One rate for every α, as `post_rate` gives it at the largest limit.

    `clients` is the weight of each α; equal by default.
    """

    share: float = 0.5
    clients: Sequence[float] | None = None

    def __post_init__(self) -> None:
        share = checks.scalar("share", checks.share_of_ceiling(self.share))
        object.__setattr__(self, "share", share)
        if self.clients is not None:
            object.__setattr__(self, "clients", tuple(client_weights(self.clients).tolist()))

    def _rates(self, evidence: Evidence) -> Floats:
        moments, count = (evidence.mix_mean, evidence.mix_volatility), evidence.alpha.size
        lender = Lender(evidence.law, *moments, np.asarray(evidence.funding_rate))
        clients = client_weights(self.clients, count)
        pool = Pool(lender, evidence.ceiling, evidence.limit, clients, evidence.scale)
        return np.full(count, pool.best(self.share))


@dataclass(frozen=True)
class Secured(Policy):
    """For a backtest: the rates of `policy`, on loans no larger than their mix's lending limit,
    and called at its maintenance. The other arguments are those of `lending_value`."""

    policy: Any
    days: float = 10
    confidence: float = 0.999
    erosion: float = 0.5
    jump: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", _as_policy("Secured", self.policy))
        if isinstance(self.policy, Secured) or self.policy._fitted:
            raise InputError("Secured takes a rate, a function, or a policy that is not fitted.")
        _ = self._rule

    @property
    def _rule(self) -> Rule:
        return Rule(self.days, self.confidence, self.erosion, self.jump)

    def _rates(self, evidence: Evidence) -> Floats:
        return self.policy._rates(evidence)


@dataclass(frozen=True)
class Table(Policy):
    """Rates by α, such as the paper's Table 4. An α that is absent, or has None, gets no loan."""

    rates: Mapping[float, float | None]

    def __post_init__(self) -> None:
        if not hasattr(self.rates, "items"):
            raise InputError("Table takes a mapping from alpha to rate, as in {0.05: 0.005}.")
        pairs = list(self.rates.items())
        alpha = checks.risk_levels([key for key, _ in pairs]).tolist()
        rates = _posted("The table's rate", [rate for _, rate in pairs]).tolist()
        object.__setattr__(self, "rates", dict(sorted(zip(alpha, rates, strict=True))))

    def _rates(self, evidence: Evidence) -> Floats:
        rates = np.full(evidence.alpha.shape, np.nan)
        for alpha, rate in self.rates.items():
            rates[np.isclose(evidence.alpha, alpha, rtol=1e-9, atol=0)] = rate
        return rates


def _undercut_ceilings(evidence: Evidence) -> Floats:
    """Just under each fitting scenario's ceiling, highest first: row i wins i + 1 of them."""
    assert evidence.fitting_ceilings is not None
    return np.sort(evidence.fitting_ceilings, axis=0)[::-1] - UNDERCUT * evidence.scale


@dataclass(frozen=True)
class Robust(Policy):
    """The highest rate that is under the ceiling in a share `coverage` of the fitting scenarios."""

    coverage: float = 0.95
    _fitted: ClassVar[bool] = True

    def __post_init__(self) -> None:
        coverage = checks.positive("coverage", checks.within_unit("coverage", self.coverage))
        object.__setattr__(self, "coverage", coverage)

    def _rates(self, evidence: Evidence) -> Floats:
        candidates = _undercut_ceilings(evidence)
        needed = int(np.ceil(round(self.coverage * len(candidates), 9)))
        rates = candidates[max(needed, 1) - 1]
        return np.where(rates >= 0, rates, np.nan)


@dataclass(frozen=True)
class MaxProfit(Policy):
    """The rate that maximises (L − funding rate) × uptake over the fitting scenarios."""

    _fitted: ClassVar[bool] = True

    def _rates(self, evidence: Evidence) -> Floats:
        candidates = _undercut_ceilings(evidence)
        takers = np.arange(1, len(candidates) + 1)[:, None]
        profit = np.where(candidates >= 0, (candidates - evidence.funding_rate) * takers, 0)
        best = np.take_along_axis(candidates, profit.argmax(axis=0)[None], axis=0)[0]
        return np.where(profit.max(axis=0) > 0, best, np.nan)


@dataclass(frozen=True)
class _Own(Policy):
    name: str
    function: Callable[[Market, Floats], Any]

    def _rates(self, evidence: Evidence) -> Floats:
        label = f"Policy {self.name!r}: rate"
        rates = _posted(label, self.function(evidence.market(), evidence.alpha.copy()))
        if rates.shape not in ((), evidence.alpha.shape):
            raise InputError(
                f"{label} has shape {rates.shape}; return one number or {evidence.alpha.size}."
            )
        return np.broadcast_to(rates, evidence.alpha.shape)

    def _identity(self, rates: Floats) -> Any:
        return rates.tolist()


def _posted(name: str, values: Any) -> Floats:
    rates = checks.numbers(name, values)
    checks.refuse(
        name, rates, (rates < 0) | np.isinf(rates), "must be 0 or more, or NaN for no loan."
    )
    return rates


def _as_policy(name: str, policy: Any) -> Policy:
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, Real):
        return Fixed(float(policy))
    if callable(policy) and not isinstance(policy, type):
        return _Own(name, policy)
    raise InputError(
        f"Policy {name!r} is {policy!r}. Give a rate, a function(market, alpha), or an "
        "instance from popl_jax.policies, such as Robust()."
    )


def named_policies(policies: Any) -> dict[str, Policy]:
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(
            "policies must map names to policies, as in {'half': policies.ShareOfCeiling(0.5)}."
        )
    return {str(name): _as_policy(str(name), policy) for name, policy in policies.items()}


def typed_rates(policies: dict[str, Policy]) -> list[Any]:
    """The rates that the user wrote, and so may have written in the wrong unit."""
    plain = [p.policy if isinstance(p, Secured) else p for p in policies.values()]
    fixed = [p.rate for p in plain if isinstance(p, Fixed)]
    return fixed + [rate for p in plain if isinstance(p, Table) for rate in p.rates.values()]
