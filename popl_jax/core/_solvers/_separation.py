"""The optimum without caps: one mix for each α, held in an amount set by L and M.

With x = s·w and w on the simplex, γ = s·γ₀(w) − interest(s − 1). So the best mix maximises γ₀
whatever the loan, and s is 1 + M if γ₀* > L, 0 if γ₀* is under a deposit rate, and otherwise 1.

That mix is the point of the frontier where σ = k·t. Along a segment σ² is linear in t², so it has
a closed form. A riskless end of the frontier takes its witness from the corner before it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from .._problem import (
    AnyArray,
    PerRow,
    Region,
    Scalar,
    Solution,
    Vector,
    allowed_gap,
    best_loan,
    rounding_allowance,
)
from ._frontier import Frontier, Spot, corner_volatility, first_reaching, share


class Mix(NamedTuple):
    """The optimum with no loan. Its `gamma` is the ceiling on the rate."""

    gamma: Scalar
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    weights: Vector


def _witness_at(spot: Spot, k: Scalar) -> tuple[Spot, Scalar]:
    """The witness u = w / norm, as its w and its norm. uᵀCu ≤ 1 whatever `spot` is."""
    spot = spot._replace(up=jnp.where(spot.volatility() > 0, spot.up, 1))
    return spot, jnp.maximum(spot.volatility(), k * spot.blend(spot.frontier.t))


def ceiling_bound(spot: Spot, k: Scalar) -> Scalar:
    """An upper bound on max(μ − k·Cu) over the assets, and so on γ₀*."""
    witness, norm = _witness_at(spot, k)
    return spot.frontier.best + k * witness.blend(spot.frontier.support) / norm


def optimal_spot(frontier: Frontier, k: Scalar) -> Spot:
    """The point of the frontier where σ = k·t."""
    risk, t = corner_volatility(frontier), frontier.t
    low = first_reaching(frontier, jnp.where((risk > 0) & (t > 0), risk / t, jnp.inf), k)
    t_low, t_high = t[low], t[low - 1]
    part = share(risk[low] ** 2 - (k * t_low) ** 2, risk[low - 1] ** 2 - (k * t_high) ** 2)
    t_best = jnp.sqrt(t_low**2 + part * (t_high - t_low) * (t_high + t_low))
    up = part * (t_high + t_low) / jnp.where(part > 0, t_best + t_low, 1)
    return Spot(frontier, low, jnp.clip(up, 0, 1))


def best_mix(frontier: Frontier, k: Scalar) -> Mix:
    """The mix that maximises γ with no loan, and its gap."""
    spot = optimal_spot(frontier, k)
    mean, risk = spot.mean(), spot.volatility()
    gamma = mean - k * risk
    gap = jnp.maximum(ceiling_bound(spot, k) - gamma, 0)
    gap += rounding_allowance(frontier.scale, k, risk, spot.blend(frontier.gross))
    return Mix(gamma, mean, risk, gap, spot.weights())


def lines_in_limit(
    mix: Mapping[str, AnyArray], rate: AnyArray, deposit_rate: AnyArray | None
) -> dict[str, tuple[AnyArray, AnyArray]]:
    """Each figure of the optimum as a line in M: its value at M = 0, and its slope.

    Whether to borrow does not depend on M. The arrays may be NumPy's, and broadcast.
    """
    ceiling = mix["gamma"]
    borrows = best_loan(ceiling, rate, 1.0, None)
    invested, saved = 1.0, 0.0
    if deposit_rate is not None:
        invested = 1 + best_loan(ceiling, rate, 0.0, deposit_rate)
        saved = (1 - invested) * deposit_rate
    # The true ceiling is at most `gap` higher; each unit of that adds the amount then invested.
    might_borrow = ceiling + mix["gap"] > rate
    returns = {
        name: (invested * mix[name] + saved, borrows * (mix[name] - rate))
        for name in ("gamma", "expected_return")
    }
    return returns | {
        "loan": (invested - 1, borrows),
        "volatility": (invested * mix["volatility"], borrows * mix["volatility"]),
        "gap": (mix["gap"], might_borrow * mix["gap"]),
    }


def with_loan(mix: Mix, region: Region, tol: Scalar, scale: Scalar) -> Solution:
    """The optimum that holds this mix, in the amount that the loan's terms call for."""
    lines = lines_in_limit(mix._asdict(), region.rate, region.deposit_rate)
    found = {name: start + slope * region.limit for name, (start, slope) in lines.items()}
    converged = found["gap"] <= allowed_gap(tol, scale, region.limit)
    return Solution(weights=(1 + found["loan"]) * mix.weights, converged=converged, **found)


def row_prices(frontier: Frontier, k: Scalar) -> PerRow:
    """The multipliers: what the optimum would gain for each unit of slack in each constraint."""
    assert frontier.prices is not None
    witness, norm = _witness_at(optimal_spot(frontier, k), k)
    return (k * witness.blend(frontier.prices) / norm).at[0].add(frontier.best)
