"""`solve`: the optimal portfolio at any number of (α, L, M) points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import Caps, DeviceLike, Problem, RunOptions, field_types, route_for
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._results import points
from popl_jax._util import checks
from popl_jax._util.argument_types import Method, Precision, Rate, Rates, RiskMeasure

from .orders import Orders, orders_for

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(points.Points):
    """Optimal portfolios. Arrays have the broadcast shape; `weights` adds assets last.

    Attributes:
        gamma: the return that is met with probability 1 − `alpha`.
        weights: holdings as multiples of own capital, in the order of `names`.
        loan: the sum of the weights, less 1.
        expected_return: the mean return on own capital, after interest.
        volatility: the standard deviation of that return.
        gap: the duality gap. The optimal γ lies between `gamma` and `gamma + gap`.
        converged: whether the weights are feasible and gap ≤ tol·scale·(1 + limit).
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
    risk: RiskMeasure = "var"
    _cap: np.ndarray | None = None
    _rules: MixRules | None = None
    _market: Market | None = None
    _deposit_rate: float | None = None
    _COLUMNS = ("alpha", "rate", "limit", *field_types(np.dtype(float), weights=False))

    def to_frame(self, weights: bool = True) -> pd.DataFrame:
        """One row for each point, with a `weight_<name>` column for each asset.

        Examples:
            >>> pj.solve(pj.load("port0"), [0.1, 0.3]).to_frame()["gamma"].round(4).tolist()
            [0.0235, 0.045]
        """
        return points.Rows.of(self, weights).frame()

    def orders(self, capital: float, prices: Any = None) -> Orders:
        """What to buy with `capital` of one's own, in whole shares where `prices` are given.

        `prices` is one for each asset, or a mapping from some of them. It needs a single point.

        Examples:
            >>> pj.solve(pj.load("port0"), 0.2).orders(10_000, prices=[97.5, 12.1, 410, 55])
            Orders(9,774.90 in 4 assets, loan 0.00, cash 225.10; gamma 0.03495)
        """
        return orders_for(self, capital, prices)

    @property
    def distribution(self) -> str:
        """The distribution behind γ: "scenarios" for CVaR on scenarios, else "normal"."""
        has_scenarios = self._market is not None and self._market.scenarios is not None
        return "scenarios" if self.risk == "cvar" and has_scenarios else "normal"

    @property
    def _time_unit(self) -> str:
        return "period" if self._market is None else str(period_of(self._market))

    def __repr__(self) -> str:
        held = (
            "" if self.gamma.ndim else f"holds {points.largest(self.weights, self.names, 4, '.4f')}"
        )
        return points.describe(self, ("gamma", "loan", "expected_return", "volatility"), held)


def solve(
    market: Market,
    alpha: ArrayLike,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    method: Method = "auto",
    tol: float | None = None,
    *,
    max_weight: Caps = None,
    deposit_rate: Rate | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    progress: bool | None = None,
    risk: RiskMeasure = "var",
    short_fee: Any = None,
) -> Solution:
    """Maximise γ, the return that is met with probability 1 − alpha.

    Args:
        alpha: the risk tolerance, which is the accepted probability of a return below γ. It lies
            between 0 and 0.5.
        rate: interest on the loan: for the market's period, or as "5%/y".
        limit: the most that may be borrowed, as a multiple of own capital.
        method: "auto", "gradient" or "barrier".
        tol: the duality gap that is allowed, relative to scale·(1 + limit): 1e-8, or 1e-4 in
            float32.
        max_weight: a cap on the size of each holding, as a multiple of own capital: a number, an
            array, or a mapping from some names. With no deposit, the caps must sum to at least 1.
        deposit_rate: lets capital stay in the bank at this one rate, at most the lowest `rate`.
            It may be negative.
        constraints: limits on the portfolio's shares. Every method except "gradient" takes them.
        device: "cpu", "gpu", "gpu:1", a `jax.Device` or a list; by default all local ones.
        dtype: "float64" or "float32".
        progress: force the progress bar on or off. By default long work has one, in a terminal or
            notebook.
        risk: "cvar" makes γ the mean of the worst α of the outcomes: of the market's scenarios if
            it has them, and else of its normal distribution.
        short_fee: the cost of borrowing shares, on each unit that is short: for the period, or as
            "0.5%/y". It may be one for each asset, or a mapping from them.

    `alpha`, `rate` and `limit` broadcast as in NumPy. An uncertified point causes a warning.

    Examples:
        >>> best = pj.solve(pj.load("port0"), alpha=0.2, rate=0.03, limit=2)
        >>> print(f"γ {best.gamma:.2%} with a loan of {best.loan:g}, certified: {best.converged}")
        γ 4.78% with a loan of 2, certified: True
    """
    inputs = data_of(market).converter.points(alpha, rate, limit)
    shape = checks.broadcast_shape(**inputs)
    options = RunOptions.of(method, tol, device, dtype, progress)
    problem = Problem.constrained(
        market, inputs, max_weight, deposit_rate, constraints, risk, short_fee
    )
    found = route_for(problem, options).points(shape, *inputs.values())
    data_of(market).warn_if_no_loan(lambda: inputs["limit"].any() and not (found["loan"] > 0).any())
    arrays = found | points.echoed(inputs, shape)
    return Solution(
        **arrays,
        names=market.names,
        risk=risk,
        _cap=problem.cap,
        _rules=problem.rules,
        _market=market,
        _deposit_rate=problem.deposit_rate,
    )
