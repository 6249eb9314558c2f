"""Rockafellar and Uryasev's linear program, by Mehrotra's interior point.

With y the holdings and then a level v, it is

    max  gain·y − Σ caps·max(0, −excess),    excess = offset + scenarios·y,    low ≤ boxes·y ≤ high.

Each scenario has a shortfall u ≥ 0 and a surplus z = excess + u ≥ 0, whose prices are caps − q and
q: the tail's weights. These are eliminated, so that a step factorises one matrix of y's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from .._control import repeat_while, select
from .._problem import Flag, Index, Scalar

Point = Float[Array, " k"]
PerScenario = Float[Array, " s"]
PerBox = Float[Array, " b"]
Pairs = Float[Array, " 2s+2b"]  # surpluses, shortfalls, and the slack above low and under high
Poll = Callable[[Index], Flag | bool]  # from the steps so far, to whether to go on

_MOST_STEPS = 80
_FIRST_GAP = 0.2  # of the unit of the scenarios
_NEAR = 0.999
_STIFF = 1e4  # softer equations converge slowly, and stiffer ones lose the prices' last digits


def always(steps: Index) -> bool:
    return True


class Program(NamedTuple):
    scenarios: Float[Array, "k s"]
    offset: PerScenario
    caps: PerScenario
    gain: Point
    rows: Float[Array, "m k"]  # the boxes are each holding, and then these
    low: PerBox
    high: PerBox

    def boxes(self, y: Point) -> PerBox:
        return jnp.concatenate([y[:-1], self.rows @ y])

    def priced(self, prices: PerBox) -> Point:
        held = self.gain.size - 1
        return jnp.pad(prices[:held], (0, 1)) + prices[held:] @ self.rows

    def excess(self, y: Point) -> PerScenario:
        return self.offset + y @ self.scenarios

    def value(self, y: Point) -> Scalar:
        return self.gain @ y + self.caps @ jnp.minimum(self.excess(y), 0)

    def clipped(self, y: Point) -> Point:
        held = y.size - 1
        return y.at[:held].set(jnp.clip(y[:held], self.low[:held], self.high[:held]))

    def missed(self, y: Point) -> Scalar:
        """The largest violation of a constraint, once each holding is clipped to its own bounds."""
        sums = self.boxes(self.clipped(y))
        return jnp.max(jnp.maximum(self.low - sums, sums - self.high))

    @property
    def is_fixed(self) -> Bool[Array, " b"]:
        return self.high - self.low <= 8 * jnp.finfo(self.low.dtype).eps

    def split(self, pairs: Array) -> list[Array]:
        s = self.caps.size
        return jnp.split(pairs, [s, 2 * s, 2 * s + self.low.size])

    def factorised(self, of_scenarios: PerScenario, of_boxes: PerBox, ridge: float) -> tuple:
        """The Cholesky factor of the normal equations, for these weights."""
        held = self.gain.size - 1
        matrix = (self.scenarios * of_scenarios[None]) @ self.scenarios.T
        matrix += (self.rows.T * of_boxes[held:][None]) @ self.rows
        # Where the optimum is not unique, rounding would swamp the flat directions.
        damping = 2 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix) + ridge
        return cho_factor(matrix + jnp.diag(jnp.pad(of_boxes[:held], (0, 1)) + damping), lower=True)


class State(NamedTuple):
    y: Point
    prices: PerBox
    slack: Pairs
    dual: Pairs
    error: Scalar
    steps: Index


def _counted(program: Program) -> Bool[Array, " 2s+2b"]:
    """An equation has no slack, and its entries stand still."""
    return jnp.concatenate([jnp.ones(2 * program.caps.size, bool), *[~program.is_fixed] * 2])


def _start(program: Program, y: Point) -> State:
    """Near `y`, with every scenario on the central path."""
    level = _FIRST_GAP / jnp.sum(_counted(program)).astype(y.dtype)
    half, width = program.excess(y) / 2, level / program.caps
    reach = jnp.hypot(width, half) + jnp.abs(half)
    larger, smaller = width + reach, width + width * (width / reach)
    sums, least = program.boxes(y), 1 / y.size
    slack = jnp.concatenate(
        [
            jnp.where(half > 0, larger, smaller),
            jnp.where(half > 0, smaller, larger),
            jnp.maximum(sums - program.low, least),
            jnp.maximum(program.high - sums, least),
        ]
    )
    _, _, of_low, of_high = program.split(dual := level / slack)
    prices = jnp.where(program.is_fixed, 0, of_high - of_low)
    return State(y, prices, slack, dual, jnp.array(jnp.inf, y.dtype), jnp.array(0))


def _step(program: Program, state: State) -> State:
    """One predictor-corrector step of the interior-point method."""
    y, prices, slack, dual, _, steps = state
    counted, fixed, sums = _counted(program), program.is_fixed, program.boxes(y)
    (z, u, a, b), (q, spare, of_low, of_high) = program.split(slack), program.split(dual)
    products = jnp.where(counted, slack * dual, 0)
    average = jnp.sum(products) / jnp.sum(counted)
    off_low = sums - program.low - jnp.where(fixed, 0, a)
    off_high = jnp.where(fixed, 0, program.high - sums - b)
    unpaid = program.gain + program.scenarios @ q - program.priced(prices)
    stiffness = 1 / (z / q + u / spare)
    # As a stiff spring, an equation needs no second factorisation, and may repeat another.
    of_boxes = jnp.where(fixed, _STIFF / jnp.sqrt(average), of_low / a + of_high / b)
    factor = program.factorised(stiffness, of_boxes, 0.0)

    def direction(wanted: Pairs) -> tuple[Array, ...]:
        for_z, for_u, for_a, for_b = program.split(wanted)
        pull = for_z / q - for_u / spare
        push = (for_b - of_high * off_high) / b - (for_a - of_low * off_low) / a
        push = jnp.where(fixed, of_boxes * off_low, push)
        dy = cho_solve(
            factor, unpaid + program.scenarios @ (stiffness * pull) - program.priced(push)
        )
        dq, moved = stiffness * (pull - dy @ program.scenarios), program.boxes(dy)
        da, db = moved + off_low, off_high - moved
        d_slack = jnp.concatenate([(for_z - z * dq) / q, (for_u + u * dq) / spare, da, db])
        d_dual = jnp.concatenate([dq, -dq, (for_a - of_low * da) / a, (for_b - of_high * db) / b])
        return dy, of_boxes * moved + push, *(jnp.where(counted, x, 0) for x in (d_slack, d_dual))

    def lengths(d_slack: Pairs, d_dual: Pairs, near: Scalar | float) -> tuple[Scalar, Scalar]:
        falls = jnp.max(-d_slack / slack), jnp.max(-d_dual / dual)
        return near / jnp.maximum(falls[0], near), near / jnp.maximum(falls[1], near)

    _, _, d_slack, d_dual = direction(-products)
    primal, priced = lengths(d_slack, d_dual, 1.0)
    left = jnp.where(counted, (slack + primal * d_slack) * (dual + priced * d_dual), 0)
    share = jnp.sum(left) / jnp.sum(products)
    level = average * jnp.clip(share**2, 1e-4, 1)
    dy, d_prices, d_slack, d_dual = direction(level - products - d_slack * d_dual)
    primal, priced = lengths(d_slack, d_dual, jnp.clip(1 - share, 0.9, _NEAR))
    slack, dual = slack + primal * d_slack, dual + priced * d_dual
    missed = jnp.max(jnp.maximum(jnp.abs(off_low), jnp.abs(off_high)))
    error = jnp.sum(jnp.where(counted, slack * dual, 0))
    error += (1 - primal) * missed + (1 - priced) * jnp.max(jnp.abs(unpaid))
    after = State(y + primal * dy, prices + priced * d_prices, slack, dual, error, steps + 1)
    return select(
        jnp.isfinite(error + jnp.sum(dy)), after, state._replace(steps=steps + _MOST_STEPS)
    )


def _on_its_face(program: Program, state: State) -> Point:
    """The nearest point at which all that binds does so exactly: a holding of nothing is 0."""
    (z, u, a, b), (q, spare, of_low, of_high) = map(program.split, (state.slack, state.dual))
    at_level = (z * program.caps < q) & (u * program.caps < spare)
    at_low, at_high = program.is_fixed | (a < of_low) & (a <= b), b < of_high
    binds, bound = at_low | at_high, jnp.where(at_low, program.low, program.high)
    y, dtype = state.y, state.y.dtype
    weights = at_level.astype(dtype), 1e3 * binds.astype(dtype)
    factor = program.factorised(*weights, float(jnp.finfo(dtype).eps) ** 0.6)
    for _ in range(2):
        off = program.priced(weights[1] * (bound - program.boxes(y)))
        y += cho_solve(factor, off - program.scenarios @ (weights[0] * program.excess(y)))
    held = y.size - 1
    return y.at[:held].set(jnp.where(binds[:held], bound[:held], y[:held]))


def solve(
    program: Program, guess: Point, allowed: Scalar, rounding: float, is_wanted: Poll
) -> tuple[Point, PerScenario, PerBox]:
    """The optimum, the tail's weights and the boxes' prices. Boxes may be missed by `rounding`."""

    def going(state: State) -> Flag:
        # Where the boxes leave almost no slack, they are met well after the value is.
        is_open = (state.error > allowed / 100) | (program.missed(state.y) > rounding)
        return is_open & (state.steps < _MOST_STEPS) & is_wanted(state.steps)

    state = repeat_while(going, lambda now: _step(program, now), _start(program, guess), block=4)
    exact, inner = program.clipped(_on_its_face(program, state)), program.clipped(state.y)
    is_as_good = program.value(exact) >= program.value(inner) - allowed / 2
    is_good = (program.missed(exact) <= rounding) & (
        is_as_good | (program.missed(inner) > rounding)
    )
    return jnp.where(is_good, exact, inner), program.split(state.dual)[0], state.prices
