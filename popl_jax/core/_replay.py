"""Accounts held through windows of a history, under the margin rule and several rate policies.

With P the assets' values, an account bought at row s is worth Σ h·P[s + t]/P[s] after t rows. No
asset is ever worse for it than at its own worst point in the window, so one product bounds every
account from below, and only the few that fail need their path. Those whose windows begin close
together read the same rows of P, and their paths are one product too, which all policies share.

Interest is simple. With B the running sum of the benchmark, a unit of debt has cost
rate·t + B[s + t] − B[s] after t rows if it floats, and rate·t if it does not.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._attrition import Attrition
from ._margin import Margin, lowered

NEAR = 32  # rows: the starts in one tile differ by less
# What `sales` gives. Interest, funding and profit are changes from holding the loan to its term.
FIGURES = (
    *("calls", "liquidated", "defaults", "loss", "interest", "funding_cost", "lost_interest"),
    "profit_if_all_stay",
)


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
def staying(
    loans: BookLoans, benchmarks: Float[Array, "policies levels"], attrition: Attrition
) -> Float[Array, "policies levels accounts"]:
    """The probability that each account stays, at each level of the policies' benchmarks."""
    rates = loans.rate.T[:, None] + jnp.where(loans.floats.T[:, None], benchmarks[..., None], 0)
    return attrition.staying(rates, loans.mean, loans.volatility)


@partial(jax.jit, static_argnames="width")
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
        rate, floats, opening = own.rate.T, own.floats.T, paths.benchmark_before[:, start]

        # The arrays are policies by rows, or by delays, by pairs.
        def interest(benchmark_before: Array, time: Array) -> Array:
            benchmark = jnp.where(floats[:, None], benchmark_before - opening[:, None], 0)
            return rate[:, None] * time + benchmark

        def interest_to(step: Array) -> Array:
            return interest(
                jax.vmap(lambda x, at: x[at])(paths.benchmark_before, start + step), step
            )

        worth = jax.lax.dynamic_slice_in_dim(values, start[0], width) @ margin.pledged(units).T
        time = jnp.arange(width, dtype=start.dtype)[:, None] - (start - start[0])
        so_far = jax.lax.dynamic_slice_in_dim(paths.benchmark_before, start[0], width, axis=1)
        under = worth < lowered(own.debt, n) * (1 + interest(so_far[..., None], time))
        first = jnp.where(under & (time >= 0), time, steps + 1).min(axis=1)

        last = margin._replace(delay=delays[:, None]).last_step(first[:, None], steps)
        sold = (margin.proceeds(units) * sale_values[start + last]).sum(axis=-1)
        due, lent = interest_to(last), jnp.maximum(own.debt, 0)
        loss = jnp.maximum(own.debt * (1 + due) - sold, 0)
        earned = lent * (due - interest_to(jnp.full_like(last, steps)))
        paid = lent * (paths.funding_before[start + last] - paths.funding_before[start + steps])
        stays = jnp.ones_like(rate)
        if attrition is not None:
            rates = rate + jnp.where(floats, paths.benchmark[:, start], 0)
            stays = attrition.staying(rates, own.mean, own.volatility)
        parts = 1, lent, loss > 0, loss, earned, paid, jnp.where(last < steps, -earned, 0)
        weighted = [jnp.broadcast_to(stays[:, None] * x, loss.shape) for x in parts]
        figures = jnp.stack([*weighted, earned - paid - loss])
        figures = jnp.where(first[:, None] <= steps, figures, 0)
        return found[0].at[i].set(first.T), found[1].at[i].set(jnp.moveaxis(figures, -1, 0))

    firsts = jnp.zeros((*starts.shape, policies), starts.dtype)
    figures = jnp.zeros((*starts.shape, len(FIGURES), policies, len(delays)), values.dtype)
    return jax.lax.fori_loop(0, used, tile, (firsts, figures))
