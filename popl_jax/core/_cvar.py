"""`core.solve_cvar`: one point on scenarios, as a pure JAX function."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from popl_jax._util import InputError

from ._arguments import as_floats, one_number, rules_with_fee
from ._control import in_turn_on_cpu, only_where, standard_promotion, with_no_slope
from ._general import solve_point, tail_of
from ._problem import (
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    default_tolerance,
    safe_sqrt,
)
from ._sharding import on_own_device, varying_like
from ._solvers import Mix, solve_with, with_loan
from ._tail import Sizes, Tail, TailMix, best_tail, first_sizes, unsolved

PerScenario = Float[Array, " scenarios"]


def _moments(returns: Float[Array, "n scenarios"], chances: PerScenario) -> Moments:
    mean = returns @ chances
    weighted = (returns - mean[:, None]) * jnp.sqrt(chances)[None]
    return Moments.of(mean, weighted @ weighted.T / jnp.maximum(1 - chances @ chances, 1e-12))


@in_turn_on_cpu
def _working(problem: Tail, start: Vector) -> TailMix:
    return best_tail(problem, first_sizes(problem.returns.shape, 32), unsolved(problem, start))


def _whole(known: TailMix, problem: Tail) -> TailMix:
    with jax.default_matmul_precision("highest"):
        return in_turn_on_cpu(lambda *x: best_tail(x[0], Sizes(*x[0].returns.shape), x[1]))(
            problem, known
        )


@jax.jit
def _first_try(
    returns: Float[Array, "n scenarios"],
    chances: PerScenario,
    alpha: Scalar,
    tol: Scalar,
    given: Rules | None,
) -> tuple[Tail, TailMix, Array]:
    """The problem; its mix on a small working set; and whether that is uncertified."""
    with jax.default_matmul_precision("highest"):
        market, zero, ones = _moments(returns, chances), 0 * alpha, jnp.ones_like(returns[:, 0])
        rules = Rules(0 * ones, ones, ones[None], ones[:1], ones[:1]) if given is None else given
        k = norm.pdf(norm.ppf(alpha)) / alpha
        normal = solve_with("frontier", market, k, Region(zero, zero, None, None), tol, given)
        valid = (alpha > 0) & (alpha < 0.5) & jnp.all(chances >= 0) & (normal.slope != -jnp.inf)
        valid &= (jnp.abs(jnp.sum(chances) - 1) < 1e-3) & jnp.all(jnp.isfinite(market.mean))
        # With no gap allowed or barred, an invalid lane takes no round.
        allowed = jnp.where(valid & jnp.all(jnp.isfinite(rules.lower)), tol * market.scale, jnp.nan)
        problem = Tail(
            returns, chances / jnp.sum(chances) / alpha, 0 * ones, rules, market.scale, allowed
        )
        found = _working(problem, jnp.nan_to_num(normal.solution.weights, nan=1 / ones.size))
    return problem, found, found.gap > allowed


@jax.jit
def _general(
    returns: Float[Array, "n scenarios"],
    chances: PerScenario,
    alpha: Scalar,
    region: Region,
    rules: Rules,
    tol: Scalar,
) -> Solution:
    valid = (alpha > 0) & (alpha < 0.5) & jnp.all(chances >= 0) & region.is_valid()
    valid &= jnp.abs(jnp.sum(chances) - 1) < 1e-3
    with jax.default_matmul_precision("highest"):
        market = _moments(returns, chances := chances / jnp.sum(chances))
    found = solve_point(
        market, tail_of(returns.T - market.mean[None], chances, alpha), region, rules, tol
    )
    lost = jnp.where(valid & ~jnp.isnan(found.gamma), 1, jnp.nan).astype(alpha.dtype)
    return Solution(*(field * lost for field in found[:-1]), found.converged & valid)  # type: ignore[call-arg]


def _solved(*arguments: Any) -> tuple[Tail, TailMix]:
    problem, mix, failed = _first_try(*arguments)
    return problem, only_where(failed, _whole, mix, problem)


@standard_promotion
def solve_cvar(
    returns: ArrayLike,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    probabilities: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    deposit_rate: ArrayLike | None = None,
    constraints: Any = None,
    short_fee: ArrayLike | None = None,
) -> Solution:
    """As `solve`, with γ the mean of the worst α of `returns`, which are scenarios by assets.

    γ is differentiable in every argument, by the envelope theorem. The weights, the mean and the
    volatility are differentiable in `rate`, `limit` and `deposit_rate`. In the other arguments
    their derivative is NaN.

    Examples:
        >>> returns = np.array([[0.3, -0.1], [-0.1, 0.3], [0.1, 0.1], [0.2, 0.0]])
        >>> print(pj.core.solve_cvar(returns, alpha=0.25).weights.round(2))
        [0.5 0.5]
    """
    dtype = (returns := as_floats(returns)[0]).dtype
    if returns.ndim != 2 or not returns.size:
        raise InputError(f"returns has shape {returns.shape}; it must be scenarios by assets.")
    table, count = returns.astype(dtype).T, len(returns)
    chances = jnp.full(count, 1 / count, dtype)
    chances = chances if probabilities is None else jnp.asarray(probabilities, dtype)
    scalar = partial(one_number, dtype)
    alpha, rate, limit = scalar("alpha", alpha), scalar("rate", rate), scalar("limit", limit)
    tol = scalar("tol", default_tolerance(dtype) if tol is None else tol)
    region = Region(
        rate, limit, None, None if deposit_rate is None else scalar("deposit_rate", deposit_rate)
    )
    if chances.shape != (count,):
        raise InputError(
            f"probabilities has shape {chances.shape}; give {count}, one for each scenario."
        )
    rules, is_general = rules_with_fee(constraints, short_fee, table[:, 0])
    given = table, chances, alpha, region, rules, tol
    table, chances, alpha, region, rules, tol = varying_like(given, given)
    if is_general:
        return _general(table, chances, alpha, region, rules, tol)
    problem, mix = on_own_device(
        _solved, *jax.lax.stop_gradient((table, chances, alpha, tol, rules))
    )

    with jax.default_matmul_precision("highest"):
        outcomes = mix.weights @ table
        # The Lagrangian, with both solutions held still.
        still, caps = jax.lax.stop_gradient(outcomes), chances / jnp.sum(chances) / alpha
        moving = mix.tail @ outcomes + caps @ jnp.minimum(still - mix.level, 0)
        if rules is not None:
            moving += rules.linear_maximum(problem.returns @ mix.tail, mix.prices)
        mean = chances @ still
        variance = chances @ (still - mean) ** 2 / jnp.maximum(1 - chances @ chances, 1e-12)
    ceiling = mix.gamma + (moving - jax.lax.stop_gradient(moving))
    # The mix depends on these, and not on the terms of the loan.
    inputs = sum(map(jnp.sum, jax.tree.leaves((table, alpha, chances, rules))))
    of_mix = jax.lax.stop_gradient((mean, safe_sqrt(variance), mix.weights))
    mean, volatility, weights = (with_no_slope(x, inputs) for x in of_mix)
    found = with_loan(Mix(ceiling, mean, volatility, mix.gap, weights), region, tol, problem.scale)
    found = found._replace(gap=jax.lax.stop_gradient(found.gap))
    valid = jnp.isfinite(mix.gamma) & region.is_valid()
    marked = jax.tree.map(lambda field: jnp.where(valid, field, jnp.nan), found)
    return marked._replace(converged=valid & found.converged)
