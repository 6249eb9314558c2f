"""Accounts held through windows of a history, under the margin rule.

With P the assets' values, an account bought at row s is worth Σ h·P[s + t]/P[s] after t rows. No
asset is ever worse for it than at its own worst point in the window, so one product bounds every
account from below, and only the few that fail need their path. Those whose windows begin close
together read the same rows of P, and their paths are one product too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._margin import Margin, cover, lowered, owed

NEAR = 32  # rows: the starts in one tile differ by less


class BookLoans(NamedTuple):
    holdings: Float[Array, "accounts n"]
    debt: Float[Array, " accounts"]
    rate: Float[Array, " accounts"]  # for one row
    maintenance: Float[Array, " accounts"]

    def margin(self, slippage: float = 0.0) -> Margin:
        return Margin(self.maintenance[:, None], None, slippage)


@jax.jit
def suspects(
    loans: BookLoans,
    lows: Float[Array, "starts n"],
    highs: Float[Array, "starts n"] | None,
    steps: Int[Array, ""],
) -> Bool[Array, "starts accounts"]:
    """Where a call cannot be ruled out. `highs` may be None if nothing is short."""
    pledged = loans.margin().pledged(loans.holdings)
    least = lows @ jnp.maximum(pledged, 0).T
    if highs is not None:
        least += highs @ jnp.minimum(pledged, 0).T
    return least < jnp.maximum(loans.debt, owed(loans.debt, loans.rate, steps))[None]


@partial(jax.jit, static_argnames="width")
def sales(
    loans: BookLoans,
    values: Float[Array, "rows n"],
    sale_values: Float[Array, "rows n"],
    accounts: Int[Array, "tiles pairs"],
    starts: Int[Array, "tiles pairs"],
    used: Int[Array, ""],
    steps: Int[Array, ""],
    delays: Int[Array, " delays"],
    slippage: Float[Array, ""],
    width: int,
) -> tuple[Bool[Array, "tiles pairs"], Float[Array, "tiles delays pairs"]]:
    """The call and the lender's loss for each pair of account and start, in the first `used` tiles.

    A tile's earliest start is its first, `width` is at least `steps + NEAR`, and `values` has so
    many rows from every start. Calls go by `values`, and sales by `sale_values`.
    """
    n = values.shape[1]

    def tile(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own, start = jax.tree.map(lambda x: x[accounts[i]], loans), starts[i]
        margin, units = own.margin(slippage), own.holdings / values[start]
        worth = margin.pledged(units) @ jax.lax.dynamic_slice_in_dim(values, start[0], width).T
        time = jnp.arange(width, dtype=start.dtype)[None] - (start - start[0])[:, None]
        barrier = lowered(own.debt, n)[:, None]
        under = (cover(worth, own.rate[:, None], time) < barrier) & (time >= 0)
        first = jnp.where(under, time, steps + 1).min(axis=1)
        last = margin._replace(delay=delays[:, None]).last_step(first[None], steps)
        sold = (margin.proceeds(units)[None] * sale_values[start[None] + last]).sum(axis=-1)
        unpaid = jnp.maximum(owed(own.debt[None], own.rate[None], last) - sold, 0)
        called = first <= steps
        return found[0].at[i].set(called), found[1].at[i].set(jnp.where(called[None], unpaid, 0))

    losses = jnp.zeros((len(starts), len(delays), starts.shape[1]), values.dtype)
    return jax.lax.fori_loop(0, used, tile, (jnp.zeros(starts.shape, bool), losses))
