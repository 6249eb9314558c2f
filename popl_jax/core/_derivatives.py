"""Derivatives of the optimum. No iteration is ever differentiated.

γ follows the envelope theorem: hold the weights still, and price each binding limit at its
multiplier. The weights follow the implicit function theorem on the optimality conditions with the
binding constraints held. For each asset strictly between its bounds these read

    σ(x)·μᵢ − k·(Cx)ᵢ = ν,

which is ∇γ = price, multiplied through by σ so that it still holds at σ = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._held import Held, mix_of, nearness
from ._implicit import Unknowns, change_of_root
from ._problem import (
    Flag,
    Mask,
    Matrix,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    volatility,
)
from ._solvers import Outcome


class Inputs(NamedTuple):
    mean: Vector
    cov: Matrix
    k: Scalar
    region: Region
    rules: Rules | None = None


class _Binding(NamedTuple):
    free: Mask
    capped: Mask
    total_is_held: Flag
    whole_loan: Flag
    price: Scalar
    limit_price: Scalar
    cap_prices: Vector


def _binding(inputs: Inputs, solution: Solution, kink_slope: Vector | Scalar) -> _Binding:
    """Which bounds and limits hold at the optimum, and their multipliers."""
    region, weights, loan = inputs.region, solution.weights, solution.loan
    near = nearness(weights.dtype) * (1 + region.limit)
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
    free = (weights > near) & ~capped
    # Where caps fill the budget, the asset that sets the price of money makes up any change.
    marginal = jnp.arange(weights.size) == jnp.argmax(slope == price)
    marginal &= (slope == price) & ~jnp.any(free)
    return _Binding(
        free=free | marginal,
        capped=capped & ~marginal,
        total_is_held=at_limit | (jnp.abs(loan) <= near),
        whole_loan=whole_loan,
        price=price,
        limit_price=jnp.where(whole_loan, jnp.maximum(next_unit - region.rate, 0), 0),
        cap_prices=jnp.where(capped, jnp.maximum(slope - price, 0), 0),
    )


def _conditions(unknowns: Unknowns, inputs: Inputs, facts: tuple[_Binding, Scalar]) -> Unknowns:
    """The optimality conditions with the binding constraints held; 0 at the optimum."""
    binding, scale = facts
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


def _weights_tangent(
    inputs: Inputs, tangents: Inputs, solution: Solution, binding: _Binding
) -> Vector:
    scale = jax.lax.stop_gradient(Moments.of(inputs.mean, inputs.cov).scale)
    root = jnp.append(solution.weights, solution.volatility * binding.price / scale**2)
    live = jnp.append(binding.free, True)
    return change_of_root(_conditions, root, inputs, tangents, (binding, scale), live)[:-1]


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


def _ruled_conditions(unknowns: Unknowns, inputs: Inputs, facts: tuple[Held, Scalar]) -> Unknowns:
    """The optimality conditions under constraints.

    ν becomes the sum of the multipliers of an asset's rows, and binding rows are held fixed.
    """
    assert inputs.rules is not None
    (held, scale), n, (lower, upper, rows, least, most) = facts, inputs.mean.size, inputs.rules[:5]
    (at_lower, at_least), (at_upper, at_most) = (jnp.split(side, [n]) for side in held)
    mix, prices, rows = unknowns[:n], unknowns[n:], jax.lax.stop_gradient(rows)
    risk = volatility(Moments.of(inputs.mean, inputs.cov), mix)
    slope = (risk * inputs.mean - inputs.k * (inputs.cov @ mix)) / scale**2 - prices @ rows
    of_assets = jnp.where(at_lower | at_upper, mix - jnp.where(at_upper, upper, lower), slope)
    slack = rows @ mix - jnp.where(at_most, most, least)
    return jnp.concatenate([of_assets, jnp.where(at_least | at_most, slack, prices)])


def _mix_tangent(inputs: Inputs, tangents: Inputs, mix: Vector, held: Held) -> Vector:
    """The change in the mix under rules, by the implicit function theorem."""
    scale = jax.lax.stop_gradient(Moments.of(inputs.mean, inputs.cov).scale)
    live = (held.low | held.high) == (jnp.arange(held.low.size) >= mix.size)
    # The conditions are linear in the prices, so their values do not matter.
    root = jnp.pad(mix, (0, live.size - mix.size))
    return change_of_root(_ruled_conditions, root, inputs, tangents, (held, scale), live)[
        : mix.size
    ]


def ruled_tangent(
    inputs: Inputs, tangents: Inputs, outcome: Outcome, held: Held
) -> dict[str, Scalar | Vector]:
    """The `tangent` under constraints.

    The loan moves with the limit alone, and the mix does not.
    """
    loan, borrows = outcome.solution.loan, outcome.slope > inputs.region.rate
    mix = mix_of(outcome.solution)

    def fields(inputs: Inputs, mix: Vector, loan: Scalar) -> dict[str, Scalar | Vector]:
        weights = (1 + loan) * mix
        rate = jnp.where(borrows, inputs.region.rate, inputs.region.bank_rate(loan))
        mean = inputs.mean @ weights - rate * loan
        risk = volatility(Moments.of(inputs.mean, inputs.cov), weights)
        moments = {"expected_return": mean, "volatility": risk}
        return {"gamma": mean - inputs.k * risk, "weights": weights, "loan": loan, **moments}

    changes = (
        tangents,
        _mix_tangent(inputs, tangents, mix, held),
        jnp.where(borrows, tangents.region.limit, 0),
    )
    return jax.jvp(fields, (inputs, mix, loan), changes)[1]
