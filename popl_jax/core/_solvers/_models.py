"""The paper's other models, each a point of the same frontier held in an amount s ∈ [1, 1 + M].

With a loan the efficient set has three parts: the frontier itself up to the mix with the greatest
Sharpe ratio at L; that mix, levered from 1 to 1 + M; and the rest of the frontier at 1 + M.

Each `gap` bounds the distance to the optimum by duality, in the units of the model's objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr

from .._control import select
from .._problem import Flag, Region, Scalar, Vector, allowed_gap
from ._frontier import Frontier, Spot, corner_volatility, first_reaching, share
from ._separation import ceiling_bound


class Choice(NamedTuple):
    weights: Vector
    loan: Scalar
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    converged: Flag
    reachable: Flag
    alpha: Scalar | None = None


def _rounding(frontier: Frontier) -> Scalar:
    return 4 * jnp.finfo(frontier.scale.dtype).eps * frontier.scale


def _where_reaching(frontier: Frontier, rising: Vector, level: Scalar) -> Spot:
    """The point at which a quantity that is linear along each segment reaches `level`."""
    low = first_reaching(frontier, rising, level)
    up = share(rising[low] - level, rising[low - 1] - level)
    return Spot(frontier, low, jnp.where(rising[low] > level, up, 0))


def _at_shortfall(frontier: Frontier, allowed: Scalar) -> Spot:
    """The point of least variance whose mean is at most `allowed` below the best mean."""
    shortfall = jnp.where(frontier.shortfall > _rounding(frontier), frontier.shortfall, 0)
    return _where_reaching(frontier, shortfall, jnp.maximum(allowed, 0))


def _tangent(frontier: Frontier, rate: Scalar) -> Spot:
    """The greatest (mean − rate)/σ: the root of σ² − t·(mean − rate), which is linear in t."""
    risk = corner_volatility(frontier)
    excess = frontier.best - rate - frontier.shortfall
    balance = jnp.where(risk > 0, risk**2 - frontier.t * excess, 0)
    low = first_reaching(frontier, jnp.where(risk > 0, balance, 1), jnp.zeros_like(rate))
    return Spot(frontier, low, share(balance[low], balance[low - 1]))


def _either(flag: Flag, chosen: Spot, otherwise: Spot) -> Spot:
    return Spot(chosen.frontier, *select(flag, chosen[1:], otherwise[1:]))


def _is_allowed(loan: Scalar, region: Region) -> Flag:
    """The frontier's own proof covers the rules on the mix."""
    return (loan >= 0) & (loan <= region.limit)


def _hold(spot: Spot, total: Scalar, region: Region) -> tuple[Vector, Scalar, Scalar, Scalar]:
    weights = total * spot.weights()
    loan = region.loan(weights)
    return weights, loan, total * spot.mean() - region.interest(loan), total * spot.volatility()


def markowitz(frontier: Frontier, target: Scalar, region: Region, tol: Scalar) -> Choice:
    """Least variance with mean ≥ target (eq. 11)."""
    rate, limit, best = region.rate, region.limit, frontier.best
    slack = allowed_gap(tol, frontier.scale, limit)
    reachable = target <= region.worth(best) + slack
    # Means are measured down from the best, since t magnifies rounding where they nearly tie.
    spare, edge = jnp.maximum(region.worth(best) - target, 0), jnp.maximum(best - rate, 0)
    tangent = _tangent(frontier, rate)
    total = jnp.clip((target - rate) / (tangent.mean() - rate), 1, 1 + limit)
    total = jnp.where((best > rate) & (target > rate), total, 1)
    spot = _at_shortfall(frontier, (spare - (1 + limit - total) * edge) / total)
    # A mix can be optimal over a whole range of t. Only one side of the tangent suits this loan.
    past = spot.blend(frontier.t) - tangent.blend(frontier.t)
    wrong_side = jnp.where(past > 0, total < 1 + limit, total > 1) & (best > rate)
    spot = _either(wrong_side, tangent, spot)
    weights, loan, mean, risk = _hold(spot, total, region)

    # The Lagrangian bound with multiplier total·t.
    t = spot.blend(frontier.t)
    slope = spot.blend(frontier.support)
    bound = slope + limit * jnp.maximum(slope + t * (best - rate - edge), -t * edge) + t * spare
    gap = jnp.maximum(2 * (risk**2 + total * bound), 0)
    converged = (gap <= slack * frontier.scale * (1 + limit)) & (mean >= target - slack)
    return Choice(weights, loan, mean, risk, gap, converged & _is_allowed(loan, region), reachable)


def roy(frontier: Frontier, target: Scalar, region: Region, tol: Scalar) -> Choice:
    """Least Pr(return < target) (eq. 12): the greatest (mean − target)/σ."""
    total = jnp.where(target > region.rate, 1 + region.limit, 1)
    hurdle = (target + (total - 1) * region.rate) / total
    safest = Spot(frontier, frontier.corners - 1, jnp.zeros_like(target))
    certain = (safest.volatility() == 0) & (safest.mean() >= hurdle - _rounding(frontier))
    spot = _either(certain, safest, _tangent(frontier, hurdle))
    weights, loan, mean, risk = _hold(spot, total, region)

    # At the α found, no portfolio promises more than target + gap.
    k = (mean - target) / risk
    bound = region.worth(ceiling_bound(spot, k))
    alpha = jnp.where(certain, 0, ndtr(-k))
    gap = jnp.where(
        alpha == 0, 0, jnp.maximum(bound - target, 0)
    )  # a probability cannot be below 0
    converged = (gap <= allowed_gap(tol, frontier.scale, region.limit)) & _is_allowed(loan, region)
    reachable = certain | (hurdle < frontier.best)
    return Choice(weights, loan, mean, risk, gap, converged, reachable, alpha)


def mean_variance(frontier: Frontier, aversion: Scalar, region: Region, tol: Scalar) -> Choice:
    """Least λ·σ² − (1 − λ)·mean (eq. 14), which is at total·t = (1 − λ)/2λ."""
    rate, limit, best, appetite = region.rate, region.limit, frontier.best, 1 - aversion
    wanted = appetite / (2 * aversion)
    total = jnp.clip(wanted / _tangent(frontier, rate).blend(frontier.t), 1, 1 + limit)
    total = jnp.where((best > rate) & (wanted > 0), total, 1)
    # Among mixes that tie for the best mean, only the one of least variance is efficient.
    t = jnp.minimum(wanted / total, _at_shortfall(frontier, jnp.zeros_like(best)).blend(frontier.t))
    spot = _where_reaching(frontier, -frontier.t, -t)
    weights, loan, mean, risk = _hold(spot, total, region)

    slope = appetite * best + 2 * aversion * total * spot.blend(frontier.support)
    bound = region._replace(rate=appetite * rate).worth(slope)
    gap = jnp.maximum(bound - appetite * mean + 2 * aversion * risk**2, 0)
    allowed = allowed_gap(tol, frontier.scale, limit)
    allowed *= appetite + aversion * frontier.scale * (1 + limit)
    converged = (gap <= allowed) & _is_allowed(loan, region)
    return Choice(weights, loan, mean, risk, gap, converged, jnp.array(True))


MODELS = {model.__name__: model for model in (markowitz, roy, mean_variance)}
