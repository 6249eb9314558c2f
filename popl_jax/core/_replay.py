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
from ._margin import Margin, lowered, proceeds

NEAR = 32  # rows: the starts in one tile differ by less
BLOCK = 16  # rows; a tile's width is a multiple of it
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
    pledged: Float[Array, "accounts n"]  # the holdings less their maintenance margins
    debt: Float[Array, " accounts"]
    rate: Float[Array, "accounts policies"]  # for one row: the spread, or all of a fixed rate
    floats: Bool[Array, "accounts policies"]
    # Of the portfolio, scaled so that mean + Φ⁻¹(α)·volatility is its ceiling for one row.
    mean: Float[Array, " accounts"]
    volatility: Float[Array, " accounts"]


class Sale(NamedTuple):
    steps: Int[Array, ""]  # of the term
    delays: Int[Array, " delays"]
    slippage: Float[Array, ""]
    asset_delays: Int[Array, " n"] | None = None  # for the assets that take longer to sell


class RatePaths(NamedTuple):
    benchmark: Float[Array, "policies rows"]  # for each row, with the policy's floor
    benchmark_before: Float[Array, "policies rows"]  # summed over the earlier rows
    funding_before: Float[Array, " rows"]


@_broadcasting()
def most_owed(
    loans: BookLoans, most_benchmark: Float[Array, " starts"], steps: Int[Array, "*#starts"]
) -> Float[Array, "starts accounts"]:
    """The most that each account can owe under any policy, on any of the first `steps`."""
    fixed, spread = (
        steps[..., None] * loans.rate.max(axis=1, where=which, initial=0)
        for which in (~loans.floats, loans.floats)
    )
    floating = jnp.where(loans.floats.any(axis=1), spread + most_benchmark[:, None], 0)
    return jnp.maximum(loans.debt, loans.debt * (1 + jnp.maximum(fixed, floating)))


@jax.jit
@_broadcasting()
def suspects(
    loans: BookLoans,
    lows: Float[Array, "starts n"],
    highs: Float[Array, "starts n"] | None,
    most_benchmark: Float[Array, " starts"],
    steps: Int[Array, ""],
) -> Bool[Array, "starts accounts"]:
    """Marks where a call cannot be ruled out under some policy.

    With no shorts, `highs` may be None.
    """
    least = lows @ jnp.maximum(loans.pledged, 0).T
    if highs is not None:
        least += highs @ jnp.minimum(loans.pledged, 0).T
    return least < most_owed(loans, most_benchmark, steps)


@jax.jit
@_broadcasting()
def staying(
    loans: BookLoans, benchmarks: Float[Array, "policies levels"], attrition: Attrition
) -> Float[Array, "policies levels accounts"]:
    """The probability that each account stays, at each level of the policies' benchmarks."""
    rates = loans.rate.T[:, None] + jnp.where(loans.floats.T[:, None], benchmarks[..., None], 0)
    return attrition.staying(rates, loans.mean, loans.volatility)


@_broadcasting()
def first_call(
    loans: BookLoans,
    paths: RatePaths,
    worth: Float[Array, "rows pairs"],
    first_row: Int[Array, ""],
    start: Int[Array, " #pairs"],
) -> Float[Array, "policies pairs"]:
    """The first step at which the pledged `worth` is under the debt and its interest, or infinity.

    `worth` runs from `first_row`, and the loans from `start`. The rows are taken from the last, a
    block at a time. XLA makes one vectorised loop of a block, which on a CPU is three times as fast
    as its reduction over all rows.
    """
    rate, floats = loans.rate.T, loans.floats.T.astype(worth.dtype)
    offset, barrier = (
        (start - first_row).astype(worth.dtype),
        lowered(loans.debt, loans.pledged.shape[1]),
    )
    opening = paths.benchmark_before[:, start]
    benchmark_before = jax.lax.dynamic_slice_in_dim(
        paths.benchmark_before, first_row, len(worth), 1
    ).T
    # What is owed is linear in the row and the benchmark. Counted from the tile's first row, its
    # terms are small, so that their rounding stays within that which the barrier allows for.
    fixed = barrier * (1 - rate * offset - floats * (opening - benchmark_before[0, :, None]))
    by_row, by_benchmark = barrier * rate, barrier * floats

    def block(first: Array, rows: tuple[Array, ...]) -> tuple[Array, None]:
        for i in reversed(range(BLOCK)):
            value, so_far, row = (x[i] for x in rows)
            owed = fixed + by_row * row + by_benchmark * so_far[:, None]
            first = jnp.where((value < owed) & (row >= offset), row, first)
        return first, None

    rows = worth, benchmark_before - benchmark_before[0], jnp.arange(len(worth), dtype=worth.dtype)
    blocks = tuple(x.reshape(-1, BLOCK, *x.shape[1:]) for x in rows)
    return jax.lax.scan(block, jnp.full_like(rate, jnp.inf), blocks, reverse=True)[0] - offset


