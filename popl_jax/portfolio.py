"""`solve`: the optimal portfolio at any number of (α, L, M) points."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._base import checks, results
from ._running import Caps, DeviceLike, MixRules, Problem, RunOptions, field_types, route_for
from .constraints import Constraints
from .market import Market
from .orders import Orders, orders_for

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Solution", "solve"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """Optimal portfolios. Arrays have the broadcast shape; `weights` adds assets last.

    The optimal γ lies between `gamma` and `gamma + gap`. `converged` means that the weights are
    feasible and gap ≤ tol·scale·(1 + limit).
    """

    gamma: np.ndarray
    weights: np.ndarray
    loan: np.ndarray
    expected_return: np.ndarray
    volatility: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    alpha: np.ndarray
    rate: np.ndarray
    limit: np.ndarray
    names: list[str]
    risk: str = "var"
    _cap: np.ndarray | None = None
    _rules: MixRules | None = None
    _market: Market | None = None
    _deposit_rate: float | None = None
    _COLUMNS = ("alpha", "rate", "limit", *field_types(np.dtype(float), weights=False))

    def to_frame(self, weights: bool = True) -> "pd.DataFrame":
        """One row for each point, with a `weight_<name>` column for each asset."""
        return results.Rows.of(self, weights).frame()

    def orders(self, capital: float, prices: Any = None) -> Orders:
        """What to buy with `capital` of one's own, in whole shares where `prices` are given.

        `prices` is one for each asset, or a mapping from some of them. It needs a single point.
        """
        return orders_for(self, capital, prices)

    def __repr__(self) -> str:
        held = "" if self.gamma.ndim else f"holds {results.holdings(self.weights, self.names)}"
        return results.describe(self, ("gamma", "loan", "expected_return", "volatility"), held)


def solve(
    market: Market,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    method: str = "auto",
    tol: float | None = None,
    *,
    max_weight: Caps = None,
    deposit_rate: float | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    risk: str = "var",
) -> Solution:
    """Maximise γ, the return that is met with probability 1 − alpha.

    Args:
        alpha: the accepted chance of falling short, in (0, 0.5).
        rate: interest on the loan, per period of the market.
        limit: the most that may be borrowed, as a multiple of own capital.
        method: "auto", "gradient" or "barrier".
        tol: the gap allowed, relative to scale·(1 + limit): 1e-8, or 1e-4 in float32.
        max_weight: a cap on each holding: a number, an array, or a mapping from names.
        deposit_rate: lets capital stay in the bank at this rate, at most `rate`.
        constraints: rules on the mix. They need method "auto" and no `max_weight`.
        device: "cpu", "gpu", "gpu:1", a `jax.Device` or a list; by default all local ones.
        dtype: "float64" or "float32".
        progress: force the progress bar on or off.
        risk: "cvar" makes γ the mean of the worst α of the outcomes: of the market's scenarios if
            it has them, and else of its normal law.

    `alpha`, `rate` and `limit` broadcast as in NumPy. An uncertified point causes a warning.
    """
    inputs = checks.point_inputs(alpha, rate, limit)
    shape = checks.broadcast_shape(**inputs)
    options = RunOptions.of(method, tol, device, dtype, progress)
    problem = Problem.constrained(market, inputs, max_weight, deposit_rate, constraints, risk)
    found = route_for(problem, options).points(shape, *inputs.values())
    market._explain_no_loan(lambda: inputs["limit"].any() and not (found["loan"] > 0).any())
    arrays = found | results.echoed(inputs, shape)
    return Solution(
        **arrays,
        names=market.names,
        risk=risk,
        _cap=problem.cap,
        _rules=problem.rules,
        _market=market,
        _deposit_rate=problem.deposit_rate,
    )
