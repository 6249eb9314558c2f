"""The paper's other models (section 2), all read off the one frontier.

Kataoka's model (eq. 13) is `solve` with limit 0.
"""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _results
from ._checks import Floats
from ._engine import kernels
from ._engine.optimiser import Optimiser, Settings, allocate
from ._errors import UnreachableWarning, warn
from .market import Market, require_market

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["ModelSolution", "markowitz", "mean_variance", "roy"]

_NUMBERS = ("loan", "expected_return", "volatility", "gap")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelSolution:
    """Optimal portfolios of one model. Where `reachable` is false the numbers are NaN.

    `gap` bounds the distance to the optimum: in variance for `markowitz`, in the objective for
    `mean_variance`, and for `roy` in the return that could be promised at the `alpha` found.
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

    def to_frame(self, weights: bool = True) -> "pd.DataFrame":
        """One row for each point, with a `weight_<name>` column for each asset."""
        fields = ("target", "risk_aversion", "rate", "limit", "alpha", *_NUMBERS)
        columns = {name: getattr(self, name) for name in (*fields, "reachable", "converged")}
        present = {name: values for name, values in columns.items() if values is not None}
        return _results.frame(present, self.weights if weights else None, self.names)

    def __repr__(self) -> str:
        missed = np.count_nonzero(~self.reachable)
        fields = ("alpha",) * (self.alpha is not None) + _NUMBERS[:-1]
        return _results.describe(self, fields, f"{missed:,} out of reach" if missed else "")


def _choose(
    model: str, market: Market, inputs: dict[str, Floats], settings: Settings
) -> ModelSolution:
    require_market(market)
    shape = _checks.broadcast_shape(**inputs)
    numbers = ("weights", *_NUMBERS, *["alpha"] * (model == "roy"))
    types = dict.fromkeys(numbers, np.dtype(float))
    types |= dict.fromkeys(("converged", "reachable"), np.dtype(bool))
    out = allocate(types, (prod(shape),), len(market), "Ask for fewer points at a time.")
    lanes = [np.broadcast_to(values, shape).ravel() for values in inputs.values()]

    def kernel(*arguments: Any) -> Any:
        return kernels.choices(model, *arguments, np.float64(settings.tol))

    Optimiser(market.mean, market.cov, settings).run("frontier", kernel, lanes, out)
    missed = ~out["reachable"]
    out["converged"][missed] = False
    for name in numbers:
        out[name][missed] = np.nan
    return ModelSolution(**_results.shaped(out, inputs, shape), names=market.names)


def _solve_model(
    model: str,
    market: Market,
    parameter: dict[str, Floats],
    rate: ArrayLike,
    limit: ArrayLike,
    tol: float | None,
) -> ModelSolution:
    settings = Settings.of("auto", tol, None, "float64")
    result = _choose(model, market, parameter | _checks.loan_inputs(rate, limit), settings)
    missed = ~result.reachable
    settings.report(int(np.count_nonzero(~result.converged & ~missed)), missed.size)
    if result.target is not None and missed.any():
        target, rate, limit = (x[missed][0] for x in (result.target, result.rate, result.limit))
        best = market.mean.max()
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
    target: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
) -> ModelSolution:
    """Least variance with an expected return of at least `target` (eq. 11). Broadcasts."""
    parameter = {"target": _checks.finite("target", target)}
    return _solve_model("markowitz", market, parameter, rate, limit, tol)


def roy(
    market: Market,
    target: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
) -> ModelSolution:
    """Least probability `alpha` of a return below `target` (eq. 12): the inverse of `solve`."""
    parameter = {"target": _checks.finite("target", target)}
    return _solve_model("roy", market, parameter, rate, limit, tol)


def mean_variance(
    market: Market,
    risk_aversion: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    tol: float | None = None,
) -> ModelSolution:
    """Least λ·variance − (1 − λ)·mean, for λ = `risk_aversion` in [0, 1] (eq. 14). Broadcasts."""
    parameter = {"risk_aversion": _checks.within_unit("risk_aversion", risk_aversion)}
    return _solve_model("mean_variance", market, parameter, rate, limit, tol)
