"""The rate decision (the paper's section 4.2): a rate between the lender's floor and γ₀*."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import DeviceLike, Fields, Problem, RunOptions, route_for
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.empirical import EmpiricalDistribution, is_cvar
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._portfolio.calibration.calibrate import Calibration
from popl_jax._portfolio.models import roy
from popl_jax._results import points
from popl_jax._util import DataWarning, Floats, InputError, UnreachableWarning, checks, collected
from popl_jax._util.argument_types import Method, Precision, Rates, RiskMeasure

if TYPE_CHECKING:
    import pandas as pd


# Of the scale. A ceiling must be above 0, and cash that pays nothing must not count as reaching it.
_ABOVE_ZERO = 1e-12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RateDecision(points.Points):
    """The range of interest rates at which a loan pays both sides, and the rate chosen in it.

    The range runs from `floor`, or from 0 if there is no funding rate, up to `ceiling`.

    Attributes:
        ceiling: the best γ with no loan. `weights`, `gap` and `converged` are that optimum's.
        viable: whether there is such a rate. If not, `rate` and the gains are NaN.
        lender_gain: the lender's income from a loan of `limit`. With a funding rate, it is net of
            funding and of the expected loss.
        borrower_gain: the rise in the borrower's γ from the same loan.
        min_alpha: the lowest α at which a rate exists. It is NaN if there is none below 0.5, for a
            calibration, or for CVaR.
        floor: with a funding rate, the lowest rate at which the lender breaks even. It is infinite
            if there is none.
        safe_limit: the largest limit whose floor is below the ceiling, which may be 0 or infinite.
            The lender only breaks even on average at that size, so use `lending_value` to size real
            loans.
        model_ceiling: for a calibration, the in-sample ceiling.
        distribution: what the ceiling is taken from, as in `Solution`.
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
    funding_rate: np.ndarray | None = None
    floor: np.ndarray | None = None
    safe_limit: np.ndarray | None = None
    model_ceiling: np.ndarray | None = None
    risk: RiskMeasure = "var"
    distribution: str | None = None
    _hint: str = ""
    _time_unit: str = "period"
    _COLUMNS = (
        *("alpha", "share", "limit", "ceiling", "viable", "rate"),
        *("lender_gain", "borrower_gain", "gap", "converged"),
        *("funding_rate", "floor", "safe_limit", "model_ceiling"),
    )

    def _cause(self) -> str:
        """The end of the sentence that says that there is no rate."""
        if self.safe_limit is not None and (safe := self.safe_limit[~self.viable]).max() > 0:
            return f"; the lender would break even on average at a limit under {safe.max():.3g}"
        least = "0" if self.floor is None else "the lender's funding rate"
        if self.model_ceiling is not None:
            return f": the calibrated ceiling is under {least}"
        if self.risk == "cvar":
            return f": the mean of the worst outcomes is under {least}"
        if np.isnan(self.min_alpha):
            mean = "a positive mean" if self.floor is None else f"a mean above {least}"
            return f", nor at any other: no asset has {mean}"
        exists = "one exists" if self.floor is None else "the ceiling covers the funding"
        if self.alpha[~self.viable].max() > self.min_alpha and self.floor is None:
            exists = "one may exist"
        return f"; {exists} for alpha above {self.min_alpha:.6g}"

    @property
    def message(self) -> str:
        """Where no rate exists and what would fix that, in words; empty if every α has a rate."""
        if self.viable.all():
            return ""
        none = f"no rate suits both sides at alpha {points.span(self.alpha[~self.viable])}"
        return none + self._cause() + (self._hint and f". {self._hint}")

    def to_frame(self, weights: bool = False) -> pd.DataFrame:
        """One row for each point. `weights` adds the portfolio weights with no loan.

        Examples:
            >>> pj.decide_rate(pj.load("port0"), [0.001, 0.3]).to_frame()["viable"].tolist()
            [False, True]
        """
        return points.Rows.of(self, weights).frame()

    def _inputs(self) -> tuple[str, ...]:
        return ("alpha", "share", "limit", "funding_rate")

    def _figures(self) -> dict[str, Any]:
        return points.for_people(super()._figures())

    def _notes(self) -> list[str]:
        said = self.message.removesuffix(".")
        return [f"{said[0].upper()}{said[1:]}."] if said else []

    def __repr__(self) -> str:
        floor = ("floor",) * (self.floor is not None)
        return points.describe(self, ("alpha", *floor, "ceiling", "rate"), self.message)


