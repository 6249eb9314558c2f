"""Derivatives of the optimum. No iteration is ever differentiated.

γ follows the envelope theorem: hold the weights still, and price each binding limit at its
multiplier. The weights follow the implicit function theorem on the optimality conditions with the
binding constraints held. For each asset strictly between its bounds these read

    σ(x)·μᵢ − k·(Cx)ᵢ = ν,

which is ∇γ = price, multiplied through by σ so that it still holds at σ = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._problem import (
    Flag,
    Mask,
    Matrix,
    Moments,
    Region,
    Scalar,
    Solution,
    Vector,
    volatility,
)
from ._solvers import Outcome

Unknowns = Float[Array, " n+1"]


class Inputs(NamedTuple):
    mean: Vector
    cov: Matrix
    k: Scalar
    region: Region


class _Binding(NamedTuple):
    free: Mask
    capped: Mask
    total_is_held: Flag
    whole_loan: Flag
    price: Scalar
    limit_price: Scalar
    cap_prices: Vector


def _binding(inputs: Inputs, solution: Solution, kink_slope: Vector | Scalar) -> _Binding:
    region, weights, loan = inputs.region, solution.weights, solution.loan
    near = 4 * jnp.finfo(weights.dtype).eps ** 0.5 * (1 + region.limit)
    if jnp.finfo(weights.dtype).bits < 64:
        near /= 100  # the same rule would swallow real holdings
    market = Moments.of(inputs.mean, inputs.cov)
    smooth = jax.grad(volatility, argnums=1)(market, weights)
    slope = jnp.where(solution.volatility > 0, inputs.mean - inputs.k * smooth, kink_slope)
    capped = jnp.zeros(weights.shape, bool) if region.cap is None else weights >= region.cap - near
    next_unit = jnp.max(jnp.where(capped, -jnp.inf, slope))
    at_limit = loan >= region.limit - near
    deposit_rate = -jnp.inf if region.deposit_rate is None else region.deposit_rate
    price = jnp.clip(
        jnp.where(jnp.all(capped), jnp.min(slope), next_unit),
        jnp.where(loan > near, region.rate, deposit_rate),
        jnp.where(at_limit, jnp.inf, jnp.where(loan >= -near, region.rate, deposit_rate)),
    )
    whole_loan = at_limit & ((next_unit > region.rate) | (loan > near))
    return _Binding(
        free=(weights > near) & ~capped,
        capped=capped,
        total_is_held=at_limit | (jnp.abs(loan) <= near),
        whole_loan=whole_loan,
        price=price,
        limit_price=jnp.where(whole_loan, jnp.maximum(next_unit - region.rate, 0), 0),
        cap_prices=jnp.where(capped, jnp.maximum(slope - price, 0), 0),
    )


def _conditions(unknowns: Unknowns, inputs: Inputs, binding: _Binding, scale: Scalar) -> Unknowns:
    weights, multiplier, region = unknowns[:-1], unknowns[-1], inputs.region
    risk = volatility(Moments.of(inputs.mean, inputs.cov), weights)
    stationarity = (risk * inputs.mean - inputs.k * (inputs.cov @ weights)) / scale**2 - multiplier
    bound = 0 if region.cap is None else jnp.where(binding.capped, region.cap, 0)
    loan = jnp.sum(weights) - 1
    budget = jnp.where(
        binding.total_is_held,
        loan - jnp.where(binding.whole_loan, region.limit, 0),
        multiplier - risk * region.bank_rate(loan) / scale**2,
    )
    budget = jnp.where(jnp.any(binding.free), budget, multiplier)
    return jnp.append(jnp.where(binding.free, stationarity, weights - bound), budget)


def _least_norm_solve(apply: Callable[[Unknowns], Unknowns], target: Unknowns) -> Unknowns:
    """Where the optimum is not unique, as with duplicate assets, take the least change."""

    def solve(apply: Callable[[Unknowns], Unknowns], target: Unknowns) -> Unknowns:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(target.size, dtype=target.dtype))
        return jnp.linalg.pinv(matrix, rtol=32 * jnp.finfo(target.dtype).eps) @ target

    # As one linear operation, it is skipped whole where only γ is differentiated.
    return jax.lax.custom_linear_solve(apply, target, solve, solve)


def _weights_tangent(
    inputs: Inputs, tangents: Inputs, solution: Solution, binding: _Binding
) -> Vector:
    scale = jax.lax.stop_gradient(Moments.of(inputs.mean, inputs.cov).scale)
    root = jnp.append(solution.weights, solution.volatility * binding.price / scale**2)
    conditions = partial(_conditions, binding=binding, scale=scale)
    drift = jax.jvp(partial(conditions, root), (inputs,), (tangents,))[1]
    response = jax.linearize(lambda unknowns: conditions(unknowns, inputs), root)[1]
    return _least_norm_solve(response, -drift)[:-1]


def tangent(inputs: Inputs, tangents: Inputs, outcome: Outcome) -> dict[str, Scalar | Vector]:
    """The change in each smooth field of the solution."""
    solution = outcome.solution
    binding = _binding(inputs, *outcome)

    def moments(inputs: Inputs, weights: Vector, loan: Scalar) -> tuple[Scalar, Scalar]:
        mean = inputs.mean @ weights - inputs.region.interest(loan)
        return mean, volatility(Moments.of(inputs.mean, inputs.cov), weights)

    def gamma_in_place(inputs: Inputs) -> Scalar:
        mean, risk = moments(inputs, solution.weights, solution.loan)
        return mean - inputs.k * risk

    d_gamma = jax.jvp(gamma_in_place, (inputs,), (tangents,))[1]
    d_gamma += binding.limit_price * tangents.region.limit
    if tangents.region.cap is not None:
        d_gamma += binding.cap_prices @ tangents.region.cap

    d_weights = _weights_tangent(inputs, tangents, solution, binding)
    d_loan = jnp.sum(d_weights)
    d_mean, d_risk = jax.jvp(
        moments, (inputs, solution.weights, solution.loan), (tangents, d_weights, d_loan)
    )[1]
    return {
        "gamma": d_gamma,
        "weights": d_weights,
        "loan": d_loan,
        "expected_return": d_mean,
        "volatility": d_risk,
    }
