"""`core.solve_plan`: a plan over several periods, as a pure JAX function."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from popl_jax._util import InputError

from ._arguments import as_floats, for_each_asset, one_number, risk_multiple, rules_with_fee
from ._control import in_turn_on_cpu, standard_promotion, with_no_slope
from ._general import Program, Root, for_periods, optimum, root_of, trading_costs
from ._planning import Path, Planner, PlanTerms, SolvedPlan, back_difference, prepare_periods
from ._problem import Flag, Region, Scalar, allowed_gap, default_tolerance, is_covariance, safe_sqrt
from ._sharding import on_own_device, varying_like

Holdings = Float[Array, "periods n"]
Covariances = Float[Array, "periods n n"]


class PlanSolution(NamedTuple):
    """One certified plan. `weights`, `trades`, `loan` and `cost` have a row for each period."""

    gamma: Scalar
    weights: Holdings
    trades: Holdings
    loan: Float[Array, " periods"]
    cost: Float[Array, " periods"]
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    converged: Flag


@in_turn_on_cpu
def _planned(
    mean: Holdings, cov: Covariances, terms: PlanTerms, scale: Scalar, tol: Scalar
) -> SolvedPlan:
    return Planner.of(prepare_periods(mean, cov, scale), terms, tol).solve()


def _long_only(
    mean: Holdings, cov: Covariances, terms: PlanTerms, scale: Scalar, tol: Scalar
) -> Path:
    """γ moves as the Lagrangian does, with the holdings and the multipliers held still."""
    still = jax.lax.stop_gradient((mean, cov, terms, scale, tol))
    path, proof, _ = on_own_device(_planned, *still)
    x, price, toll = path.weights, still[3] * proof.price, still[3] * proof.toll
    moving = jnp.sum(mean * x - terms.cost * jnp.abs(path.trades)) - terms.rate @ path.loan
    moving -= terms.k * safe_sqrt(jnp.einsum("tn,tnm,tm->", x, cov, x))
    moving += toll[0] @ terms.start + terms.limit * jnp.sum(jnp.maximum(price - still[2].rate, 0))
    if terms.cap is not None:
        slope = still[0] - still[3] * still[2].k * proof.exposure - back_difference(toll)
        moving += jnp.sum(jnp.maximum(slope - price[:, None], 0) @ terms.cap)
    inputs = sum(map(jnp.sum, jax.tree.leaves((mean, cov, terms))))
    others = (with_no_slope(field, inputs) for field in path[1:-2])
    return Path._make([path.gamma + (moving - jax.lax.stop_gradient(moving)), *others, *path[-2:]])


def _with_rules(
    mean: Holdings, cov: Covariances, terms: PlanTerms, scale: Scalar, tol: Scalar
) -> Path:
    assert terms.rules is not None
    rules, root = for_periods(terms.rules, len(mean)), Root(jax.vmap(root_of)(cov))
    region, costs = (
        Region(terms.rate, terms.limit, terms.cap),
        trading_costs(terms.cost, terms.start),
    )
    program = Program(mean, root, rules, terms.k, region, costs)
    found = optimum(program, scale, allowed_gap(tol, scale, terms.limit))
    cost = jnp.sum(terms.cost * jnp.abs(trades := terms.trades(found.weights)), axis=1)
    earned = found.expected_return - jnp.sum(cost)
    return Path(found.value, found.weights, trades, found.loan, cost, earned, *found[4:])


@jax.jit
def _solved(mean: Holdings, cov: Covariances, terms: PlanTerms, tol: Scalar) -> PlanSolution:
    with jax.default_matmul_precision("highest"):
        valid = jnp.all(jax.vmap(is_covariance)(jax.lax.stop_gradient(cov)))
        valid &= jnp.all(jax.vmap(lambda rate: terms.region(rate).is_valid())(terms.rate))
        valid &= (terms.k > 0) & jnp.all(terms.cost >= 0)
        valid &= terms.rules is not None or jnp.all(terms.start >= 0)
        cov = jnp.where(valid, cov + cov.swapaxes(1, 2), 0) / 2
        sigma = safe_sqrt(jnp.sum(jnp.diagonal(cov, axis1=1, axis2=2), axis=0))
        scale = jnp.max(jnp.maximum(jnp.sum(jnp.abs(mean), axis=0), sigma))
        solve = _long_only if terms.rules is None else _with_rules
        path = solve(mean, cov, terms, jnp.where(scale > 0, scale, 1), tol)
    lost = jnp.where(valid, 1, jnp.nan).astype(mean.dtype)
    return PlanSolution._make([*(field * lost for field in path[:-1]), path.converged & valid])


@standard_promotion
def solve_plan(
    mean: ArrayLike,
    cov: ArrayLike,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    holdings: ArrayLike | None = None,
    cost: ArrayLike = 0.0,
    max_weight: ArrayLike | None = None,
    constraints: Any = None,
    short_fee: ArrayLike | None = None,
    tol: ArrayLike | None = None,
) -> PlanSolution:
    """Solve one multi-period plan, as `popl_jax.plan` does.

    `mean` is periods by assets, and `cov` has a matrix for each period. `rate` is one number or one
    for each period, and `cost` one number or one for each asset. With no `holdings`, the first
    purchase is free. A `max_turnover` needs its own `previous`.

    γ is differentiable in every argument. With `constraints`, so are the other fields; without,
    their derivative is NaN.

    Examples:
        >>> market = pj.load("port0")
        >>> mean, cov = np.stack([market.mean] * 3), np.stack([market.cov] * 3)
        >>> pj.core.solve_plan(mean, cov, 0.2, holdings=np.eye(4)[3], cost=0.005).weights.shape
        (3, 4)
    """
    mean, cov = as_floats(mean, cov)
    if mean.ndim != 2 or not mean.size or cov.shape != (*mean.shape, mean.shape[1]):
        raise InputError(
            f"mean has shape {mean.shape} and cov {cov.shape}; they must be (periods, n) and "
            "(periods, n, n)."
        )
    scalar, first = partial(one_number, mean.dtype), mean[0]
    if (rates := jnp.asarray(rate, mean.dtype)).shape not in ((), (len(mean),)):
        raise InputError(f"rate has shape {rates.shape}; give one number or {len(mean)}.")
    costs = jnp.broadcast_to(for_each_asset("cost", cost, 0, first), mean.shape)
    limit, cap = scalar("limit", limit), for_each_asset("max_weight", max_weight, jnp.inf, first)
    terms = PlanTerms(
        risk_multiple(scalar("alpha", alpha)),
        jnp.broadcast_to(rates, len(mean)),
        limit,
        for_each_asset("holdings", holdings, 0, first),
        costs.at[0].set(0) if holdings is None else costs,
        None if max_weight is None else jnp.where(jnp.isinf(cap), 100 * (1 + limit), cap),
        rules_with_fee(constraints, short_fee, first)[0],
    )
    given = mean, cov, terms, scalar("tol", default_tolerance(mean.dtype) if tol is None else tol)
    return _solved(*varying_like(given, given))
