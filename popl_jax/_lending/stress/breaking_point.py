"""The reverse stress test: the smallest shock that takes the ceiling under a posted rate.

    mean → mean + A·z,     σᵢ → σᵢ·exp((B·y)ᵢ),     size = √(‖z‖² + ‖y‖²)

with AAᵀ = horizon·C and BBᵀ = ρ∘ρ/2. These are the covariances of the estimated mean and of the log
volatilities from one row of data, so with T rows a shock is size·√T standard errors.

The search is an augmented Lagrangian, minimised by L-BFGS. By the envelope theorem the ceiling's
slope is w in the means, and −k·wᵢ(Cw)ᵢ/σ in the log volatilities.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from popl_jax._engine import Problem, RunOptions, route_for
from popl_jax._market import covariance, unit_mistakes
from popl_jax._market.market import Market, data_of, market_of, period_of
from popl_jax._portfolio.models import roy
from popl_jax._portfolio.solve import solve
from popl_jax._results import display, quantities
from popl_jax._util import Floats, InputError, UncertifiedWarning, checks, serial_blas, warn
from popl_jax._util.argument_types import Rate, Shock, check_choice

_PENALTY = 10.0  # the constraint is scaled to a slope near 1, so each round gains about a digit
_ROUNDS, _STEPS = 30, 200
_STATIONARY = 1e-7  # the size is then right to about the square of this
_UNDERSHOOT = 1e-7  # of the scale: ten times the gap, so that "under the rate" is certified


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BreakingPoint:
    """The smallest shock after which the borrower no longer gains, from `breaking_point`.

    `market` is the shocked market, and `ceiling` comes from solving it again. `confirmed` means
    that the search converged and that this ceiling is certified to be at most `rate`. `size` is 0
    if the ceiling is below the rate without any shock, and infinite if no shock takes it there.
    """

    size: float
    mean_shift: np.ndarray
    volatility_factor: np.ndarray
    market: Market
    ceiling: float
    rate: float
    confirmed: bool

    @property
    def standard_errors(self) -> float | None:
        """The shock in standard errors of the estimate, if the market knows its `observations`."""
        known = self.market.observations
        return None if known is None else self.size * known**0.5

    def _repr_html_(self) -> str:
        period, percent = str(period_of(self.market)), quantities.percent
        rate = f"the rate of {percent(self.rate)} per {period}"
        if not 0 < self.size < np.inf:
            said = "a riskless portfolio pays" if self.size else "the ceiling is already below"
            return display.page("BreakingPoint:", f"There is no breaking point: {said} {rate}.")
        size, errors = f"{self.size:.3g}", self.standard_errors
        size += "" if errors is None else f", or {errors:.3g} standard errors,"
        said = f"A shock of size {size} takes the ceiling below {rate}."
        said += " This is NOT confirmed." * (not self.confirmed)
        shocks = {x: getattr(self, x) for x in ("mean_shift", "volatility_factor")}
        table = display.table({"asset": self.market.names} | shocks, period)
        return display.page("BreakingPoint:", said, table)

    def __repr__(self) -> str:
        if np.isinf(self.size):
            return f"BreakingPoint(none: a riskless portfolio pays more than {self.rate:g})"
        status = "confirmed" if self.confirmed else "NOT confirmed"
        found = f"size {self.size:.4g}: ceiling {self.ceiling:.6g} at rate {self.rate:g}"
        return f"BreakingPoint({found}; {status})"


class _Shocks(NamedTuple):
    """The market, and how a step of 2n numbers moves its means and its log volatilities."""

    mean: Floats
    cov: Floats
    roots: Floats

    def moves(self, step: Floats) -> Floats:
        return (self.roots @ step.reshape(2, -1, 1))[..., 0]

    def shocked(self, step: Floats) -> Problem:
        shift, log_factor = self.moves(step)
        factor = np.exp(log_factor)
        return Problem(self.mean + shift, self.cov * np.outer(factor, factor))

    def ceiling(self, step: Floats, alpha: float) -> tuple[float, Floats]:
        """The ceiling after `step`, and its slope."""
        problem = self.shocked(step)
        # Trial steps need no certificate, since the last is solved afresh.
        mix = route_for(problem, RunOptions.of()).solve((), np.asarray(alpha), *np.zeros(2))
        weights, risk = mix["weights"], float(mix["volatility"])
        by_risk = ndtri(alpha) * weights * (problem.cov @ weights) / (risk or np.inf)
        return float(mix["gamma"]), (np.stack([weights, by_risk])[:, None] @ self.roots).ravel()


def _search(shocks: _Shocks, alpha: float, level: float, accuracy: float) -> tuple[Floats, bool]:
    """The shortest step at which the ceiling equals `level`, and whether it was found."""
    from scipy.optimize import minimize  # imported here, since it is slow to load

    step = np.zeros(2 * len(shocks.mean))
    ceiling, slope = shocks.ceiling(step, alpha)
    unit = float(np.linalg.norm(slope))

    def excess(step: Floats) -> tuple[float, Floats]:
        ceiling, slope = shocks.ceiling(step, alpha)
        return (ceiling - level) / unit, slope / unit

    def lagrangian(step: Floats) -> tuple[float, Floats]:
        over, slope = excess(step)
        value = np.vdot(step, step) / 2 + multiplier * over + penalty * over**2 / 2
        return float(value), step + (multiplier + penalty * over) * slope

    multiplier, penalty, before = 0.0, _PENALTY, (ceiling - level) / unit
    for _ in range(_ROUNDS):
        rules = {"maxiter": _STEPS, "gtol": _STATIONARY / np.sqrt(step.size), "ftol": 0}
        step = minimize(lagrangian, step, jac=True, method="L-BFGS-B", options=rules).x
        over, _slope = excess(step)
        if abs(over) * unit < accuracy:
            return step, True
        multiplier += penalty * over
        penalty *= 4 if abs(over) > abs(before) / 8 else 1
        before = over
    return step, False


def _roots(market: Market, shock: str) -> Floats:
    of_means = covariance.root(market.horizon * market.cov)
    of_risks = covariance.root(covariance.correlation(market.cov) ** 2 / 2)
    return np.stack([(shock != "volatility") * of_means, (shock != "mean") * of_risks])


def breaking_point(
    market: Market, alpha: float, rate: Rate, shock: Shock = "both"
) -> BreakingPoint:
    """Find the smallest shock after which a borrower no longer gains at `rate`: a reverse stress
    test.

    `shock` is "both", "mean" or "volatility". For means alone the size is the Mahalanobis norm
    and the optimum is global; with volatilities it is a local one.

    Examples:
        >>> point = pj.breaking_point(pj.load("port0"), alpha=0.2, rate=0.02, shock="mean")
        >>> point.mean_shift.round(3), point.confirmed
        (array([-0.012, -0.016, -0.02 , -0.024]), True)
    """
    alpha = checks.scalar("alpha", checks.risk_levels(alpha))
    rate = data_of(market).converter.one_rate("rate", rate)
    check_choice("shock", shock, Shock)
    shocks = _Shocks(market.mean, market.cov, _roots(market, shock))
    step, found, size = np.zeros(2 * len(market)), True, 0.0
    margin = _UNDERSHOOT * market.scale
    if solve(market, alpha).gamma > rate:
        with unit_mistakes.judged_as_typed():
            is_risky = roy(market, rate - margin).volatility > 0
        if is_risky:
            with serial_blas():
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
    moved = shocks.shocked(step)
    shocked = market_of(data_of(market).with_moments(moved.mean, moved.cov, market.names))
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
        volatility_factor=np.exp(log_factor),
        market=shocked,
        ceiling=float(again.gamma),
        rate=rate,
        confirmed=confirmed,
    )
