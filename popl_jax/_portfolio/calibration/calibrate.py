"""`calibrate`: the model's mix, with a promise that was tested out of sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import DeviceLike, Problem, RunOptions, levered, route_for
from popl_jax._io.inputs import as_market, realised_returns
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._portfolio.solve import Solution
from popl_jax._results import points
from popl_jax._util import InputError, checks
from popl_jax._util.argument_types import EstimatorLike, Precision, Rate, Rates, Shrinkage

from .folds import EstimationWindows
from .promise import check_length, promises

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration(points.Points):
    """The best mix at each α, and an out-of-sample estimate of the α-quantile of its return.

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
        self, rate: Rates = 0.0, limit: ArrayLike = 0.0, *, deposit_rate: Rate | None = None
    ) -> Solution:
        """As `popl_jax.solve`, for a borrower who uses the calibrated ceiling.

        Examples:
            >>> found = pj.calibrate(pj.load_returns("made-up-prices"), [0.1, 0.4], horizon="1y")
            >>> found.solve(rate="4%/y", limit=1).loan
            array([0., 1.])
        """
        inputs = data_of(self.market).converter.points(self.alpha, rate, limit)
        shape = checks.broadcast_shape(**inputs)
        problem = Problem.constrained(self.market, inputs, None, deposit_rate)
        mixes = {x: getattr(self, x) for x in ("weights", "expected_return", "volatility", "gap")}
        found = levered(problem, mixes | {"gamma": self.ceiling}, inputs["rate"], inputs["limit"])
        found["converged"] = np.broadcast_to(self.converged, shape)
        arrays: dict[str, Any] = found | points.echoed(inputs, shape)
        return Solution(
            **arrays,
            names=self.names,
            _rules=self._rules,
            _market=self.market,
            _deposit_rate=problem.deposit_rate,
        )

    def to_frame(self, weights: bool = False) -> pd.DataFrame:
        """One row for each α. `weights` adds the portfolio weights.

        Examples:
            >>> found = pj.calibrate(pj.load_returns("made-up-prices"), [0.1, 0.4], horizon="1y")
            >>> found.to_frame()["ceiling"].round(3).tolist()
            [0.016, 0.115]
        """
        return points.Rows.of(self, weights).frame()

    @property
    def _time_unit(self) -> str:
        return str(period_of(self.market))

    def _inputs(self) -> tuple[str, ...]:
        return ("alpha",)

    def _notes(self) -> list[str]:
        return ["The ceiling is an out-of-sample estimate, so it has no certificate."]

    def __repr__(self) -> str:
        return points.describe(self, ("alpha", "ceiling", "model_ceiling"))


def calibrate(
    returns: pd.DataFrame | ArrayLike,
    alpha: ArrayLike,
    horizon: float | str = 1,
    *,
    shrinkage: Shrinkage = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    progress: bool | None = None,
    estimator: EstimatorLike = None,
    short_fee: Any = None,
) -> Calibration:
    """Estimate the ceiling out of sample, by cross-validating the estimator and the optimiser.

    Args:
        returns: simple returns, periods by assets, as from `load_returns`.
        horizon: the rows in the holding period, or a duration such as "1y".

    The other options are those of `load` and `solve`.

    Examples:
        >>> found = pj.calibrate(pj.load_returns("made-up-prices"), [0.1, 0.4], horizon="1y")
        >>> found.model_ceiling.round(3), found.ceiling.round(3)
        (array([0.033, 0.125]), array([0.016, 0.115]))
    """
    if isinstance(returns, Market):
        raise InputError("A calibration needs the history, not a Market. Use load_returns.")
    risks, frame = checks.risk_levels(alpha), realised_returns(returns)
    options = RunOptions.of("auto", tol, device, dtype, progress)
    market = as_market(frame, horizon, how := Estimator.of(estimator, shrinkage, frame))
    flat = checks.axis("alpha", risks.ravel())
    check_length(len(frame), flat, market.horizon, "A history")
    mixes = route_for(problem := Problem.of(market, constraints, "var", short_fee), options).mixes(
        risks
    )
    whole = EstimationWindows(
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
