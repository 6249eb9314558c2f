"""The life of a loan against a mix that is bought and held.

By `_margin`'s rule a call comes when the cover, which depends on L alone, falls under a barrier.
So one running minimum for each L serves every M and m: the first call is a binary search in it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_2x32
from jaxtyping import Array, Float, Int

from ._margin import Margin, cover
from ._problem import Index, Matrix, Scalar, Vector

Values = Float[Array, "steps+1 paths"]
SCALE_GRID = (-6.0, 6.0)  # the normal quantiles that `Motion.scales` spans


class Motion(NamedTuple):
    """How the held assets move in one step: at random, or by rows of a history."""

    drift: Vector
    root: Matrix  # rootᵀ·root is the covariance
    scales: Float[Array, " grid"] | None  # of a Student-t step, at evenly spaced normal quantiles
    history: Float[Array, "rows n"] | None
    block: Index


class LoanGrid(NamedTuple):
    rate: Float[Array, " rates"]
    promise: Float[Array, " rates"]  # for the mix: the ceiling
    limit: Float[Array, " cells"]
    maintenance: Float[Array, " cells"]
    funding_rate: Scalar
    slippage: Scalar


class Figures(NamedTuple):
    """The figures that are averaged over the paths, in the order of `totals`. Three are events."""

    call_probability: Any
    default_probability: Any
    breach_probability: Any
    expected_loss: Any
    lender_profit: Any  # less that of a whole term, so that its variance is not lost in rounding
    borrower_return: Any


def _normals(key: Array, steps: int, n: int) -> Float[Array, "steps n"]:
    """Normal draws in float32, so that a seed gives the same paths in either precision.

    `jax.random.normal` would fold each pair of random words into one, and so take twice as long.
    """
    words = threefry_2x32(key, jnp.arange(steps * n, dtype=jnp.uint32))
    centred = ((words >> 8).astype(jnp.float32) - (2**23 - 0.5)) / 2**23
    return 2**0.5 * lax.erf_inv(centred).reshape(steps, n)


def _growth(motion: Motion, key: Array, steps: int) -> Float[Array, "steps n"]:
    """1 + each asset's return, in each step of one path."""
    n, dtype = motion.drift.size, motion.drift.dtype
    if motion.history is not None:
        rows, step = len(motion.history), jnp.arange(steps)
        starts = jax.random.randint(key, (steps,), 0, rows, jnp.int32)
        return 1 + motion.history[(starts[step // motion.block] + step % motion.block) % rows]
    draws = _normals(jax.random.key_data(key), steps, n + (motion.scales is not None)).astype(dtype)
    shocks = draws[:, :n] @ motion.root
    if motion.scales is None:
        return jnp.exp((motion.drift - jnp.sum(motion.root**2, axis=0) / 2)[None] + shocks)
    # The exponential of Student's t has no mean, so these are simple returns.
    grid = jnp.linspace(*SCALE_GRID, motion.scales.size, dtype=dtype)
    scale = jnp.exp(jnp.interp(draws[:, n], grid, jnp.log(motion.scales)))
    return jnp.maximum(1 + motion.drift[None] + scale[:, None] * shocks, 0)


def values(
    motion: Motion, mix: Vector, key: Array, numbers: Int[Array, " paths"], steps: int
) -> Values:
    """The mix's value along each path, which depends on the key and its own number alone."""

    def path(number: Index) -> Array:
        def step(held: Vector, growth: Vector) -> tuple[Vector, Scalar]:
            return (held := held * growth), jnp.sum(held)

        later = lax.scan(step, mix, _growth(motion, jax.random.fold_in(key, number), steps))[1]
        return jnp.concatenate([jnp.ones(1, mix.dtype), later])

    return jax.vmap(path, out_axes=1)(numbers)


def _at(value: Values, step: Int[Array, "paths cells"]) -> Float[Array, "paths cells"]:
    paths = value.shape[1]
    flat = step * paths + jnp.arange(paths, dtype=step.dtype)[:, None]
    return value.ravel().at[flat].get(mode="promise_in_bounds")


def _first_under(lowest: Values, barrier: Float[Array, " cells"]) -> Int[Array, "paths cells"]:
    """The step, or one past the last. On a CPU, `searchsorted` takes six times as long."""
    count, halvings = len(lowest), len(lowest).bit_length()

    def halve(i: Index, passed: Array) -> Array:
        further = jnp.minimum(passed + (2 ** (halvings - 1) >> i).astype(passed.dtype), count)
        return jnp.where(_at(lowest, further - 1) >= barrier[None], further, passed)

    return lax.fori_loop(0, halvings, halve, jnp.zeros((lowest.shape[1], barrier.size), jnp.int32))


def totals(
    value: Values, counted: Array, loans: LoanGrid, delay: int
) -> Float[Array, "rates figures 2 cells"]:
    """The sums, and sums of squares, of each of `Figures` over the `counted` paths.

    These run `delay` steps beyond the term.
    """
    steps, limit = len(value) - 1 - delay, loans.limit[None]
    time = jnp.arange(steps + 1, dtype=value.dtype) / steps
    margin = Margin(loans.maintenance, delay, loans.slippage)
    barrier = margin.barrier(loans.limit)

    def of_event(happened: Array) -> list[Array]:
        return [jnp.sum(happened * counted[:, None], axis=0)] * 2

    def of_amount(amount: Array) -> list[Array]:
        return [jnp.sum(amount**power * counted[:, None], axis=0) for power in (1, 2)]

    def at_rate(given: tuple[Scalar, Scalar]) -> Array:
        rate, ceiling = given
        covered = cover(value[: steps + 1], rate, time[:, None])
        lowest = lax.scan(lambda low, now: (jnp.minimum(low, now),) * 2, covered[0], covered)[1]
        last = margin.last_step(first := _first_under(lowest, barrier), steps)
        called, elapsed, equity = margin.settle(
            _at(value, last), first <= steps, last.astype(value.dtype) / steps, limit, rate
        )
        loss, gain = jnp.maximum(-equity, 0), jnp.maximum(equity, 0) - 1
        short = limit * (rate - loans.funding_rate) * (elapsed - 1) - loss
        breach = equity - 1 < (1 + limit) * ceiling - limit * rate
        figures = Figures(
            call_probability=of_event(called),
            default_probability=of_event(equity < 0),
            breach_probability=of_event(breach),
            expected_loss=of_amount(loss),
            lender_profit=of_amount(short),
            borrower_return=of_amount(gain),
        )
        return jnp.array([*figures])

    return lax.map(at_rate, (loans.rate, loans.promise))
