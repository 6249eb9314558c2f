"""`calibrate`: the model's mix, with a promise that was tested out of sample."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._base import Estimator, InputError, checks, results
from .._running import DeviceLike, MixRules, Problem, RunOptions, route_for
from ..constraints import Constraints
from ..core._problem import best_loan
from ..market import Market, as_market, history
from ..portfolio import Solution
from ._folds import Windows
from ._promise import check_length, promises

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration:
    """The best mix at each α, and the return that it can be trusted to meet with chance 1 − α.

    `expected_return` and `volatility` are out of sample, over the horizon. `gap` is the proof that
    `weights` are optimal for `market`; `converged` covers the folds too. The `ceiling` itself is
    an estimate, and has no proof.
    """

    alpha: np.ndarray
    ceiling: np.ndarray
    model_ceiling: np.ndarray
    expected_return: np.ndarray
    volatility: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    weights: np.ndarray
    names: list[str]
    market: Market
    _rules: MixRules | None = None
    _COLUMNS = (
        "alpha",
        "ceiling",
        "model_ceiling",
        "expected_return",
        "volatility",
        "gap",
        "converged",
    )

    def solve(
        self, rate: ArrayLike = 0.0, limit: ArrayLike = 0.0, *, deposit_rate: float | None = None
    ) -> Solution:
        """As `popl_jax.solve`, for a borrower who goes by the calibrated ceiling."""
        inputs = checks.point_inputs(self.alpha, rate, limit)
        shape = checks.broadcast_shape(**inputs)
        deposit_rate = Problem.constrained(self.market, inputs, None, deposit_rate).deposit_rate
        loan = np.broadcast_to(
            best_loan(self.ceiling, inputs["rate"], inputs["limit"], deposit_rate), shape
        )
        interest = np.where(loan > 0, inputs["rate"], deposit_rate or 0) * loan
        fields = {
            "gamma": (1 + loan) * self.ceiling - interest,
            "weights": (1 + loan)[..., None] * self.weights,
            "loan": loan.copy(),
            "expected_return": (1 + loan) * self.expected_return - interest,
            "volatility": (1 + loan) * self.volatility,
            "gap": (1 + np.maximum(loan, 0)) * self.gap,
            "converged": np.broadcast_to(self.converged, shape),
        }
        arrays: dict[str, Any] = {
            name: np.asarray(x) for name, x in fields.items()
        } | results.echoed(inputs, shape)
        return Solution(
            **arrays,
            names=self.names,
            _rules=self._rules,
            _market=self.market,
            _deposit_rate=deposit_rate,
        )

    def to_frame(self, weights: bool = False) -> "pd.DataFrame":
        """One row for each α. `weights` adds the mix."""
        return results.Rows.of(self, weights).frame()

    def __repr__(self) -> str:
        return results.describe(self, ("alpha", "ceiling", "model_ceiling"))


def calibrate(
    returns: "pd.DataFrame | ArrayLike",
    alpha: ArrayLike,
    horizon: float | str = 1,
    *,
    shrinkage: str | bool | None = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    estimator: Any = None,
) -> Calibration:
    """The ceiling that the whole procedure, estimate and optimiser, has earned out of sample.

    Args:
        returns: simple returns, periods by assets, as from `load_returns`.
        horizon: the rows in the holding period, or a duration such as "1y".

    The other options are those of `load` and `solve`.
    """
    if isinstance(returns, Market):
        raise InputError("A calibration needs the history, not a Market. Use load_returns.")
    risks, frame = checks.risk_levels(alpha), history(returns)
    options = RunOptions.of("auto", tol, device, dtype, progress)
    market = as_market(frame, horizon, how := Estimator.of(estimator, shrinkage, frame))
    flat = checks.axis("alpha", risks.ravel())
    check_length(len(frame), flat, market.horizon, "A history")
    mixes = route_for(problem := Problem.of(market, constraints), options).mixes(risks)
    whole = Windows(
        frame.to_numpy(),
        len(frame),
        np.zeros(1, int),
        market.horizon,
        how,
        problem.rules,
    )
    found = {name: x.reshape(risks.shape) for name, x in promises(whole, flat, options).items()}
    found["converged"] = np.asarray(found["converged"] & mixes["converged"])
    found |= {"model_ceiling": mixes["gamma"], "gap": mixes["gap"], "weights": mixes["weights"]}
    return Calibration(
        alpha=risks.copy(), **found, names=market.names, market=market, _rules=problem.rules
    )
