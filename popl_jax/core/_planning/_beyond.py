"""A plan on some of the assets, proved for them all.

An asset outside the set is sold at once, and never bought. Its tolls are free to choose: going back
from the last period, each is the least that keeps its slope under that period's price of money.
Where that would exceed the cost of a trade, the asset is worth buying or keeping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._problem import Flag, Mask, Scalar, Spread, Vector, allowed_gap, judged_whole, scores
from ._problem import Holdings, Path, PlanTerms, SolvedPlan, back_difference, tilt_of, upper_bound


class WholeMarket(NamedTuple):
    """The markets from which a set was taken, in units of their `scale`."""

    mean: Holdings
    spread: Spread  # for each period
    assets: Int[Array, " set"]
    scale: Scalar


def _least_tolls(surplus: Holdings, cost: Holdings) -> Holdings:
    def earlier(later: Vector, given: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        return (toll := jnp.maximum(given[0] + later, -given[1])), toll

    return lax.scan(earlier, 0 * cost[0], (surplus, cost), reverse=True)[1]


def priced(
    whole: WholeMarket, terms: PlanTerms, tol: Scalar, found: SolvedPlan
) -> tuple[Path, Flag, Vector]:
    """The plan in all the assets; whether it wants more of them; and their scores."""
    (own, proof, own_bound), scale, none = found, whole.scale, 0 * whole.mean
    terms = terms.in_units_of(scale)
    inside: Mask = jnp.zeros(terms.start.size, bool).at[whole.assets].set(True)
    exposure = jax.vmap(Spread.exposure)(whole.spread, proof.exposure)
    toll = jnp.clip(none.at[:, whole.assets].set(proof.toll), -terms.cost, terms.cost)
    slope = whole.mean - terms.k * exposure - back_difference(toll) + tilt_of(terms, proof.rule)
    surplus = jax.vmap(terms.region(0 * scale).surplus, (0, 0, None))(slope, proof.price, inside)
    wanted = _least_tolls(surplus, terms.cost)
    proof = proof._replace(exposure=exposure, toll=jnp.where(inside[None], toll, wanted))

    sold = jnp.where(inside, 0, terms.start)
    paid = terms.cost[0] @ sold
    bound = scale * (upper_bound(whole.mean, terms, proof) + paid)
    own, is_open = judged_whole(own, own_bound, bound, allowed_gap(tol, scale, terms.limit))
    path = own._replace(
        gamma=own.gamma - scale * paid,
        weights=none.at[:, whole.assets].set(own.weights),
        trades=none.at[:, whole.assets].set(own.trades).at[0].add(-sold),
        cost=own.cost.at[0].add(scale * paid),
        expected_return=own.expected_return - scale * paid,
    )
    # What is already owned saves the cost of its sale, and its surplus counts from there.
    kept = jnp.where(
        sold > 0, surplus[0] + jnp.pad(wanted, ((0, 1), (0, 0)))[1] + terms.cost[0], -1
    )
    gain = jnp.where(inside, 0, jnp.maximum(jnp.max(wanted - terms.cost, axis=0), kept))
    # The tolls stop at the cost, so the slopes themselves rank those that are not wanted.
    gain = jnp.where(inside | (gain > 0), gain, jnp.max(surplus, axis=0) - 2 * terms.cost.max(0))
    return path, is_open, scores(gain, jnp.linalg.norm(whole.spread.sigma, axis=0), is_open)
