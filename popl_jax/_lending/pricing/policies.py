"""Rules that post a rate for each α."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from popl_jax._lending.limits.haircuts import HaircutRule
from popl_jax._market.market import Market, data_of
from popl_jax._market.rates import RateConverter, as_yearly, has_text, read
from popl_jax._util import Floats, InputError, checks
from popl_jax._util.argument_types import Rate
from popl_jax.core._problem import best_loan

from .decide_rate import rate_from_share
from .losses import Lender, ReturnDistribution
from .pool import UNDERCUT, Pool, client_weights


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
    distribution: ReturnDistribution
    fitting_ceilings: Floats | None = None  # scenarios by α, for policies that are fitted


class Policy(ABC):
    """The base class of policies. Its methods are private because its subclasses are public."""

    @abstractmethod
    def _rates(self, evidence: Evidence) -> Floats: ...

    def _with(self, converted: Callable[[Any], Any]) -> Policy:
        """The same, with any rates that the user wrote `converted`."""
        return self

    def _benchmark_floor(self) -> float | None:
        """The floor on the benchmark if the rate floats during a loan; otherwise None."""
        return None


@dataclass(frozen=True)
class Fixed(Policy):
    """One rate for every α: for the period, or as "3%/y".

    Examples:
        >>> policies = {"flat": pj.policies.Fixed("3%/y"), "the same": "3%/y"}
        >>> market = pj.load("made-up-prices", horizon="6m")
        >>> pj.stress(market, policies, pj.Scenarios.shocks(market), 0.4)["rate"].values.ravel()
        array([0.015, 0.015])
    """

    rate: Rate

    def __post_init__(self) -> None:
        rate = checks.non_negative("rate", as_yearly("rate", self.rate))
        if not isinstance(self.rate, str):
            object.__setattr__(self, "rate", checks.scalar("rate", rate))

    def _with(self, converted: Callable[[Any], Any]) -> Policy:
        return Fixed(converted(self.rate))

    def _rates(self, evidence: Evidence) -> Floats:
        return np.full(evidence.alpha.shape, self.rate)


@dataclass(frozen=True)
class ShareOfCeiling(Policy):
    """The paper's method: `share` of the base market's ceiling, where that is positive.

    Examples:
        >>> market, policies = pj.load("port0"), {"half": pj.policies.ShareOfCeiling(0.5)}
        >>> found = pj.stress(market, policies, pj.Scenarios.shocks(market), [0.1, 0.3])
        >>> (found["rate"] / found["base_ceiling"]).values
        array([[0.5, 0.5]])
    """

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

    Examples:
        >>> market, policies = pj.load("port0"), {"one": pj.policies.Posted(clients=[3, 1])}
        >>> found = pj.stress(market, policies, pj.Scenarios.shocks(market), [0.1, 0.3])
        >>> found["rate"].values.round(4)
        array([[0.0144, 0.0144]])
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
        lender = Lender(evidence.distribution, *moments, np.asarray(evidence.funding_rate))
        clients = client_weights(self.clients, count)
        pool = Pool(lender, evidence.ceiling, evidence.limit, clients, evidence.scale)
        return np.full(count, pool.best(self.share))


@dataclass(frozen=True)
class Secured(Policy):
    """For a backtest: the rates of `policy`, with each loan held to its portfolio's lending limit
    and maintenance margin. The other arguments are those of `lending_value`.

    Examples:
        >>> returns = pj.load_returns("made-up-prices")
        >>> policies = {"secured": pj.policies.Secured("3%/y")}
        >>> found = pj.backtest(returns, 0.4, "20y", policies, limit=5, horizon="1y")
        >>> print(f"{found['loan'].max():.2f}")
        1.28
    """

    policy: Any
    days: float = 10
    confidence: float = 0.999
    erosion: float = 0.5
    jump: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", _as_policy("Secured", self.policy))
        if isinstance(self.policy, Secured) or is_fitted(self.policy):
            raise InputError("Secured takes a rate, a function, or a policy that is not fitted.")
        haircut_rule_of(self)  # which checks the other arguments

    def _with(self, converted: Callable[[Any], Any]) -> Policy:
        return replace(self, policy=self.policy._with(converted))

    def _rates(self, evidence: Evidence) -> Floats:
        return self.policy._rates(evidence)

    def _benchmark_floor(self) -> float | None:
        return self.policy._benchmark_floor()


@dataclass(frozen=True)
class Table(Policy):
    """Rates by α, such as the paper's Table 4. An α that is absent, or has None, gets no loan.

    Examples:
        >>> market, policies = pj.load("port0"), {"listed": pj.policies.Table({0.3: 0.02})}
        >>> pj.stress(market, policies, pj.Scenarios.shocks(market), [0.1, 0.3])["rate"].values
        array([[ nan, 0.02]])
    """

    rates: Mapping[float, Any]

    def __post_init__(self) -> None:
        if not hasattr(self.rates, "items"):
            raise InputError("Table takes a mapping from alpha to rate, as in {0.05: 0.005}.")
        pairs = list(self.rates.items())
        alpha = checks.risk_levels([key for key, _ in pairs]).tolist()
        given, what = [rate for _, rate in pairs], "The table's rate"
        read(what, given)  # which refuses mixed units
        numbers = _posted(what, as_yearly(what, given)).tolist()
        rates = [x if isinstance(x, str) else y for x, y in zip(given, numbers, strict=True)]
        object.__setattr__(
            self, "rates", dict(sorted(zip(alpha, rates, strict=True), key=itemgetter(0)))
        )

    def _with(self, converted: Callable[[Any], Any]) -> Policy:
        return Table(dict(zip(self.rates, converted([*self.rates.values()]), strict=True)))

    def _rates(self, evidence: Evidence) -> Floats:
        rates = np.full(evidence.alpha.shape, np.nan)
        for alpha, rate in self.rates.items():
            rates[np.isclose(evidence.alpha, alpha, rtol=1e-9, atol=0)] = rate
        return rates


def _undercut_ceilings(evidence: Evidence) -> Floats:
    """Rates just below each fitting scenario's ceiling, highest first. Row i wins i + 1 of them."""
    assert evidence.fitting_ceilings is not None
    return np.sort(evidence.fitting_ceilings, axis=0)[::-1] - UNDERCUT * evidence.scale


