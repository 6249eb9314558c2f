"""The plan and its proof. Holdings xₜ each lie in the band, and periods are independent:

    γ = Σₜ (μₜ·xₜ − Lₜ·loanₜ − cost·|xₜ − xₜ₋₁|) − k·√(Σₜ xₜᵀCₜxₜ)

For any u with Σ uₜᵀCₜuₜ ≤ 1 and any toll |yₜ| ≤ cost, that is at most a linear function whose
slope in period t is μₜ − k·Cₜuₜ − yₜ + yₜ₊₁. Its maximum falls apart by period.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._problem import (
    Flag,
    Region,
    Rules,
    Scalar,
    Vector,
    allowed_gap,
    plain_rounding,
    resolved_volatility,
)

ByPeriod = Float[Array, " periods"]
Holdings = Float[Array, "periods n"]
Marks = Bool[Array, "periods n"]


class Periods(NamedTuple):
    """The markets, in units of the `scale` of their sum. `factor`·`factor`ᵀ is `gram`."""

    mean: Holdings
    sigma: Holdings
    cov: Float[Array, "periods n n"]
    factor: Float[Array, "periods n n"]
    gram: Float[Array, "periods n n"]
    scale: Scalar


class PlanTerms(NamedTuple):
    k: Scalar
    rate: ByPeriod
    limit: Scalar
    start: Vector
    cost: Holdings
    cap: Vector | None
    rules: Rules | None = None
    cone: Float[Array, "r n"] | None = None  # the same rules, as cone·x ≥ 0 for any amount invested

    def at(self, k: Scalar, rate: Scalar, limit: Scalar) -> "PlanTerms":
        """One point's, from what all share and the part of the rate that goes by period."""
        return self._replace(k=k, rate=self.rate + rate, limit=limit)

    def in_units_of(self, scale: Scalar) -> "PlanTerms":
        return self._replace(rate=self.rate / scale, cost=self.cost / scale)

    def trades(self, weights: Holdings) -> Holdings:
        return jnp.diff(weights, axis=0, prepend=self.start[None])

    def region(self, rate: Scalar) -> Region:
        return Region(rate, self.limit, self.cap)


class Proof(NamedTuple):
    exposure: Holdings
    toll: Holdings
    price: ByPeriod
    rule: Float[Array, "periods r"]  # these prices times the rules' cone lower no allowed plan


class Path(NamedTuple):
    gamma: Scalar
    weights: Holdings
    trades: Holdings
    loan: ByPeriod
    cost: ByPeriod
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    converged: Flag


class SolvedPlan(NamedTuple):
    path: Path
    proof: Proof  # in units of the scale
    bound: Scalar


def tilt_of(terms: PlanTerms, prices: Float[Array, "periods r"]) -> Holdings | float:
    return 0.0 if terms.cone is None else prices @ terms.cone


def back_difference(values: Holdings) -> Holdings:
    """The transpose of taking trades."""
    return values - jnp.pad(values[1:], ((0, 1), (0, 0)))


def upper_bound(mean: Holdings, terms: PlanTerms, proof: Proof) -> Scalar:
    toll = jnp.clip(proof.toll, -terms.cost, terms.cost)
    slope = mean - terms.k * proof.exposure - back_difference(toll) + tilt_of(terms, proof.rule)
    best = jax.vmap(lambda rate, *rest: terms.region(rate).linear_maximum(*rest))
    return jnp.sum(best(terms.rate, slope, proof.price)) + toll[0] @ terms.start


def _keeps(rules: Rules, weights: Vector) -> Flag:
    eased = rules._replace(lower=rules.lower - rules.rounding, upper=rules.upper + rules.rounding)
    return eased.hold_for(weights / jnp.sum(weights))


def _within(rules: Rules, weights: Vector, fixed: Array) -> Vector:
    """The same amount, with what rounding left outside the rules moved inside."""
    total = jnp.sum(weights)
    lower, upper = total * rules.lower, total * rules.upper
    inside = jnp.clip(weights, lower, upper)
    stays = fixed & (jnp.abs(inside - weights) <= rules.rounding / 2)
    inside = jnp.where(stays, weights, inside)
    bounds = jnp.where(stays, inside, lower), jnp.where(stays, inside, upper)
    scaled = Rules(*bounds, rules.rows, total * rules.least, total * rules.most)
    return scaled.repaired(inside[None], precision=1 / 256)[0]


def certify(
    markets: Periods, terms: PlanTerms, tol: Scalar, weights: Holdings, bound: Scalar
) -> Path:
    """A plan's figures, and its gap to the upper `bound`."""
    region, trades = terms.region(terms.rate[0]), terms.trades(weights)
    loan, cost = jax.vmap(region.loan)(weights), jnp.sum(terms.cost * jnp.abs(trades), axis=1)
    mean = jnp.sum(markets.mean * weights) - terms.rate @ loan - jnp.sum(cost)
    variance = jnp.sum(weights * jnp.sum(markets.cov * weights[:, None], axis=2))
    risk = resolved_volatility(variance, jnp.linalg.norm(jnp.sum(markets.sigma * weights, axis=1)))
    gamma = mean - terms.k * risk
    gap = jnp.maximum(bound - gamma, 0) + plain_rounding(risk.dtype, 1, terms.k) * (1 + terms.limit)
    feasible = jnp.all(jax.vmap(region.contains)(weights))
    if terms.rules is not None:
        feasible &= jnp.all(jax.vmap(partial(_keeps, terms.rules))(weights))
    converged = feasible & (gap <= allowed_gap(tol, 1, terms.limit))
    return Path(gamma, weights, trades, loan, cost, mean, risk, gap, converged)


def settled(terms: PlanTerms, weights: Holdings, empty: Marks, still: Marks) -> Holdings:
    """An interior point made exact: in the band, 0 where `empty`, and untraded where `still`."""
    cap = 1 + terms.limit if terms.cap is None else terms.cap

    def one(before: Vector, given: tuple[Vector, Array, Array]) -> tuple[Vector, Vector]:
        weights, empty, still = given
        stays = still & (before <= cap)
        now = jnp.where(stays, before, jnp.where(empty, 0, jnp.clip(weights, 0, cap)))
        total, hair = jnp.sum(now), 1e-9 * (1 + terms.limit)
        wanted = jnp.where(
            total < 1 + hair, 1, jnp.where(total > 1 + terms.limit - hair, 1 + terms.limit, total)
        )
        # The assets that are traded anyway make up the difference.
        spare = now
        if terms.cap is not None:
            spare = jnp.where(wanted > total, jnp.minimum(now, cap - now), now)
        spare = jnp.where(stays | empty, 0, spare)
        total_spare = jnp.where(jnp.any(spare > 0), jnp.sum(spare), 1)
        now = jnp.clip(now + (wanted - total) * spare / total_spare, 0, cap)
        if terms.rules is not None:
            now = _within(terms.rules, now, stays | empty)
        return now, now

    return lax.scan(one, terms.start, (weights, empty, still))[1]
