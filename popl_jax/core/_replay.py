"""Accounts held through windows of a history, under the margin rule and several rate policies.

With P the assets' values, an account bought at row s is worth Σ h·P[s + t]/P[s] after t rows. No
asset is ever worse for it than at its own worst point in the window, so one product bounds every
account from below, and only the few that fail need their path. Those whose windows begin close
together read the same rows of P, and their paths are one product too, which all policies share.

Interest is simple. With B the running sum of the benchmark, a unit of debt has cost
rate·t + B[s + t] − B[s] after t rows if it floats, and rate·t if it does not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._attrition import Attrition
from ._margin import Margin, lowered

NEAR = 32  # rows: the starts in one tile differ by less
_BLOCK = 16  # rows; a tile's width is a multiple of it
# What `sales` gives. Interest, funding and profit are changes from holding the loan to its term.
FIGURES = (
    *("calls", "liquidated", "defaults", "loss", "interest", "funding_cost", "lost_interest"),
    "profit_if_all_stay",
)


@contextmanager
def _broadcasting() -> Iterator[None]:
    """Accounts are the last axis of every array here, whatever the user's rule for broadcasting."""
    with jax.numpy_rank_promotion("allow"):
        yield


class BookLoans(NamedTuple):
    holdings: Float[Array, "accounts n"]
    debt: Float[Array, " accounts"]
    maintenance: Float[Array, " accounts"]
    rate: Float[Array, "accounts policies"]  # for one row: the spread, or all of a fixed rate
    floats: Bool[Array, "accounts policies"]
    # Of the portfolio, scaled so that mean + Φ⁻¹(α)·volatility is its ceiling for one row.
    mean: Float[Array, " accounts"]
    volatility: Float[Array, " accounts"]

    def margin(self, slippage: float = 0.0) -> Margin:
        return Margin(self.maintenance[:, None], None, slippage)


class RatePaths(NamedTuple):
    benchmark: Float[Array, "policies rows"]  # for each row, with the policy's floor
    benchmark_before: Float[Array, "policies rows"]  # summed over the earlier rows
    funding_before: Float[Array, " rows"]


@jax.jit
@_broadcasting()
def suspects(
    loans: BookLoans,
    lows: Float[Array, "starts n"],
    highs: Float[Array, "starts n"] | None,
    most_benchmark: Float[Array, " starts"],
    steps: Int[Array, ""],
) -> Bool[Array, "starts accounts"]:
    """Where a call cannot be ruled out under some policy. `highs` may be None with no shorts."""
    pledged = loans.margin().pledged(loans.holdings)
    least = lows @ jnp.maximum(pledged, 0).T
    if highs is not None:
        least += highs @ jnp.minimum(pledged, 0).T
    fixed, spread = (
        steps * loans.rate.max(axis=1, where=which, initial=0)
        for which in (~loans.floats, loans.floats)
    )
    floating = jnp.where(loans.floats.any(axis=1), spread + most_benchmark[:, None], 0)
    return least < jnp.maximum(loans.debt, loans.debt * (1 + jnp.maximum(fixed, floating)))


@jax.jit
@_broadcasting()
def staying(
    loans: BookLoans, benchmarks: Float[Array, "policies levels"], attrition: Attrition
) -> Float[Array, "policies levels accounts"]:
    """The probability that each account stays, at each level of the policies' benchmarks."""
    rates = loans.rate.T[:, None] + jnp.where(loans.floats.T[:, None], benchmarks[..., None], 0)
    return attrition.staying(rates, loans.mean, loans.volatility)