def rate_from_share(
    ceiling: np.ndarray, share: np.ndarray | float, scale: float, floor: Any = 0.0
) -> np.ndarray:
    viable = ceiling > floor + _ABOVE_ZERO * scale
    floor = np.where(viable, floor, np.nan).astype(np.result_type(ceiling, floor))
    return np.asarray(floor + share * (ceiling - floor))


def _min_alpha(
    market: Market, funding_rate: float, problem: Problem, constraints: Any, device: DeviceLike
) -> float:
    """The lowest α at which a rate exists.

    Constraints that need a search are left out, so the result is still a lower bound.
    """
    target, rules = max(funding_rate, 0) + _ABOVE_ZERO * market.scale, problem.rules
    if rules is not None and rules.needs_search:
        constraints = replace(constraints, max_assets=None, min_position=None)
    if market.mean.max() <= target and not (rules and rules.has_shorts):
        return float("nan")
    with collected(UnreachableWarning, DataWarning):  # the rules may bar the best assets
        alpha = roy(
            market,
            target,
            constraints=constraints,
            device=device,
            short_fee=rules and rules.short_fee,
        ).alpha
    assert alpha is not None
    return float(alpha)


def calibrated_mixes(
    calibration: Calibration, constraints: Any, options: RunOptions, risk: str, short_fee: Any
) -> Fields:
    """A calibration's mixes. Options for solving are refused, since it is solved."""
    if is_cvar(risk):
        raise InputError(
            "A calibration is of a quantile, and cannot be combined with risk='cvar'. Give a "
            "Market."
        )
    if constraints is not None or short_fee is not None:
        raise InputError(
            "A calibration already contains its portfolios. Give constraints to calibrate, with "
            "any short_fee."
        )
    if options != RunOptions.of():
        raise InputError(
            "A calibration already contains its portfolios. Give tol, device and dtype to "
            "calibrate."
        )
    return vars(calibration) | {"gamma": calibration.ceiling}


def _calibrated_share(calibration: Calibration, second: Any, share: Any) -> Any:
    """A calibration stands for two arguments, so the share comes second."""
    if second is not None and (np.array_equal(second, calibration.alpha) or np.any(share != 0.5)):
        raise InputError(
            "A calibration has its own alpha. Leave alpha out, and pass share= by keyword."
        )
    return share if second is None else second


def _lenders_side(
    mixes: Fields,
    inputs: dict[str, Floats],
    tail_df: float | None,
    scale: float,
    outcomes: EmpiricalDistribution | None,
) -> Fields:
    """The rate and the lender's gain; with a funding rate, the floor and safe limit."""
    ceiling, share, limit = mixes["gamma"], inputs["share"], inputs["limit"]
    if "funding_rate" not in inputs:
        if tail_df is not None:
            raise InputError(
                "tail_df affects only the floor. Give a funding_rate too, even if it is 0."
            )
        rate = rate_from_share(ceiling, share, scale)
        return {"rate": rate, "lender_gain": limit * rate}
    from .losses import Lender, distribution_for  # with SciPy, which a plain rate does without

    moments = (mixes[name].astype(float) for name in ("expected_return", "volatility"))
    lender = Lender(
        distribution_for(tail_df, outcomes, mixes),
        next(moments),
        next(moments),
        inputs["funding_rate"],
    )
    rate = rate_from_share(ceiling, share, scale, floor := lender.floor(limit))
    return {
        "rate": rate,
        "lender_gain": limit * np.maximum(lender.margin(rate, limit), 0),
        "floor": floor,
        "safe_limit": lender.safe_limit(ceiling.astype(float)),
    }


