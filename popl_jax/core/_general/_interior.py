"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

It starts from a point that need not keep the rules. It keeps the best holdings and the best upper
bound that it has seen, so a step that breaks down loses nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._control import select
from .._problem import Flag, Index, Scalar, most_short
from .._solvers import Point, Scaling
from ._newton import Equations, Layout, State
from ._program import Conic, Holdings, Unknowns

_MOST_STEPS, _PATIENCE = 100, 3
_AIM = 0.01  # of the allowed gap, since the weights are only as close as its root
_HOPELESS = 1e9  # a bound this far down proves that the rules conflict
_NEAR = 0.995


class Found(NamedTuple):
    holdings: Holdings
    level: Scalar
    value: Scalar  # −∞ if no holdings that keep the rules were found
    bound: Scalar
    state: State


def _cone_weight(layout: Layout) -> Scalar:
    """A cone counts as many bounds, or the path would hug its curved wall."""
    return jnp.sqrt(jnp.sum(layout.counted, dtype=layout.rows.dtype))


def start(layout: Layout) -> State:
    """Every piece is a little inside its bounds, next to a holding of 0, with centred prices."""
    conic, counted = layout.conic, layout.counted
    program, width, dtype = conic.program, conic.width, conic.gain.dtype
    extras = jnp.zeros(conic.extras, dtype)
    if (region := program.region) is not None:
        bank = jnp.stack(
            [jnp.minimum(region.limit, 1) / 2, (1 - region.floor) / 4 + 0 * region.limit]
        )
        extras = extras.at[2:].set(jnp.repeat(bank, conic.shape[0]))
    total = conic.parts(jnp.concatenate([0 * width.ravel(), extras]))[1]
    gross = 1 + 2 * jnp.max(jax.vmap(most_short)(program.rules.lower, program.rules.max_short))
    inside = jnp.minimum(width / 2, gross / jnp.sum(width > 0, axis=1, keepdims=True, dtype=dtype))
    above = jnp.clip(-conic.pieces.lower, inside, width - inside)
    y = jnp.concatenate([(above * total).ravel(), extras])
    found, level = conic.slacks(y), gross / jnp.sum(counted, dtype=dtype)
    is_piece = jnp.arange(found.bounds.size) < 2 * width.size
    bounds = jnp.maximum(found.bounds, jnp.where(is_piece, 0.01 / width.shape[1], 0.1))
    half, softness = found.excess / 2, level / layout.caps
    reach = jnp.hypot(softness, half) + jnp.abs(half)
    larger, smaller = softness + reach, softness + softness * (softness / reach)
    hinges = jnp.where(half > 0, larger, smaller), jnp.where(half > 0, smaller, larger)
    slack = jnp.concatenate([bounds, jnp.maximum(found.rows, 0.1), *hinges])
    length, weight = jnp.linalg.norm(found.cones.tail, axis=1), level * _cone_weight(layout)
    head = jnp.maximum(found.cones.head, weight / 2 + jnp.hypot(weight / 2, length))
    factor = weight / ((head - length) * (head + length))
    prices = Point(factor * head, -factor[:, None] * found.cones.tail)
    y = y if program.k is None else y.at[width.size].set(head[0])
    return State(
        y, slack, jnp.where(counted, level / slack, 0), Point(head, found.cones.tail), prices
    )


def step(layout: Layout, state: State, only_centres: bool = False) -> State:
    """One predictor-corrector step; or one toward the central path, at the same gap."""
    equations, off, counted = Equations(layout, state), layout.residuals(state), layout.counted
    solve, scaling, weight = equations.solver(), equations.scaling, _cone_weight(layout)
    products, square = (
        jnp.where(counted, state.slack * state.price, 0),
        jax.vmap(Point.times)(scaling.scaled, scaling.scaled),
    )
    average = (jnp.sum(products) + jnp.sum(square.head)) / (
        jnp.sum(counted, dtype=weight.dtype) + weight * square.head.size
    )

    def towards(carry: tuple, _: None) -> tuple[tuple, None]:
        level, bias, cone_bias = carry[:3]
        wanted = jnp.where(counted, level - products - bias, 0)
        cones = Point(weight * level - square.head - cone_bias.head, -square.tail - cone_bias.tail)
        cone_sum = jax.vmap(Point.over)(cones, scaling.scaled, scaling.determinant)
        change = equations.change(
            solve(equations.side(off, wanted, cone_sum)), off, wanted, cone_sum
        )
        moved = jax.vmap(Scaling.invert)(scaling, change.cones)
        scaled = moved, jax.vmap(Scaling.apply)(scaling, change.cone_prices)
        shrinkage = equations.shrinkage(change, scaled)
        reached = 1 / jnp.maximum(shrinkage, 1)
        # The correction grows as 1/reached², and taken whole after a short predictor it can stall.
        trust = jnp.minimum(4 * reached**2, 1)
        biases = jax.tree.map(
            lambda x: trust * x, (change.slack * change.price, jax.vmap(Point.times)(*scaled))
        )
        return (average * jnp.maximum((1 - reached) ** 3, 1e-3), *biases, change, shrinkage), None

    nothing = jax.tree.map(jnp.zeros_like, (products, square, state, average))
    first = (average if only_centres else 0 * average, *nothing)
    *_, change, shrinkage = jax.lax.scan(towards, first, None, 1 if only_centres else 2)[0]
    approach = 0.9 + (_NEAR - 0.9) / jnp.maximum(shrinkage, 1)
    return jax.tree.map(
        lambda x, dx: x + approach / jnp.maximum(shrinkage, approach) * dx, state, change
    )


