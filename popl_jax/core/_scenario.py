"""Random paths through a scenario's index levels, and a book's margin calls along them.

In a crash most accounts come near their margin, so a bound over a whole path rules out few. Here
each block of rows has its own bound, and an account is looked at closely only in the blocks where
that fails, up to its call.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._attrition import Attrition
from ._replay import BLOCK, BookLoans, RatePaths, Sale, first_call, settled

_LOG_RANGE = 80.0  # so that a value stays a finite single-precision number


class PathModel(NamedTuple):
    """The history's log returns at unit volatility, and what the scenario makes of each step."""

    index_steps: Float[Array, " history"]
    residuals: Float[Array, "history n"]
    beta: Float[Array, " n"]
    volatility: Float[Array, " steps"]  # of the index, for that step
    drift: Float[Array, "steps n"]  # which gives each residual a mean return of 0
    segment: Int[Array, " steps"]  # between two of the scenario's dates, or after the last
    segment_move: Float[Array, " segments"]  # the log change of the index
    segment_share: Float[Array, " segments"]  # 1 over its steps; 0 after the last date


@jax.jit
def path_values(
    model: PathModel, draws: Int[Array, "steps paths"]
) -> tuple[Float[Array, "steps paths"], Float[Array, "steps paths n"]]:
    """The index and the assets, from 1, before each step. `draws` are rows of the history.

    The index is a bridge in logs: each segment's steps are shifted alike to reach its level.
    """
    free = model.volatility[:, None] * model.index_steps[draws]
    reached = jax.ops.segment_sum(free, model.segment, len(model.segment_move))
    shift = (model.segment_move[:, None] - reached) * model.segment_share[:, None]

    def step(logs: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        (index, own), (move, drawn, volatility, drift) = logs, row
        value = jnp.exp(jnp.clip(index[:, None] * model.beta[None] + own, -_LOG_RANGE, _LOG_RANGE))
        own += volatility * model.residuals[drawn] + drift[None]
        return (index + move, own), (jnp.exp(index), value)

    zeros = jnp.zeros((draws.shape[1], len(model.beta)), free.dtype)
    rows = free + shift[model.segment], draws, model.volatility, model.drift
    return jax.lax.scan(step, (zeros[:, 0], zeros), rows)[1]


@jax.jit
def block_suspects(
    long: Float[Array, "n accounts"],
    short: Float[Array, "n accounts"] | None,
    owed: Float[Array, "blocks accounts"],
    values: Float[Array, "rows paths n"],
    block: Int[Array, ""],
) -> Bool[Array, "paths accounts"]:
    """Marks where a call in this block cannot be ruled out.

    `long` and `short` are the pledged amounts. They may be in single precision, which is twice as
    fast, since the bound allows for their rounding.
    """
    rows = jax.lax.dynamic_slice_in_dim(values, block * BLOCK, BLOCK)
    slack = (len(long) + 8) * float(jnp.finfo(long.dtype).eps)
    least = (rows.min(axis=0) * (1 - slack)).astype(long.dtype) @ long
    if short is not None:
        least += (rows.max(axis=0) * (1 + slack)).astype(long.dtype) @ short
    most = (owed[block] + abs(owed[block]) * slack).astype(long.dtype)
    return ~(least >= most[None])  # an overflow rules nothing out


@jax.jit
def block_calls(
    loans: BookLoans,
    rates: RatePaths,
    values: Float[Array, "rows paths n"],
    block: Int[Array, ""],
    paths: Int[Array, " tiles"],
    accounts: Int[Array, "tiles pairs"],
    used: Int[Array, ""],
) -> Float[Array, "tiles policies pairs"]:
    """The step of each pair's first call in this block, or infinity. A tile has one path."""
    rows = jax.lax.dynamic_slice_in_dim(values, block * BLOCK, BLOCK).swapaxes(0, 1)

    def tile(i: Array, found: Array) -> Array:
        own = jax.tree.map(lambda x: x[accounts[i]], loans)
        worth = rows[paths[i]] @ own.pledged.T
        return found.at[i].set(first_call(own, rates, worth, block * BLOCK, jnp.zeros(1, int)))

    shape = len(accounts), len(rates.benchmark), accounts.shape[1]
    return jax.lax.fori_loop(0, used, tile, jnp.zeros(shape, values.dtype))


@jax.jit
def path_sales(
    loans: BookLoans,
    rates: RatePaths,
    attrition: Attrition | None,
    sale: Sale,
    values: Float[Array, "rows paths n"],
    first: Int[Array, "paths policies accounts"],
) -> tuple[
    Float[Array, "paths figures policies delays"], Float[Array, "figures policies delays accounts"]
]:
    """The `FIGURES` of the calls at the steps `first`, summed over accounts and over paths."""

    def figures(path: Array, called: Array) -> Array:
        return settled(loans, rates, attrition, sale, values[:, path], jnp.zeros(1, int), called)

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        found = figures(*row)
        return total + found, found.sum(axis=-1)

    rows = jnp.arange(len(first)), first
    like = jax.eval_shape(figures, rows[0][0], first[0])
    return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), rows)[::-1]
