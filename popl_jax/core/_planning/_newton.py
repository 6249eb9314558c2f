"""The plan's constraints, and the Newton system of its interior point.

The risk is one cone, as in `_solvers/_barrier.py`, and each trade has a bound u ≥ |trade| that is
paid for. With u eliminated, the matrix is block tridiagonal, less the cone's rank-one spike.

Each constraint yields a little, in proportion to the change in its multiplier. That caps the
weights of the matrix, and lets a limit or a cap of 0, which has no interior, be no special case.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import Scalar
from .._solvers import Point, Scaling, Turn
from ._blocks import factorised
from ._problem import ByPeriod, Holdings, Periods, PlanTerms, back_difference, tilt_of

_YIELD = 1e-9

Tail = Float[Array, " periods*n"]


class Sides(NamedTuple):
    """One number for each constraint."""

    empty: Holdings
    full: Holdings
    buy: Holdings
    sell: Holdings
    least: ByPeriod
    most: ByPeriod
    rule: Float[Array, "periods r"]


class State(NamedTuple):
    weights: Holdings
    turnover: Holdings
    risk: Point
    slack: Sides
    multiplier: Sides
    witness: Tail


class Move(NamedTuple):
    change: State
    turn: Turn
    primal_shrinkage: Scalar
    dual_shrinkage: Scalar


def each(function: Callable[..., Array], *sides: Sides) -> Sides:
    return jax.tree.map(function, *sides)


def flat(sides: Sides) -> Array:
    return jnp.concatenate([side.ravel() for side in sides])


def _moved(terms: PlanTerms, weights: Holdings, turnover: Holdings) -> Sides:
    """The linear part of each constraint. Without caps `full` has no columns, nor `rule`
    without rules."""
    trades, total = jnp.diff(weights, axis=0, prepend=0), jnp.sum(weights, axis=1)
    full = -weights[:, : 0 if terms.cap is None else None]
    rule = weights[:, :0] if terms.cone is None else weights @ terms.cone.T
    return Sides(weights, full, turnover - trades, turnover + trades, total, -total, rule)


def slacks(terms: PlanTerms, weights: Holdings, turnover: Holdings) -> Sides:
    empty, full, buy, sell, least, most, rule = _moved(terms, weights, turnover)
    full = full if terms.cap is None else full + terms.cap[None]
    buy, sell = buy.at[0].add(terms.start), sell.at[0].add(-terms.start)
    return Sides(empty, full, buy, sell, least - 1, most + 1 + terms.limit, rule)


def live_sides(terms: PlanTerms, like: Sides) -> Sides:
    """A trade that is free needs no bound."""
    return each(jnp.ones_like, like)._replace(
        buy=1.0 * (terms.cost > 0), sell=1.0 * (terms.cost > 0)
    )


def tail_of(markets: Periods, k: Scalar, weights: Holdings) -> Tail:
    return k * jnp.sum(weights[..., None] * markets.factor, axis=1).ravel()


def pull_of(markets: Periods, tail: Tail) -> Holdings:
    return jnp.sum(markets.factor * tail.reshape(markets.mean.shape)[:, None], axis=2)


class System:
    """The optimality conditions, made linear at one state and factored for any right-hand side."""

    def __init__(self, markets: Periods, terms: PlanTerms, state: State) -> None:
        self._markets, self._terms, self._state = markets, terms, state
        self.live = live_sides(terms, state.slack)
        self.cone = cone = Scaling.of(state.risk, Point(jnp.ones_like(terms.k), state.witness))
        self._missed = each(jnp.subtract, slacks(terms, state.weights, state.turnover), state.slack)
        self._give = each(lambda s, z: s + _YIELD * z, state.slack, state.multiplier)
        self._stiff = stiff = each(jnp.divide, state.multiplier, self._give)

        self._traded = stiff.buy + stiff.sell + (1 - self.live.buy)
        self._lean = (stiff.sell - stiff.buy) / self._traded
        self._own = stiff.empty + (0 if terms.cap is None else stiff.full)
        self._budget = stiff.least + stiff.most
        self._link = 4 * stiff.buy * stiff.sell / self._traded
        weight = terms.k**2 / cone.eta**2
        gram = markets.gram
        if terms.cone is not None:
            gram += jnp.einsum("ri,tr,rj->tij", terms.cone, stiff.rule / weight, terms.cone)
        self._by_blocks = factorised(gram, weight, self._own, self._budget, self._link)

        self._spike = self._pull(cone.axis.tail) * jnp.sqrt(cone.bend / cone.eta**2)
        self._per_spike = self._by_blocks(self._spike)
        self._unbent = jnp.maximum(1 - jnp.sum(self._spike * self._per_spike), cone.bend / 2)

    def _pull(self, tail: Tail) -> Holdings:
        return self._terms.k * pull_of(self._markets, tail)

    def _tail(self, weights: Holdings) -> Tail:
        return tail_of(self._markets, self._terms.k, weights)

    def _solved(self, side: Holdings) -> Holdings:
        straight = self._by_blocks(side)
        return straight + self._per_spike * jnp.sum(self._spike * straight) / self._unbent

    def _refined(self, side: Holdings) -> Holdings:
        """The inverses lose digits, which the multipliers of a perfect hedge cannot spare."""
        first = self._solved(side)
        met = self._own * first + (self._budget * jnp.sum(first, axis=1))[:, None]
        met += back_difference(self._link * jnp.diff(first, axis=0, prepend=0))
        met += self._pull(self.cone.response(self._tail(first)))
        met += tilt_of(self._terms, self._stiff.rule * _moved(self._terms, first, first).rule)
        return first + self._solved(side - met)

    def move(self, products: Sides, cone_product: Point, refine: bool) -> Move:
        """The step that changes the complementarity products by these amounts."""
        terms, state, cone = self._terms, self._state, self.cone
        scaled_sum, aim = cone.wanted(cone_product)
        given = products, state.multiplier, self._missed, self._give, self.live
        push = each(lambda p, z, r, g, live: live * (p - z * r) / g, *given)
        force = each(jnp.add, state.multiplier, push)
        on_turnover = force.buy + force.sell - terms.cost
        gain = self._markets.mean - terms.rate[:, None]
        side = gain + force.empty - (0 if terms.cap is None else force.full)
        on_risk = self._pull(state.witness + cone.response(aim.tail))
        side += (force.least - force.most)[:, None] + on_risk + tilt_of(terms, force.rule)
        side += back_difference(force.sell - force.buy - self._lean * on_turnover)

        d_weights = self._refined(side) if refine else self._solved(side)
        d_trades = jnp.diff(d_weights, axis=0, prepend=0)
        d_turnover = on_turnover / self._traded - self._lean * d_trades
        moved = _moved(terms, d_weights, d_turnover)
        d_multiplier = each(lambda push, stiff, m: push - stiff * m, push, self._stiff, moved)
        given_up = moved, self._missed, d_multiplier, self.live
        d_slack = each(lambda m, r, dz, live: live * (m + r + _YIELD * dz), *given_up)
        turn = cone.turn(scaled_sum, aim, self._tail(d_weights))

        slack_fall = jnp.max(-flat(d_slack) / flat(state.slack))
        dual_fall = jnp.max(-flat(d_multiplier) / (flat(state.multiplier) + 1e-300))
        return Move(
            State(d_weights, d_turnover, turn.risk, d_slack, d_multiplier, turn.witness),
            turn,
            jnp.maximum(slack_fall, cone.shrinkage(turn.scaled_risk)),
            jnp.maximum(dual_fall, cone.shrinkage(turn.scaled_witness)),
        )
