"""The objective, the estimates and the lender's figures, as pure JAX functions."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from popl_jax._util import InputError, checks
from popl_jax._util.argument_types import EstimatorName, Shrinkage, check_choice

from ._arguments import as_floats, for_each_asset, market_arrays, one_number, risk_multiple
from ._control import standard_promotion
from ._estimates import covariance_rule, estimated
from ._losses import Distribution
from ._margin import Margin, Settlement, held_through
from ._problem import Matrix, Moments, Region, Scalar, Vector, volatility
from ._sharding import varying_like


class LoanOutcomes(NamedTuple):
    """The lender's outcomes, for each unit of the borrower's own capital."""

    default_probability: Scalar
    expected_loss: Scalar
    lender_profit: Scalar


def _portfolio(
    weights: ArrayLike, mean: ArrayLike, cov: ArrayLike, short_fee: ArrayLike | None
) -> tuple[Vector, Scalar, Scalar]:
    """The holdings, their mean after any fee, and their volatility."""
    mean, cov = market_arrays(mean, cov)
    if (held := jnp.asarray(weights, mean.dtype)).shape != mean.shape:
        raise InputError(
            f"weights has shape {held.shape}, and mean {mean.shape}. Use jax.vmap for several."
        )
    held, mean, cov = varying_like((held, mean, cov), (held, mean, cov))
    fee = for_each_asset("short_fee", short_fee, 0, mean)
    with jax.default_matmul_precision("highest"):
        risk = volatility(Moments.of(mean, (cov + cov.T) / 2), held)
        return held, mean @ held + fee @ jnp.minimum(held, 0), risk


@standard_promotion
def gamma(
    weights: ArrayLike,
    mean: ArrayLike,
    cov: ArrayLike,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    deposit_rate: ArrayLike | None = None,
    *,
    short_fee: ArrayLike | None = None,
) -> jax.Array:
    """The α-quantile of a portfolio's return on own capital: the objective that `solve` maximises.

    The weights are multiples of own capital. If they sum to more than 1, the excess is borrowed at
    `rate`. Capital that they leave uninvested earns `deposit_rate`, or `rate` if that is not given.

    Examples:
        >>> market = pj.load("port0")
        >>> print(f"{pj.core.gamma(np.full(4, 0.25), market.mean, market.cov, 0.2):.3f}")
        0.015
    """
    held, earned, risk = _portfolio(weights, mean, cov, short_fee)
    scalar, loan = partial(one_number, held.dtype), jnp.sum(held) - 1
    deposit = None if deposit_rate is None else scalar("deposit_rate", deposit_rate)
    interest = Region(scalar("rate", rate), loan, None, deposit).interest(loan)
    return earned - interest - risk_multiple(scalar("alpha", alpha)) * risk


@standard_promotion
def moments(
    returns: ArrayLike, estimator: EstimatorName = "sample", *, shrinkage: Shrinkage = None
) -> tuple[Vector, Matrix]:
    """The mean and the covariance of one row of `returns`, which are periods by assets.

    `estimator` and `shrinkage` are those of `Market.from_returns`. Missing values give NaN.

    Examples:
        >>> mean, cov = pj.core.moments(np.array([[0.1, 0.0], [-0.1, 0.02], [0.3, 0.04]]))
        >>> print(np.asarray(mean, float).round(2))
        [0.1  0.02]
    """
    check_choice("estimator", estimator, EstimatorName)
    if shrinkage not in (None, True, False, "ledoit-wolf"):
        raise InputError(f"shrinkage={shrinkage!r} is unknown; use 'ledoit-wolf' or None.")
    if (rows := as_floats(returns)[0]).ndim != 2 or len(rows) < 2:
        raise InputError(f"returns has shape {rows.shape}; give two or more periods, by assets.")
    with jax.default_matmul_precision("highest"):
        return estimated(rows, estimator, covariance_rule(estimator, shrinkage))


@standard_promotion
def loan_outcomes(
    weights: ArrayLike,
    mean: ArrayLike,
    cov: ArrayLike,
    rate: ArrayLike,
    funding_rate: ArrayLike = 0.0,
    tail_df: float | None = None,
    *,
    short_fee: ArrayLike | None = None,
) -> LoanOutcomes:
    """The lender's default probability, expected loss and profit, as `stress` defines them.

    The loan is the sum of the weights less 1, and is held to term. Returns are normal, or Student's
    t if `tail_df` is given. That must be a plain number, which cannot be traced.

    Examples:
        >>> market = pj.load("port0")
        >>> found = pj.core.loan_outcomes(np.full(4, 0.75), market.mean, market.cov, 0.03, 0.01)
        >>> print(f"{found.lender_profit:.3f}")
        0.040
    """
    if tail_df is not None and (tail_df := checks.scalar("tail_df", tail_df)) <= 2:
        raise InputError(f"tail_df = {tail_df:g} has no finite variance; it must be above 2.")
    held, earned, risk = _portfolio(weights, mean, cov, short_fee)
    scalar, distribution = partial(one_number, held.dtype), Distribution(tail_df)
    rate, loan = scalar("rate", rate), jnp.sum(held) - 1
    loan = jnp.where(loan > Region(rate, jnp.abs(loan)).rounding, loan, 0)
    own = earned - loan * rate
    loss = distribution.expected_loss(own, risk, loan * (1 + rate))
    chance = jnp.where(loan > 0, distribution.below(own, risk, -1.0), 0)
    return LoanOutcomes(chance, loss, loan * (rate - scalar("funding_rate", funding_rate)) - loss)


@standard_promotion
def margin_call(
    values: ArrayLike,
    loan: ArrayLike,
    rate: ArrayLike,
    maintenance: ArrayLike,
    *,
    delay: ArrayLike = 0,
    slippage: ArrayLike = 0.0,
) -> Settlement:
    """Hold a long portfolio and its loan through one path, under the rule of `simulate`.

    `values` are the portfolio's value at the start and after each step, in any unit. `rate` is for
    the whole path. When equity falls below `maintenance`, everything is sold `delay` steps later,
    or at the path's end, less `slippage`. `equity` is differentiable, with the step of the call
    held fixed.

    Examples:
        >>> end = pj.core.margin_call(np.array([100, 80, 60, 90]), 1, 0.0, maintenance=0.25)
        >>> print(end.called, f"{end.equity:.2f}")
        True 0.20
    """
    if (path := as_floats(values)[0]).ndim != 1 or path.size < 2:
        raise InputError(f"values has shape {path.shape}; give one path. Use jax.vmap for several.")
    scalar = partial(one_number, path.dtype)
    steps = one_number(jnp.int32, "delay", jnp.ceil(delay))
    margin = Margin(scalar("maintenance", maintenance), steps, scalar("slippage", slippage))
    terms = scalar("loan", loan), scalar("rate", rate), margin
    return held_through(path / path[0], path.size - 1, *terms)