def _first_call(
    worth: Float[Array, "rows pairs"],
    benchmark_before: Float[Array, "rows policies"],
    offset: Float[Array, " pairs"],
    barrier: Float[Array, " pairs"],
    rate: Float[Array, "policies pairs"],
    floats: Float[Array, "policies pairs"],
    opening: Float[Array, "policies pairs"],
) -> Float[Array, "policies pairs"]:
    """The first step from the row `offset` with a worth under the barrier and its interest, if any.

    The rows are taken from the last, a block at a time. XLA makes one vectorised loop of a block,
    which on a CPU is three times as fast as its reduction over all rows.
    """

    # What is owed is linear in the row and the benchmark. Counted from the tile's first row, its
    # terms are small, so that their rounding stays within that which the barrier allows for.
    fixed = barrier * (1 - rate * offset - floats * (opening - benchmark_before[0, :, None]))
    by_row, by_benchmark = barrier * rate, barrier * floats

    def block(first: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        for i in reversed(range(_BLOCK)):
            value, so_far, row = (x[i] for x in rows)
            owed = fixed + by_row * row + by_benchmark * so_far[:, None]
            first = jnp.where((value < owed) & (row >= offset), row, first)
        return first, None

    rows = worth, benchmark_before - benchmark_before[0], jnp.arange(len(worth), dtype=worth.dtype)
    blocks = tuple(x.reshape(-1, _BLOCK, *x.shape[1:]) for x in rows)
    return jax.lax.scan(block, jnp.full_like(rate, jnp.inf), blocks, reverse=True)[0] - offset


@partial(jax.jit, static_argnames="width")
@_broadcasting()
def sales(
    loans: BookLoans,
    paths: RatePaths,
    attrition: Attrition | None,
    values: Float[Array, "rows n"],
    sale_values: Float[Array, "rows n"],
    accounts: Int[Array, "tiles pairs"],
    starts: Int[Array, "tiles pairs"],
    used: Int[Array, ""],
    steps: Int[Array, ""],
    delays: Int[Array, " delays"],
    slippage: Float[Array, ""],
    width: int,
) -> tuple[Int[Array, "tiles pairs policies"], Float[Array, "tiles pairs figures policies delays"]]:
    """The step of the call, and the `FIGURES`, for each pair of account and start.

    Only the first `used` tiles are filled. A tile's earliest start is its first, `width` is at
    least `steps + NEAR`, and `values` has so many rows from every start. Calls go by `values`, and
    sales by `sale_values`. With no call, the step is beyond `steps` and the figures are 0.
    """
    n, policies = values.shape[1], len(paths.benchmark)

    def tile(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own, start = jax.tree.map(lambda x: x[accounts[i]], loans), starts[i]
        margin, units = own.margin(slippage), own.holdings / values[start]
        rate, floats, opening = (
            own.rate.T,
            own.floats.T.astype(own.rate.dtype),
            paths.benchmark_before[:, start],
        )

        def interest(step: Array) -> Array:
            """For a unit of debt. The arrays are policies by delays by pairs."""
            so_far = jax.vmap(lambda x, at: x[at])(paths.benchmark_before, start + step)
            return rate[:, None] * step + floats[:, None] * (so_far - opening[:, None])

        worth = jax.lax.dynamic_slice_in_dim(values, start[0], width) @ margin.pledged(units).T
        so_far = jax.lax.dynamic_slice_in_dim(paths.benchmark_before, start[0], width, axis=1)
        offset, barrier = (start - start[0]).astype(worth.dtype), lowered(own.debt, n)
        first = _first_call(worth, so_far.T, offset, barrier, rate, floats, opening)
        first = jnp.minimum(first, steps + 1).astype(start.dtype)

        last = margin._replace(delay=delays[:, None]).last_step(first[:, None], steps)
        sold = (margin.proceeds(units) * sale_values[start + last]).sum(axis=-1)
        due, lent = interest(last), jnp.maximum(own.debt, 0)
        loss = jnp.maximum(own.debt * (1 + due) - sold, 0)
        earned = lent * (due - interest(jnp.full_like(last[:, :1], steps)))
        paid = lent * (paths.funding_before[start + last] - paths.funding_before[start + steps])
        stays = jnp.ones_like(rate)
        if attrition is not None:
            rates = rate + floats * paths.benchmark[:, start]
            stays = attrition.staying(rates, own.mean, own.volatility)
        parts = 1, lent, loss > 0, loss, earned, paid, jnp.where(last < steps, -earned, 0)
        weighted = [jnp.broadcast_to(stays[:, None] * x, loss.shape) for x in parts]
        figures = jnp.stack([*weighted, earned - paid - loss])
        figures = jnp.where(first[:, None] <= steps, figures, 0)
        return found[0].at[i].set(first.T), found[1].at[i].set(jnp.moveaxis(figures, -1, 0))

    firsts = jnp.zeros((*starts.shape, policies), starts.dtype)
    figures = jnp.zeros((*starts.shape, len(FIGURES), policies, len(delays)), values.dtype)
    return jax.lax.fori_loop(0, used, tile, (firsts, figures))
