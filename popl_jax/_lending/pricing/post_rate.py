"""`post_rate`: one rate for all, since α is private and every borrower claims the cheapest row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import DeviceLike, Problem, RunOptions, route_for
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._portfolio.calibration.calibrate import Calibration
from popl_jax._results import quantities
from popl_jax._results.points import Points, Rows, describe
from popl_jax._util import Floats, InputError, checks
from popl_jax._util.argument_types import Method, Precision, Rate, RiskMeasure

from .decide_rate import calibrated_mixes, rate_from_share
from .losses import Lender, distribution_for
from .pool import Pool, client_weights

if TYPE_CHECKING:
    import pandas as pd

_CURVE_POINTS = 200


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PostedRate(Points):
    """One rate for all clients. Gains are averages over the clients, per unit of own capital.

    Attributes:
        viable: whether any rate pays both sides. If not, `rate`, `best_rate` and the gains are NaN.
        floor: the lowest rate at which the lender breaks even over all the clients.
        best_rate: the rate that earns the lender the most.
        borrows: whether the clients at each α borrow. `ceiling`, `weights`, `gap` and `converged`
            also have an entry for each α.
        alpha_rates: the rate that each α would get alone.
        alpha_rates_claim: what those rates would earn if clients told their true α.
        alpha_rates_gain: what they earn once every client has claimed the α with the lowest rate.
        rates: the rates at which `lender_curve` and `borrower_curve` have the two gains.
    """

    rate: float
    viable: bool
    floor: float
    best_rate: float
    lender_gain: float
    borrower_gain: float
    share: float
    funding_rate: float
    rival_rate: float | None
    alpha: np.ndarray
    clients: np.ndarray
    limit: np.ndarray
    ceiling: np.ndarray
    borrows: np.ndarray
    alpha_rates: np.ndarray
    alpha_rates_claim: float
    alpha_rates_gain: float
    rates: np.ndarray
    lender_curve: np.ndarray
    borrower_curve: np.ndarray
    weights: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    names: list[str]
    risk: RiskMeasure | None = None
    distribution: str | None = None
    _time_unit: str = "period"
    _COLUMNS = (
        *("alpha", "clients", "limit", "ceiling", "borrows", "alpha_rates", "gap", "converged"),
        *("rate", "viable", "floor", "best_rate", "lender_gain", "borrower_gain"),
        *("alpha_rates_claim", "alpha_rates_gain", "share", "funding_rate", "rival_rate"),
    )

    def to_frame(self, weights: bool = False) -> pd.DataFrame:
        """One row for each α, with the figures for all clients in every row. `weights` adds the
        portfolio weights.

        Examples:
            >>> posted = pj.post_rate(pj.load("port0"), [0.1, 0.3])
            >>> posted.to_frame()["alpha_rates"].round(4).tolist()
            [0.0118, 0.0225]
        """
        return Rows.of(self, weights).frame()

    def _inputs(self) -> tuple[str, ...]:
        return ("alpha",)

    def _figures(self) -> dict[str, Any]:
        names = ("alpha", "clients", "limit", "ceiling", "borrows", "converged")
        return {name: getattr(self, name) for name in names} | {"rate_alone": self.alpha_rates}

    def _notes(self) -> list[str]:
        return _in_words(self)

    def __repr__(self) -> str:
        said = "no rate suits both sides"
        if self.viable:
            said = f"rate {self.rate:.4g}, taken by {self.clients @ self.borrows:.0%} of clients"
        return describe(self, ("alpha", "ceiling"), said)


def _in_words(result: PostedRate) -> list[str]:
    """The answer in a sentence or two."""
    per = f"per {result._time_unit}"
    percent, down = quantities.percent, quantities.percent_down
    if not result.viable:
        rival = np.inf if result.rival_rate is None else result.rival_rate
        most = min(result.ceiling[result.limit > 0].max(), rival)
        needs = f"needs {percent(result.floor)} {per}"
        needs = needs if np.isfinite(result.floor) else "loses at any rate"
        return [
            f"No rate suits both sides. The lender {needs}, and no client would pay more than "
            f"{percent(most)}."
        ]
    gains = (
        f"Post a rate of {down(result.rate)} {per}. {result.clients @ result.borrows:.0%} of the "
        "clients then borrow. As a share of all clients' own capital, the lender gains "
        f"{percent(result.lender_gain)} {per} and the borrowers {percent(result.borrower_gain)}. "
        f"The lender breaks even at {percent(result.floor)}, and earns the most at "
        f"{down(result.best_rate)}."
    )
    by_alpha = (
        "A separate rate for each alpha would appear to earn the lender "
        f"{percent(result.alpha_rates_claim)}. But every client would then claim the alpha with "
        f"the lowest rate, {percent(np.fmin.reduce(result.alpha_rates))}, which earns "
        f"{percent(result.alpha_rates_gain)}."
    )
    return [gains, by_alpha] if result.alpha.size > 1 else [gains]


def _for_each_alpha(limit: ArrayLike, alpha: Floats) -> Floats:
    limits = unit_mistakes.loan_limit(limit)
    if limits.size not in (1, alpha.size) or limits.ndim > 1:
        raise InputError(f"limit has shape {limits.shape}; give one, or one for each alpha.")
    if not limits.any():
        raise InputError("limit is 0, so there is no loan to price. Give one above 0.")
    return np.full(alpha.shape, limits)


def _by_alpha(pool: Pool, share: float) -> dict[str, Any]:
    """The rate that each α would get alone, and what such a menu claims and earns."""
    rates = rate_from_share(pool.most, share, pool.scale, pool.lender.floor(pool.limit))
    rates[pool.limit == 0] = np.nan
    claim = np.nansum(pool.clients * pool.limit * pool.lender.margin(rates, pool.limit))
    cheapest = np.fmin.reduce(rates, keepdims=True)
    gain = 0.0 if np.isnan(cheapest) else pool.gains(cheapest).lender[0]
    return {
        "alpha_rates": rates,
        "alpha_rates_claim": float(claim),
        "alpha_rates_gain": float(gain),
    }


def _curves(pool: Pool, marked: list[float]) -> dict[str, Any]:
    """The curves of both gains. They include both ends of every piece, so jumps are vertical."""
    top = max(pool.most.max(), float(pool.lender.funding), 0) or 0.1 * pool.scale
    points = np.concatenate(
        [np.linspace(0, 1.1 * top, _CURVE_POINTS), *pool.pieces, pool.most, marked]
    )
    rates = np.unique(points[(points >= 0) & (points <= 1.1 * top)])
    lender, borrower, _, _ = pool.gains(rates)
    return {"rates": rates, "lender_curve": lender, "borrower_curve": borrower}


def post_rate(
    market: Market | Calibration,
    alpha: ArrayLike | None = None,
    clients: ArrayLike | None = None,
    share: float = 0.5,
    limit: ArrayLike = 1.0,
    funding_rate: Rate = 0.0,
    rival_rate: Rate | None = None,
    *,
    tail_df: float | None = None,
    constraints: Constraints | None = None,
    method: Method = "auto",
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    risk: RiskMeasure = "var",
    short_fee: Any = None,
) -> PostedRate:
    """Find the one rate for all clients that maximises lender_gain^share × borrower_gain^(1 −
    share).

    A client borrows if the rate is below their ceiling and below `rival_rate`. A `Calibration` may
    be given in place of `market` and `alpha`.

    Args:
        clients: the weight of each α; equal by default.
        limit: one for all, or one for each α, such as `lending_value(returns, weights).limit`.
        rival_rate: the rate at which a client could borrow as much elsewhere.

    The other options are those of `decide_rate`.

    Examples:
        >>> posted = pj.post_rate(pj.load("port0"), [0.05, 0.2, 0.4], funding_rate=0.02)
        >>> print(f"{posted.rate:.2%}", posted.borrows)
        3.23% [False  True  True]
    """
    options = RunOptions.of(method, tol, device, dtype)
    share = checks.scalar("share", checks.share_of_ceiling(share))
    converter = data_of(getattr(market, "market", market)).converter
    funding_rate = converter.one_amount("funding_rate", funding_rate)
    rival_rate = None if rival_rate is None else converter.one_rate("rival_rate", rival_rate)
    if isinstance(market, Calibration):
        if alpha is not None and not np.array_equal(alpha, market.alpha):
            raise InputError(
                "A calibration has its own alpha. Leave alpha out, and pass clients= by keyword."
            )
        mixes = calibrated_mixes(market, constraints, options, risk, short_fee)
        risks = checks.axis("alpha", market.alpha)
        market, distribution = market.market, None
    else:
        risks = checks.axis("alpha", checks.risk_levels(alpha))
        (problem := Problem.of(market, constraints, risk, short_fee)).warn_if_few_in_tail(risks)
        mixes, distribution = route_for(problem, options).mixes(risks), problem.distribution
    limits = _for_each_alpha(limit, risks)
    ceiling, mean, volatility = (
        mixes[name].astype(float).ravel() for name in ("gamma", "expected_return", "volatility")
    )
    returns_model = distribution_for(
        tail_df, data_of(market).scenarios if risk == "cvar" else None, mixes
    )
    lender = Lender(returns_model, mean, volatility, np.asarray(funding_rate))
    most = ceiling if rival_rate is None else np.minimum(ceiling, rival_rate)
    pool = Pool(lender, most, limits, client_weights(clients, risks.size), market.scale)
    rate, floor, best_rate = pool.best(share), pool.floor(), pool.best(1.0)
    gains = pool.gains(np.array([rate]))
    data_of(market).warn_if_no_loan(lambda: np.isnan(rate))
    return PostedRate(
        rate=rate,
        viable=not np.isnan(rate),
        floor=floor,
        best_rate=best_rate,
        lender_gain=float(np.maximum(gains.lender[0], 0)),
        borrower_gain=float(gains.borrower[0]),
        share=share,
        funding_rate=funding_rate,
        rival_rate=rival_rate,
        alpha=risks,
        clients=pool.clients,
        limit=limits,
        ceiling=ceiling,
        borrows=pool.borrows(np.asarray(rate)),
        weights=mixes["weights"].reshape(risks.size, -1),
        gap=mixes["gap"].ravel(),
        converged=mixes["converged"].ravel(),
        names=market.names,
        risk=risk,
        distribution=distribution,
        _time_unit=str(period_of(market)),
        **_by_alpha(pool, share),
        **_curves(pool, [rate, floor]),
    )