@_broadcasting()
def settled(
    loans: BookLoans,
    paths: RatePaths,
    attrition: Attrition | None,
    sale: Sale,
    sale_values: Float[Array, "rows n"],
    start: Int[Array, " #pairs"],
    first: Int[Array, "policies pairs"],
) -> Float[Array, "figures policies delays pairs"]:
    """The `FIGURES` of loans that are called at the step `first`; 0 if that is beyond the term.

    The holdings are in units of `sale_values`.
    """
    rate, floats, steps = loans.rate.T, loans.floats.T.astype(loans.rate.dtype), sale.steps
    opening, fetched = paths.benchmark_before[:, start], proceeds(loans.holdings, sale.slippage)

    def interest(step: Array) -> Array:
        """The interest on a unit of debt. The arrays are policies by delays by pairs."""
        so_far = jax.vmap(lambda x, at: x[at])(paths.benchmark_before, start + step)
        return rate[:, None] * step + floats[:, None] * (so_far - opening[:, None])

    def last_step(delay: Array) -> Array:
        return Margin(None, delay, None).last_step(first[:, None], steps)

    last = last_step(sale.delays[:, None])
    if sale.asset_delays is None:
        prices = sale_values[start + last]
    else:  # interest runs until the slowest position is sold
        rows = jnp.maximum(last[..., None], first[:, None, :, None] + sale.asset_delays)
        prices = sale_values[start[:, None] + rows, jnp.arange(sale_values.shape[1])]
        slowest = jnp.where(loans.holdings != 0, sale.asset_delays, 0).max(axis=1)
        last = jnp.maximum(last, last_step(slowest))
    due, lent = interest(last), jnp.maximum(loans.debt, 0)
    loss = jnp.maximum(loans.debt * (1 + due) - (fetched * prices).sum(axis=-1), 0)
    earned = lent * (due - interest(jnp.full_like(last[:, :1], steps)))
    paid = lent * (paths.funding_before[start + last] - paths.funding_before[start + steps])
    stays = jnp.ones_like(rate)
    if attrition is not None:
        rates = rate + floats * paths.benchmark[:, start]
        stays = attrition.staying(rates, loans.mean, loans.volatility)
    parts = 1, lent, loss > 0, loss, earned, paid, jnp.where(last < steps, -earned, 0)
    weighted = [jnp.broadcast_to(stays[:, None] * x, loss.shape) for x in parts]
    return jnp.where(first[:, None] <= steps, jnp.stack([*weighted, earned - paid - loss]), 0)


@partial(jax.jit, static_argnames="width")
def sales(
    loans: BookLoans,
    paths: RatePaths,
    attrition: Attrition | None,
    sale: Sale,
    values: Float[Array, "rows n"],
    sale_values: Float[Array, "rows n"],
    accounts: Int[Array, "tiles pairs"],
    starts: Int[Array, "tiles pairs"],
    used: Int[Array, ""],
    width: int,
) -> tuple[Int[Array, "tiles pairs policies"], Float[Array, "tiles pairs figures policies delays"]]:
    """The step of the call, and the `FIGURES`, for each pair of account and start.

    Only the first `used` tiles are filled. A tile's earliest start is its first, `width` is at
    least `steps + NEAR`, and `values` has that many rows from every start. Calls use `values`, and
    sales use `sale_values`. With no call, the step is beyond `steps` and the figures are 0.
    """
    policies = len(paths.benchmark)

    def tile(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        own, start = jax.tree.map(lambda x: x[accounts[i]], loans), starts[i]
        own = own._replace(
            holdings=own.holdings / values[start], pledged=own.pledged / values[start]
        )
        worth = jax.lax.dynamic_slice_in_dim(values, start[0], width) @ own.pledged.T
        first = first_call(own, paths, worth, start[0], start)
        first = jnp.minimum(first, sale.steps + 1).astype(start.dtype)
        figures = settled(own, paths, attrition, sale, sale_values, start, first)
        return found[0].at[i].set(first.T), found[1].at[i].set(jnp.moveaxis(figures, -1, 0))

    firsts = jnp.zeros((*starts.shape, policies), starts.dtype)
    figures = jnp.zeros((*starts.shape, len(FIGURES), policies, len(sale.delays)), values.dtype)
    return jax.lax.fori_loop(0, used, tile, (firsts, figures))