def _judged(conic: Conic, y: Unknowns) -> tuple[Holdings, Scalar, Scalar]:
    """The holdings, exactly within their bounds; the level; and their value, if they are
    allowed."""
    program, total = conic.program, conic.parts(y)[1]
    holdings = jnp.clip(conic.holdings(y), program.rules.lower * total, program.rules.upper * total)
    holdings = jnp.where(jnp.abs(holdings) > 8 * program.eps, holdings, 0)
    holdings = (
        holdings if conic.cap is None else jnp.clip(holdings, -conic.cap[None], conic.cap[None])
    )
    figures = program.figures(holdings, conic.level(y))
    return (
        holdings,
        conic.level(y),
        jnp.where(program.allows(holdings, figures), figures.value, -jnp.inf),
    )


def _on_its_face(layout: Layout, state: State) -> Unknowns:
    """The nearest point at which all that binds does so exactly: a holding of nothing is 0."""
    conic, count, eps = layout.conic, layout.conic.gain.size, layout.conic.program.eps
    binds = layout.counted & (state.slack < state.price) & (state.slack < eps**0.3)
    at_bound, at_row = layout.split(binds)[:2]
    at_low, at_high = at_bound[:count] | ~layout.counted[:count], at_bound[count : 2 * count]
    y = state.y
    if (region := conic.program.region) is not None:
        bank, most = (
            y[count + 2 :],
            jnp.repeat(
                jnp.stack([region.limit, 1 - region.floor + 0 * region.limit]), conic.shape[0]
            ),
        )
        y = y.at[count + 2 :].set(
            jnp.where(bank < eps**0.45, 0, jnp.where(bank > most - eps**0.45, most, bank))
        )
    full = (conic.width * conic.parts(y)[1]).ravel()
    y = y.at[:count].set(jnp.where(at_low, 0, jnp.where(at_high, full, y[:count])))
    capped = jnp.any(at_bound[2 * count :].reshape(-1, conic.shape[0], 1, conic.shape[2]), axis=0)
    is_free = ~(at_low | at_high | jnp.broadcast_to(capped, conic.shape).ravel())

    def cone_room(y: Unknowns) -> Array:
        cones = jax.tree.map(lambda x: x[conic.program.k is not None :], conic.slacks(y).cones)
        return cones.head - jnp.sqrt(jnp.sum(cones.tail**2, axis=1) + eps**2)

    rows = jnp.concatenate([layout.rows, jax.jacrev(cone_room)(y)])[:, :count]
    off = jnp.concatenate([conic.slacks(y).rows, cone_room(y) - cone_room(state.y)])
    is_held = jnp.concatenate([at_row | layout.equations, cone_room(state.y) < eps**0.3])
    rows = jnp.where(is_held[:, None] & is_free[None], rows, 0)
    inner = rows @ rows.T
    inner += jnp.diag(
        eps**0.7 * jnp.diagonal(inner) + jnp.where(jnp.diagonal(inner) > 0, 0, 1).astype(y.dtype)
    )
    return y.at[:count].add(-jnp.linalg.solve(inner, off) @ rows)


def solved(conic: Conic, allowed: Scalar) -> Found:
    """Step until the gap is well within `allowed`, or stalls."""
    layout, none = Layout.of(conic), jnp.asarray(jnp.inf, conic.gain.dtype)

    def advance(carry: tuple[State, Found, Index, Index]) -> tuple[State, Found, Index, Index]:
        state, best, steps, idle = carry
        state = step(layout, state)
        new = Found(
            *_judged(conic, state.y), conic.upper_bound(state.y, layout.prices(state)), state
        )
        # The objective is flat at its peak, so among equal values the later holdings are truer.
        is_better = (new.value >= best.value - allowed * _AIM) & jnp.all(jnp.isfinite(state.y))
        kept = select(is_better, new, best)._replace(bound=jnp.fmin(new.bound, best.bound))
        gaps = kept.bound - kept.value, best.bound - best.value
        is_stalled = (gaps[0] < allowed) & (gaps[0] > gaps[1] / 2)
        return (
            state,
            kept,
            jnp.where(jnp.isnan(new.bound), _MOST_STEPS, steps + 1),
            idle + is_stalled.astype(idle.dtype),
        )

    def is_open(carry: tuple[State, Found, Index, Index]) -> Flag:
        _, best, steps, idle = carry
        going = (steps < _MOST_STEPS) & (idle < _PATIENCE) & (best.bound > -_HOPELESS)
        return going & (best.bound - best.value > allowed * _AIM)

    first = start(layout)
    blank = Found(conic.holdings(first.y), 0 * first.y[0], -none, none, first)
    best = jax.lax.while_loop(is_open, advance, (first, blank, jnp.array(0), jnp.array(0)))[1]
    exact = Found(*_judged(conic, _on_its_face(layout, best.state)), best.bound, best.state)
    return select(
        (exact.bound - exact.value < allowed / 2) | (exact.value > best.value), exact, best
    )
