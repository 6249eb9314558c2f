"""The best mix for the mean of the worst α of scenarios R, which have the probabilities p.

For any level v,  γ(w) ≥ v − Σ (p/α)·max(0, v − Rw),  with equality at the α-quantile. For any tail
weights 0 ≤ q ≤ p/α with Σq = 1,  γ(w) ≤ qᵀRw  for every w. The two bounds are the proof.

An optimum holds few assets, and only the scenarios near its quantile can change sides. So a round
solves for those alone, with all worse scenarios as one and all better ones as another. Then one
product prices every asset, and another ranks every scenario.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._control import repeat_while, select
from .._problem import Flag, Index, PerRow, Rules, Scalar, Vector
from . import _program
from ._program import Poll, always

PerScenario = Float[Array, " scenarios"]

_MOST_ROUNDS, _HALVINGS = 6, 12
_SHARES = (1.0, 0.4, 0.1)  # of a round's move, that the next may start from


class Sizes(NamedTuple):
    assets: int
    scenarios: int

    def larger(self, n: int, count: int) -> "Sizes":
        return Sizes(min(2 * self.assets + 1, n), min(4 * self.scenarios + 6, count))


def first_sizes(shape: tuple[int, ...], held: int) -> Sizes:
    """The first working set's sizes, for a start that holds `held` assets.

    The number of scenarios that change sides grows as the square root of their total.
    """
    n, count = shape
    assets = max(16 * -(-(held + 7) // 16), 32) if held < 57 else 1 << (held + 15).bit_length()
    near = 1 << (int(1.2 * (assets * count) ** 0.5) - 1).bit_length()
    return Sizes(min(assets - 1, n), min(max(near, 4 * assets) - 2, count))


class Tail(NamedTuple):
    """Maximise γ(w) + bonus·w under the rules, to within `allowed`."""

    returns: Float[Array, "n scenarios"]
    caps: PerScenario  # p/α
    bonus: Vector
    rules: Rules
    scale: Scalar
    allowed: Scalar


class TailMix(NamedTuple):
    weights: Vector
    level: Scalar
    gamma: Scalar  # −∞ if no mix has been found to keep the rules
    tail: PerScenario
    prices: PerRow
    bound: Scalar

    @property
    def gap(self) -> Scalar:
        return jnp.maximum(self.bound - self.gamma, 0)


class _Search(NamedTuple):
    best: TailMix
    centre: Vector
    outcomes: PerScenario  # the centre's
    level: Scalar
    surplus: Vector
    rounds: Index


def unsolved(problem: Tail, start: Vector) -> TailMix:
    none = jnp.array(jnp.inf, start.dtype)
    return TailMix(start, 0 * problem.scale, -none, 0 * problem.caps, 0 * problem.rules.least, none)


def _least_gamma(outcomes: PerScenario, caps: PerScenario, level: Scalar) -> Scalar:
    return level + caps @ jnp.minimum(outcomes - level, 0)


def _rough_quantile(outcomes: PerScenario, caps: PerScenario) -> Scalar:
    """The quantile by bisection, within Cantelli's bounds, since a sort takes far longer."""
    total = jnp.sum(caps)
    mean = caps @ outcomes / total
    spread = jnp.sqrt(caps @ (outcomes - mean) ** 2 / total)

    def halve(_: Index, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        is_high = jnp.sum(jnp.where(outcomes <= middle, caps, 0)) >= 1
        return jnp.where(is_high, ends[0], middle), jnp.where(is_high, middle, ends[1])

    lowest = jnp.maximum(mean - spread * jnp.sqrt(total), jnp.min(outcomes))
    return lax.fori_loop(0, _HALVINGS, halve, (lowest, mean + spread))[1]


def _largest(keys: Array, count: int) -> Array:
    """The positions of the largest keys, compared in float32, for which a CPU has a fast top-k."""
    return jnp.arange(count) if count == keys.size else lax.top_k(keys.astype("float32"), count)[1]


def _valid(tail: PerScenario, caps: PerScenario) -> PerScenario:
    tail = jnp.clip(tail, 0, caps)
    total, spare = jnp.sum(tail), caps - tail
    return jnp.where(total > 1, tail / total, tail + spare * ((1 - total) / jnp.sum(spare)))


def _improved(best: TailMix, new: TailMix, rules: Rules) -> TailMix:
    """The better mix that keeps the rules, with the lower bound."""
    is_better = rules.hold_for(new.weights) & (new.gamma > best.gamma)
    mix, proof = select(is_better, new, best), select(new.bound < best.bound, new, best)
    return mix._replace(tail=proof.tail, prices=proof.prices, bound=proof.bound)


def _round(problem: Tail, sizes: Sizes, is_wanted: Poll, now: _Search) -> _Search:
    """Solve on the likeliest assets and scenarios, and then price all of them."""
    returns, caps, bonus, rules, scale, allowed = problem
    eps = float(jnp.finfo(caps.dtype).eps)
    free = now.centre - rules.lower
    keys = jnp.where(free > eps**0.6, 8 + free, jnp.tanh(now.surplus / scale))
    assets = _largest(jnp.where(rules.upper > rules.lower, keys, -2), sizes.assets)
    distance = jnp.where(caps > 0, jnp.abs(now.outcomes - now.level) / scale, jnp.inf)
    near = _largest(-distance, sizes.scenarios)

    held, far = returns[assets], caps.at[near].set(0)
    base = lax.cond(jnp.any(rules.lower != 0), lambda: rules.lower @ returns, lambda: 0 * caps)
    sides = jnp.stack(
        [jnp.where(now.outcomes < now.level, far, 0), jnp.where(now.outcomes < now.level, 0, far)]
    )
    masses = jnp.sum(sides, axis=1)
    sides /= jnp.where(masses > 0, masses, 1)[:, None]
    scenarios = jnp.concatenate([held[:, near], held @ sides.T], axis=1) / scale
    fixed, ones = rules.rows @ rules.lower, jnp.ones((1, sizes.scenarios + 2), caps.dtype)
    program = _program.Program(
        jnp.concatenate([scenarios, -ones]),
        jnp.concatenate([base[near], sides @ base]) / scale,
        jnp.maximum(jnp.concatenate([caps[near], masses]), eps**1.5),
        jnp.append(bonus[assets] / scale, 1),
        jnp.pad(rules.rows[:, assets], ((0, 0), (0, 1))),
        jnp.concatenate([0 * free[assets], rules.least - fixed]),
        jnp.concatenate([(rules.upper - rules.lower)[assets], rules.most - fixed]),
    )
    guess = jnp.append(free[assets], now.level / scale)
    y, tail, prices = _program.solve(program, guess, allowed / scale, rules.rounding / 2, is_wanted)

    weights = jnp.clip(rules.lower.at[assets].add(y[:-1]), rules.lower, rules.upper)
    outcomes, level = base + (weights - rules.lower)[assets] @ held, y[-1] * scale
    gamma = _least_gamma(outcomes, caps, level) + bonus @ weights
    tail = _valid((tail[-2:] @ sides).at[near].set(tail[:-2]), caps)
    slope, prices = returns @ tail + bonus, prices[sizes.assets :] * scale
    rounding = (
        64
        * eps
        * (scale * jnp.sum(jnp.abs(weights)) + jnp.abs(prices) @ jnp.abs(rules.rows @ weights))
    )
    bound = rules.linear_maximum(slope, prices) + rounding

    best = _improved(now.best, TailMix(weights, level, gamma, tail, prices, bound), rules)

    def next_centre() -> tuple[Vector, PerScenario, Scalar]:
        # Far scenarios were taken to stay on their side, so the move may have gone too far.
        shares = jnp.array(_SHARES, caps.dtype)[:, None]
        centres = now.centre[None] + shares * (weights - now.centre)[None]
        tried = now.outcomes[None] + shares * (outcomes - now.outcomes)[None]
        levels = lax.map(lambda x: _rough_quantile(x, caps), tried)
        i = jnp.argmax(jax.vmap(_least_gamma, (0, None, 0))(tried, caps, levels) + centres @ bonus)
        return centres[i], tried[i], levels[i]

    centre, seen, quantile = lax.cond(
        best.gap > allowed, next_centre, lambda: (weights, outcomes, level)
    )
    return _Search(best, centre, seen, quantile, slope - prices @ rules.rows, now.rounds + 1)


def _start(problem: Tail, known: TailMix) -> _Search:
    """The first state, certified by its own weights, so there is always a mix and a gap."""
    returns, caps, bonus, rules, scale, _ = problem
    weights, outcomes = known.weights, known.weights @ returns
    level = _rough_quantile(outcomes, caps)
    tail = _valid(jnp.where(outcomes <= level, caps, 0), caps)
    slope, gamma = returns @ tail + bonus, _least_gamma(outcomes, caps, level) + bonus @ weights
    prices = jnp.zeros_like(known.prices).at[0].set(jnp.max(slope))
    rounding = 128 * jnp.finfo(caps.dtype).eps * scale * jnp.sum(jnp.abs(weights))
    bound = rules.linear_maximum(slope, prices) + rounding
    best = _improved(known, TailMix(weights, level, gamma, tail, prices, bound), rules)
    return _Search(best, weights, outcomes, level, slope, jnp.array(0))


def best_tail(problem: Tail, sizes: Sizes, known: TailMix, is_wanted: Poll = always) -> TailMix:
    """A mix at least as good as `known`, whose weights are the start.

    Larger `sizes` are more likely to succeed. `is_wanted` is asked at every step, so that a long
    solve can be cancelled.
    """
    rounds = 1 if sizes == problem.returns.shape else _MOST_ROUNDS

    def going(now: _Search) -> Flag:
        return (now.best.gap > problem.allowed) & (now.rounds < rounds) & is_wanted(now.rounds)

    def search() -> TailMix:
        step = partial(_round, problem, sizes, is_wanted)
        return repeat_while(going, step, _start(problem, known), block=1).best

    return lax.cond(known.gap > problem.allowed, search, lambda: known)


def or_else(problem: Tail, found: TailMix, weights: Vector) -> TailMix:
    """`found`; or these `weights`, if it has no mix that keeps the rules and they do."""
    is_lost = jnp.isinf(found.gamma) & jnp.isfinite(problem.allowed)
    return lax.cond(
        is_lost, lambda: _start(problem, found._replace(weights=weights)).best, lambda: found
    )
