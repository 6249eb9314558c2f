"""The paper's rate decision (section 4.2): fix α, solve with no loan, post a rate under γ₀*."""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._base import checks, results
from ._running import DeviceLike, Problem, RunOptions, route_for
from .market import Market
from .models import roy

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["RateDecision", "decide_rate"]

# Of the scale. A ceiling must be above 0, and cash that pays nothing must not count as reaching it.
_ABOVE_ZERO = 1e-12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateDecision:
    """At any rate in [0, `ceiling`) the borrower takes the whole loan and gains.

    Where `viable` is false there is no such rate, and `rate` and the gains are NaN. A rate exists
    for every α above `min_alpha`, which is NaN if there is none for any α under 0.5.
    """

    alpha: np.ndarray
    share: np.ndarray
    limit: np.ndarray
    ceiling: np.ndarray
    viable: np.ndarray
    rate: np.ndarray
    lender_gain: np.ndarray
    borrower_gain: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    weights: np.ndarray
    min_alpha: float
    names: list[str]
    _hint: str = ""
    _COLUMNS = (
        *("alpha", "share", "limit", "ceiling", "viable", "rate"),
        *("lender_gain", "borrower_gain", "gap", "converged"),
    )

    @property
    def message(self) -> str:
        """Where no rate exists, and what would mend that; empty if every α has one."""
        if self.viable.all():
            return ""
        none = f"no rate suits both sides at alpha {results.span(self.alpha[~self.viable])}"
        if np.isnan(self.min_alpha):
            return f"{none}, nor at any other: no asset has a positive mean"
        exists = f"{none}; one exists for alpha above {self.min_alpha:.6g}"
        return f"{exists}. {self._hint}" if self._hint else exists

    def to_frame(self, weights: bool = False) -> "pd.DataFrame":
        """One row for each point. `weights` adds the no-loan mix."""
        return results.Rows.of(self, weights).frame()

    def __repr__(self) -> str:
        return results.describe(self, ("alpha", "ceiling", "rate"), self.message)


def rate_from_share(ceiling: np.ndarray, share: np.ndarray | float, scale: float) -> np.ndarray:
    return np.where(ceiling > _ABOVE_ZERO * scale, share * ceiling, np.nan)


def _min_alpha(market: Market) -> float:
    target = _ABOVE_ZERO * market.scale
    if market.mean.max() <= target:
        return float("nan")
    alpha = roy(market, target).alpha
    assert alpha is not None
    return float(alpha)


def decide_rate(
    market: Market,
    alpha: ArrayLike,
    share: ArrayLike = 0.5,
    *,
    limit: ArrayLike = 1.0,
    method: str = "auto",
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
) -> RateDecision:
    """The rate share·γ₀*, at which a loan pays both sides.

    A loan of `limit` creates limit·γ₀*. The lender gets `share` of that, in [0, 1), and the
    borrower the rest. `alpha`, `share` and `limit` broadcast.
    """
    inputs = {
        "alpha": checks.risk_levels(alpha),
        "share": checks.share_of_ceiling(share),
        "limit": checks.non_negative("limit", limit),
    }
    shape = checks.broadcast_shape(**inputs)
    checks.fits_in_memory(40 * prod(shape), "Ask for fewer points at a time.")
    options = RunOptions.of(method, tol, device, dtype)
    mixes = route_for(Problem.of(market), options).mixes(inputs["alpha"])
    ceiling = np.broadcast_to(mixes["gamma"], shape)
    rate = rate_from_share(ceiling, inputs["share"], market.scale)
    market._explain_no_loan(lambda: np.isnan(rate).all())
    return RateDecision(
        **results.echoed(inputs, shape),
        ceiling=ceiling,
        viable=np.asarray(~np.isnan(rate)),
        rate=rate,
        lender_gain=np.asarray(inputs["limit"] * rate),
        borrower_gain=np.asarray(inputs["limit"] * (ceiling - rate)),
        gap=np.broadcast_to(mixes["gap"], shape),
        converged=np.broadcast_to(mixes["converged"], shape),
        weights=np.broadcast_to(mixes["weights"], (*shape, len(market))),
        min_alpha=_min_alpha(market),
        names=market.names,
        _hint=market._period.hint(market.volatility),
    )