@dataclass(frozen=True)
class Robust(Policy):
    """The highest rate that is below the ceiling in a share `coverage` of the fitting scenarios.

    Examples:
        >>> market, policies = pj.load("port0"), {"robust": pj.policies.Robust(0.95)}
        >>> found = pj.stress(market, policies, pj.Scenarios.estimation_error(market, 60), 0.3)
        >>> pj.summarize(found)["uptake"].round(2).to_dict()
        {'robust': 0.95}
    """

    coverage: float = 0.95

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
    """The rate that maximises (L − funding rate) × uptake over the fitting scenarios.

    Examples:
        >>> market, policies = pj.load("port0"), {"most": pj.policies.MaxProfit()}
        >>> found = pj.stress(market, policies, pj.Scenarios.estimation_error(market, 60), 0.3)
        >>> pj.summarize(found)["rate"].round(3).to_dict()
        {'most': 0.04}
    """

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
        given = self.function(market := evidence.market(), evidence.alpha.copy())
        if has_text(given):
            given = data_of(market).converter.converted(label, given)
        rates = _posted(label, given)
        if rates.shape not in ((), evidence.alpha.shape):
            raise InputError(
                f"{label} has shape {rates.shape}; return one number or {evidence.alpha.size}."
            )
        return np.broadcast_to(rates, evidence.alpha.shape)


def rates_of(policy: Policy, evidence: Evidence) -> Floats:
    """The rate that the policy posts for each α; NaN for no loan."""
    return policy._rates(evidence)


def identity_of(policy: Policy, rates: Floats) -> Any:
    """The value by which a store tells whether this is the policy that it was started with."""
    return (
        rates.tolist()
        if isinstance(policy, _Own)
        else [type(policy).__name__, *vars(policy).values()]
    )


def benchmark_floor(policy: Policy) -> float | None:
    """The least benchmark of a floating rate, for the period; None if the rate is fixed."""
    return policy._benchmark_floor()


def is_fitted(policy: Policy) -> bool:
    """Whether it needs scenarios to be fitted on."""
    return isinstance(policy, Robust | MaxProfit)


def weighs_losses(policy: Policy) -> bool:
    """Whether its rates depend on the distribution of the lender's losses."""
    return isinstance(policy.policy if isinstance(policy, Secured) else policy, Posted)


def haircut_rule_of(policy: Secured) -> HaircutRule:
    return HaircutRule(policy.days, policy.confidence, policy.erosion, policy.jump)


def _posted(name: str, values: Any) -> Floats:
    rates = checks.numbers(name, values)
    checks.refuse(
        name, rates, (rates < 0) | np.isinf(rates), "must be 0 or more, or NaN for no loan."
    )
    return rates


def _as_policy(name: str, policy: Any) -> Policy:
    """A policy, a rate or a function as a `Policy`."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, Real):
        return Fixed(float(policy))
    if isinstance(policy, str) and re.match(r"\s*[-+]?\.?\d", policy):
        return Fixed(policy)
    if callable(policy) and not isinstance(policy, type):
        return _Own(name, policy)
    if type(policy).__name__.endswith("Tracer"):
        checks.numbers(f"Policy {name!r}", policy)  # which says what to use instead
    raise InputError(
        f"Policy {name!r} is {policy!r}. Give a rate, a function(market, alpha), or an "
        "instance from popl_jax.policies, such as Robust()."
    )


def named_policies(policies: Any, converter: RateConverter) -> dict[str, Policy]:
    """The policies by name, with every rate as a number for the period."""
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(
            "policies must map names to policies, as in {'half': policies.ShareOfCeiling(0.5)}."
        )
    bare: list[float] = []  # checked together, so that many make one warning

    def converted(given: Any) -> Any:
        if not has_text(given):
            bare.extend(np.ravel(given))
            return given
        return converter.converted("rate", given).tolist()

    named = {str(name): _as_policy(str(name), x)._with(converted) for name, x in policies.items()}
    converter.warn_if_wrong_unit("rate", bare)
    return named


class Deal(NamedTuple):
    loan: Floats
    interest: Floats
    margin: Floats  # the lender's, if the loan is repaid

    @classmethod
    def struck(cls, ceiling: Floats, rate: Floats, limit: Floats, funding_rate: Any) -> Deal:
        """Broadcasts. No ceiling is above a NaN rate, so no offer means no loan."""
        loan = best_loan(ceiling, rate, limit, None)
        interest = loan * np.nan_to_num(rate)
        return cls(loan, interest, interest - loan * funding_rate)

    @property
    def debt(self) -> Floats:
        return self.loan + self.interest

    def levered(self, mix_return: Floats) -> Floats:
        """The return on own capital when the mix returns `mix_return`."""
        return (1 + self.loan) * mix_return - self.interest
