"""The paper's other models (section 2), all read off the one frontier; and mean and CVaR.

Kataoka's model (eq. 13) is `solve` with limit 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import DeviceLike, GeneralRoute, Problem, RunOptions, allocate, frontier_route
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._results import points
from popl_jax._util import UnreachableWarning, checks, warn
from popl_jax._util.argument_types import Rates, RiskMeasure

from .mean_cvar import fill

if TYPE_CHECKING:
    import pandas as pd


_NUMBERS = ("loan", "expected_return", "volatility", "gap")
_FLAGS = ("reachable", "converged")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelSolution(points.Points):
    """Optimal portfolios of one model. Where `reachable` is false the numbers are NaN.

    `gap` bounds the distance to the optimum: in variance for `markowitz`, in the objective for
    `mean_variance`, in `gamma` for `mean_cvar`, and for `roy` in the return that could be
    promised at the `alpha` found. For `mean_cvar`, `distribution` is as in `Solution`.
    """

    weights: np.ndarray
    loan: np.ndarray
    expected_return: np.ndarray
    volatility: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    reachable: np.ndarray
    rate: np.ndarray
    limit: np.ndarray
    names: list[str]
    target: np.ndarray | None = None
    risk_aversion: np.ndarray | None = None
    alpha: np.ndarray | None = None
    gamma: np.ndarray | None = None
    risk: RiskMeasure | None = None
    distribution: str | None = None
    _time_unit: str = "period"
    _COLUMNS = ("target", "risk_aversion", "rate", "limit", "alpha", "gamma", *_NUMBERS, *_FLAGS)

    def to_frame(self, weights: bool = True) -> pd.DataFrame:
        """One row for each point, with a `weight_<name>` column for each asset.

        Examples:
            >>> table = pj.markowitz(pj.load("port0"), [0.06, 0.08]).to_frame()
            >>> table["weight_asset4"].round(2).tolist()
            [0.1, 1.0]
        """
        return points.Rows.of(self, weights).frame()

    def _inputs(self) -> tuple[str, ...]:
        own = "risk_aversion" if self.target is None else "target"
        return (own, *["alpha"] * (self.gamma is not None), "rate", "limit")

    def __repr__(self) -> str:
        missed = np.count_nonzero(~self.reachable)
        fields = (*(x for x in ("alpha", "gamma") if getattr(self, x) is not None), *_NUMBERS[:-1])
        return points.describe(self, fields, f"{missed:,} out of reach" if missed else "")


def _best_mean(problem: Problem, options: RunOptions) -> float:
    if (rules := problem.rules) is None:
        return problem.mean.max()
    mix = rules.some_mix(problem.mean) if rules.is_plain else None
    return GeneralRoute(problem, options).best_mean() if mix is None else float(problem.mean @ mix)


def _solve_model(
    model: str,
    market: Market,
    inputs: dict[str, Any],
    rate: Any,
    limit: Any,
    tol: float | None,
    constraints: Constraints | None,
    device: DeviceLike,
    short_fee: Any,
) -> ModelSolution:
    """Solve a classic model: check the input, read the frontier, and mark unreachable targets."""
    problem = Problem.of(market, constraints, "var", short_fee)
    route = frontier_route(problem, RunOptions.of(tol=tol, device=device))
    if "target" in inputs:
        inputs["target"] = data_of(market).converter.amount("target", inputs["target"])
    inputs |= data_of(market).converter.loan(rate, limit)
    shape = checks.broadcast_shape(**inputs)
    numbers = (
        "weights",
        *_NUMBERS,
        *["alpha"] * (model == "roy"),
        *["gamma"] * ("alpha" in inputs),
    )
    types = dict.fromkeys(numbers, np.dtype(float))
    types |= dict.fromkeys(_FLAGS, np.dtype(bool))
    out: dict[str, Any] = allocate(types, shape, len(market), "Ask for fewer points at a time.")
    own = {name: x for name, x in out.items() if name != "gamma"}
    route.fill_model(model, [x for name, x in inputs.items() if name != "alpha"], own)
    of_tail: dict[str, Any] = {}
    if "alpha" in inputs:
        tail = replace(problem, is_cvar=True, outcomes=data_of(market).scenarios)
        tail.warn_if_few_in_tail(inputs["alpha"])
        fill(tail, route.options, inputs, out)
        of_tail = {"risk": "cvar", "distribution": tail.distribution}
    missed = ~out["reachable"]
    route.options.report(int(np.count_nonzero(~out["converged"] & ~missed)), missed.size)
    out["converged"][missed] = False
    for name in numbers:
        out[name][missed] = np.nan
    result = ModelSolution(
        **out,
        **points.echoed(inputs, shape),
        **of_tail,
        names=market.names,
        _time_unit=str(period_of(market)),
    )
    if result.target is not None and missed.any():
        target, rate, limit = (x[missed][0] for x in (result.target, result.rate, result.limit))
        best = _best_mean(problem, route.options)
        top = best + limit * np.maximum(best - rate, 0)
        reach = f"below {top:.9g}, where alpha < 0.5" if model == "roy" else f"up to {top:.9g}"
        warn(
            f"{np.count_nonzero(missed):,} of {missed.size:,} targets are out of reach and marked "
            f"in `reachable`. The first is {target:.9g}: at rate {rate:g} and limit {limit:g}, "
            f"the reachable range is any target {reach}.",
            UnreachableWarning,
        )
    return result


def markowitz(
    market: Market,
    target: Rates,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    short_fee: Any = None,
) -> ModelSolution:
    """Minimise the variance for an expected return of at least `target` (the paper's eq. 11).

    `target`, `rate` and `limit` broadcast as in NumPy.

    Examples:
        >>> pj.markowitz(pj.load("port0"), target=[0.06, 0.07]).volatility.round(4)
        array([0.0286, 0.0797])
    """
    return _solve_model(
        "markowitz", market, {"target": target}, rate, limit, tol, constraints, device, short_fee
    )


def mean_cvar(
    market: Market,
    alpha: ArrayLike,
    target: Rates,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    short_fee: Any = None,
) -> ModelSolution:
    """Minimise the CVaR (expected shortfall) for an expected return of at least `target`.

    `gamma` is the mean of the worst α of the outcomes, so the CVaR at the confidence 1 − α is
    −`gamma`. The numeric arguments broadcast as in NumPy.

    Examples:
        >>> pj.mean_cvar(pj.load("port0"), alpha=0.1, target=[0.06, 0.07]).gamma.round(4)
        array([ 0.0098, -0.0699])
    """
    inputs = {"alpha": checks.risk_levels(alpha), "target": target}
    return _solve_model(
        "markowitz", market, inputs, rate, limit, tol, constraints, device, short_fee
    )


def roy(
    market: Market,
    target: Rates,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    short_fee: Any = None,
) -> ModelSolution:
    """Minimise the probability `alpha` of a return below `target`, which inverts `solve`.

    This is Roy's safety-first model, and the paper's eq. 12.

    Examples:
        >>> print(f"{pj.roy(pj.load('port0'), target=0.03).alpha:.2%}")
        14.66%
    """
    return _solve_model(
        "roy", market, {"target": target}, rate, limit, tol, constraints, device, short_fee
    )


def mean_variance(
    market: Market,
    risk_aversion: ArrayLike,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    short_fee: Any = None,
) -> ModelSolution:
    """Minimise λ·variance − (1 − λ)·mean, for λ = `risk_aversion` in [0, 1].

    This is the paper's eq. 14. The numeric arguments broadcast as in NumPy.

    Examples:
        >>> pj.mean_variance(pj.load("port0"), [0, 0.5, 1]).expected_return.round(4)
        array([0.08  , 0.0698, 0.0591])
    """
    parameter = {"risk_aversion": checks.within_unit("risk_aversion", risk_aversion)}
    return _solve_model(
        "mean_variance", market, parameter, rate, limit, tol, constraints, device, short_fee
    )
