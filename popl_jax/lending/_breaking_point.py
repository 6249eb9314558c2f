"""The reverse stress test: the smallest shock that takes the ceiling under a posted rate.

    mean → mean + A·z,     σᵢ → σᵢ·exp((B·y)ᵢ),     size = √(‖z‖² + ‖y‖²)

with AAᵀ = C and BBᵀ = ρ∘ρ/2. These are the covariances of the sample mean and of the log sample
volatilities from one observation, so with T observations a shock is size·√T standard errors.

The search is an augmented Lagrangian, with optax's L-BFGS directions through `core.solve`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import core
from .._base import Floats, InputError, UncertifiedWarning, checks, covariance, warn
from .._running import Placement
from ..market import Market, require_market
from ..models import roy
from ..portfolio import solve

_PENALTY = 10.0  # the constraint is scaled to a slope near 1, so each round gains about a digit
_ROUNDS, _STEPS, _HALVINGS = 30, 200, 30
_STATIONARY = 1e-7  # the size is then right to about the square of this
_UNDERSHOOT = 1e-7  # of the scale: ten times the gap, so that "under the rate" is certified


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BreakingPoint:
    """`market` is the shocked one, and `ceiling` is from solving it afresh.

    `confirmed` means that the search converged and that this ceiling is certified to be at most
    `rate`. `size` is 0 if the base market is broken already, and infinite if no shock breaks it.
    """

    size: float
    mean_shift: np.ndarray
    volatility_factor: np.ndarray
    market: Market
    ceiling: float
    rate: float
    confirmed: bool

    def __repr__(self) -> str:
        if np.isinf(self.size):
            return f"BreakingPoint(none: a riskless portfolio pays more than {self.rate:g})"
        status = "confirmed" if self.confirmed else "NOT confirmed"
        found = f"size {self.size:.4g}: ceiling {self.ceiling:.6g} at rate {self.rate:g}"
        return f"BreakingPoint({found}; {status})"


class _Shocks(NamedTuple):
    """The market, and how a step of shape (2, n) moves its means and its log volatilities."""

    mean: Any
    cov: Any
    roots: Any

    def moves(self, step: Any) -> Any:
        return (self.roots @ step[..., None])[..., 0]


@jax.jit
@jax.value_and_grad
def _ceiling(step: jax.Array, shocks: _Shocks, alpha: float) -> jax.Array:
    shift, log_factor = shocks.moves(step)
    factor = jnp.exp(log_factor)
    return core.solve(shocks.mean + shift, shocks.cov * jnp.outer(factor, factor), alpha).gamma


@cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax  # here, since the rest of `lending` need not wait for it

    method = optax.scale_by_lbfgs()
    return method.init, jax.jit(method.update)


Function = Callable[[Floats], tuple[float, Floats]]


def _minimise(function: Function, point: Floats) -> Floats:
    # Backtracking here, not in optax, whose line search would compile the solver twice more.
    start, turn = _lbfgs()
    state = start(point)
    value, gradient = function(point)
    for _ in range(_STEPS):
        if np.linalg.norm(gradient) < _STATIONARY:
            break
        direction, state = turn(gradient, state, point)
        direction = np.asarray(direction)
        if not np.vdot(direction, gradient) > 0:
            direction, state = gradient, start(point)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = point - length * direction
            trial_value, trial_gradient = function(trial)
            if trial_value < value - 1e-4 * length * np.vdot(direction, gradient):
                break
        else:
            break
        point, value, gradient = trial, trial_value, trial_gradient
    return point


def _search(shocks: _Shocks, alpha: float, level: float, accuracy: float) -> tuple[Floats, bool]:
    """The shortest step at which the ceiling equals `level`, and whether it was found."""
    step = np.zeros((2, len(shocks.mean)))
    ceiling, slope = _ceiling(step, shocks, alpha)
    unit = float(np.linalg.norm(slope))

    def excess(step: Floats) -> tuple[float, Floats]:
        ceiling, slope = _ceiling(step, shocks, alpha)
        return (float(ceiling) - level) / unit, np.asarray(slope) / unit

    def lagrangian(step: Floats) -> tuple[float, Floats]:
        over, slope = excess(step)
        value = np.vdot(step, step) / 2 + multiplier * over + penalty * over**2 / 2
        return float(value), step + (multiplier + penalty * over) * slope

    multiplier, penalty, before = 0.0, _PENALTY, (float(ceiling) - level) / unit
    for _ in range(_ROUNDS):
        step = _minimise(lagrangian, step)
        over, _slope = excess(step)
        if abs(over) * unit < accuracy:
            return step, True
        multiplier += penalty * over
        penalty *= 4 if abs(over) > abs(before) / 8 else 1
        before = over
    return step, False


def _roots(market: Market, shock: str) -> Floats:
    unit = np.where(market.volatility > 0, market.volatility, 1)
    correlation = market.cov / np.outer(unit, unit)
    of_means, of_risks = covariance.root(market.cov), covariance.root(correlation**2 / 2)
    return np.stack([(shock != "volatility") * of_means, (shock != "mean") * of_risks])


def breaking_point(market: Market, alpha: float, rate: float, shock: str = "both") -> BreakingPoint:
    """The smallest shock after which a borrower with this α no longer gains at `rate`.

    `shock` is "both", "mean" or "volatility". For means alone the size is the Mahalanobis norm
    and the optimum is global; with volatilities it is a local one.
    """
    alpha = checks.scalar("alpha", checks.risk_levels(alpha))
    rate = checks.scalar("rate", checks.non_negative("rate", rate))
    if shock not in ("both", "mean", "volatility"):
        raise InputError(f"shock={shock!r} is unknown; choose 'both', 'mean' or 'volatility'.")
    shocks = _Shocks(require_market(market).mean, market.cov, _roots(market, shock))
    step, found, size = np.zeros((2, len(market))), True, 0.0
    margin = _UNDERSHOOT * market.scale
    if solve(market, alpha).gamma > rate:
        if roy(market, rate - margin).volatility > 0:
            placement = Placement.of(None, "float64")
            with placement.computing(placement.devices[0]):
                step, found = _search(shocks, alpha, rate - margin, margin / 2)
            size = float(np.linalg.norm(step))
        elif shock == "mean" or np.any(market.mean[market.volatility == 0] >= rate - margin):
            size = np.inf
        else:
            raise InputError(
                f"A perfect hedge pays at least the rate {rate:g}, and the ceiling has no slope in "
                "the volatilities there. Estimate with shrinkage, or use shock='mean'."
            )
    shift, log_factor = shocks.moves(step)
    factor = np.exp(log_factor)
    shocked = Market(market.mean + shift, market.cov * np.outer(factor, factor), market.names)
    again = solve(shocked, alpha)
    confirmed = bool(found and again.converged and again.gamma + again.gap * (size > 0) <= rate)
    if not confirmed and np.isfinite(size):
        warn(
            "The breaking point was not confirmed. Try shock='mean', or shrinkage.",
            UncertifiedWarning,
        )
    return BreakingPoint(
        size=size,
        mean_shift=shift,
        volatility_factor=factor,
        market=shocked,
        ceiling=float(again.gamma),
        rate=rate,
        confirmed=confirmed,
    )