def decide_rate(
    market: Market | Calibration,
    alpha: ArrayLike | None = None,
    share: ArrayLike = 0.5,
    *,
    limit: ArrayLike = 1.0,
    funding_rate: Rates | None = None,
    tail_df: float | None = None,
    constraints: Constraints | None = None,
    method: Method = "auto",
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    risk: RiskMeasure = "var",
    short_fee: Any = None,
) -> RateDecision:
    """Find the rate at which a loan pays both sides: floor + share·(ceiling − floor).

    A `Calibration` may be given in place of `market` and `alpha`. `alpha`, `share`, `limit` and
    `funding_rate` broadcast.

    Args:
        share: the lender's part of the range from floor to ceiling, in [0, 1). At 1 the borrower
            would gain nothing, and not borrow.
        funding_rate: the lender's funding rate, as "4%/y" or for the period. The floor then covers
            that and the expected loss. Without it the floor is 0, as in the paper.
        tail_df: compute the expected loss for Student's t returns with this many degrees of
            freedom.
        risk: as in `solve`. With "cvar" on scenarios, the loss comes from them too.

    Examples:
        >>> decision = pj.decide_rate(pj.load("port0"), [0.1, 0.3], funding_rate=0.01)
        >>> decision.ceiling.round(4), decision.rate.round(4)
        (array([0.0235, 0.045 ]), array([0.0168, 0.0275]))
    """
    options, calibration = RunOptions.of(method, tol, device, dtype), None
    if isinstance(market, Calibration):
        mixes = calibrated_mixes(calibration := market, constraints, options, risk, short_fee)
        share = _calibrated_share(calibration, alpha, share)
        market, alpha = calibration.market, calibration.alpha
    inputs = {
        "alpha": checks.risk_levels(alpha),
        "share": checks.share_of_ceiling(share),
        "limit": unit_mistakes.loan_limit(limit),
    }
    if funding_rate is not None:
        inputs["funding_rate"] = data_of(market).converter.amount("funding_rate", funding_rate)
    shape = checks.broadcast_shape(**inputs)
    checks.fits_in_memory(80 * prod(shape), "Ask for fewer points at a time.")
    if calibration is None:
        (problem := Problem.of(market, constraints, risk, short_fee)).warn_if_few_in_tail(
            inputs["alpha"]
        )
        mixes, more = route_for(problem, options).mixes(inputs["alpha"]), {}
        cheapest = inputs.get("funding_rate", np.zeros(1)).min(initial=np.inf)
        min_alpha = (
            np.nan
            if problem.is_cvar
            else _min_alpha(market, cheapest, problem, constraints, device)
        )
    else:
        more, min_alpha = {"model_ceiling": calibration.model_ceiling}, float("nan")
    fields = (
        _lenders_side(
            mixes,
            inputs,
            tail_df,
            market.scale,
            data_of(market).scenarios if risk == "cvar" else None,
        )
        | more
    )
    fields |= {"ceiling": mixes["gamma"], "gap": mixes["gap"], "converged": mixes["converged"]}
    fields["viable"] = ~np.isnan(fields["rate"])
    fields["borrower_gain"] = inputs["limit"] * (mixes["gamma"] - fields["rate"])
    data_of(market).warn_if_no_loan(lambda: not fields["viable"].any())
    return RateDecision(
        **points.echoed(inputs, shape),
        **{name: np.array(np.broadcast_to(x, shape)) for name, x in fields.items()},
        weights=np.broadcast_to(mixes["weights"], (*shape, len(market))),
        min_alpha=min_alpha,
        names=market.names,
        risk=risk,
        distribution=problem.distribution if calibration is None else None,
        _time_unit=str(period_of(market)),
        _hint=period_of(market).hint(market.volatility),
    )
