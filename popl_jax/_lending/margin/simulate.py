"""`simulate`: a loan along random paths, with margin calls."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popl_jax._engine import (
    DeviceLike,
    Problem,
    RunOptions,
    route_for,
)
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import refuse_shorts
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._util import DataWarning, Floats, checks, warn
from popl_jax._util.argument_types import Precision, Rate, Rates

from .price_paths import PriceModel
from .settlement import checked_maintenance, delay_in_steps
from .simulation import EVENTS, UNSEEN, Simulation

_MOST_PATHS = 2**31 - 2**24 - 1


def simulate(
    market: Market,
    alpha: ArrayLike,
    rate: Rates,
    limit: ArrayLike,
    maintenance: ArrayLike = 0.25,
    steps: int | None = None,
    paths: int = 100_000,
    seed: int = 0,
    *,
    delay: int | str = 0,
    slippage: float = 0.0,
    funding_rate: Rate = 0.0,
    tail_df: float | None = None,
    history: Any = None,
    block: int | None = None,
    always_borrow: bool = False,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate the margin calls and losses on the optimal portfolio over the market's period.

    Returns a dataset over (alpha, rate, limit, maintenance); the manual defines each variable.

    Args:
        maintenance: the maintenance margin, as a share of the assets. It is checked at the end of
            each step.
        steps: the number of steps in the term of the loan: 252, or with a history the rows in the
            market's period.
        delay: the time from a margin call to liquidation: steps, or a duration such as "5d".
        slippage: the share of the assets lost in a forced sale.
        tail_df: Student-t steps with this many degrees of freedom, in place of lognormal ones.
        history: returns to draw the steps from, in circular blocks of `block` rows.
        always_borrow: take the loan even at a rate above the model's ceiling, where the borrower
            would have `declined` it.
        chunk_size: the most paths that a device works on at once. It does not change the result.

    Examples:
        >>> simulated = pj.simulate(pj.load("port0"), 0.48, 0.03, limit=[2, 2.5], paths=5000)
        >>> simulated["call_probability"].values.ravel().round(1)
        array([0.3, 0.6])
    """
    converter = data_of(market).converter
    axes = converter.points(alpha, rate, limit)
    axes["maintenance"] = checked_maintenance(maintenance)
    axes = {name: checks.axis(name, values) for name, values in axes.items()}
    alpha, rate, limit, maintenance = axes.values()
    paths, seed = checks.whole("paths", paths, 2, _MOST_PATHS), checks.seed(seed)
    slippage = checks.fraction("slippage", slippage)
    funding_rate = converter.one_amount("funding_rate", funding_rate)
    moves = PriceModel.of(market, steps, tail_df, history, block)
    years = period_of(market).years
    delay = delay_in_steps(delay, years and moves.steps / years)
    options = RunOptions.of("auto", None, device, dtype, progress, chunk_size=chunk_size)
    cells = limit.size * maintenance.size
    checks.fits_in_memory((120 * alpha.size * rate.size + 10**5) * cells, "Ask for fewer settings.")
    refuse_shorts(
        constraints, market.names, "simulate", "use backtest, whose margin calls take them"
    )
    mixes = route_for(Problem.of(market, constraints), RunOptions.of(device=device)).mixes(alpha)
    data_of(market).warn_if_no_loan(lambda: limit.any() and mixes["gamma"].max() <= rate.min())

    terms = funding_rate, delay, slippage, paths, seed
    simulation = Simulation(moves, period_of(market), axes, *terms, options)
    result = simulation.run(mixes, bool(always_borrow))
    _warn_of_limits(result)
    if limit.any() and not always_borrow and result["declined"].any():
        _warn_of_declining(alpha, rate, mixes["gamma"], result["declined"].values)
    return result


def _warn_of_declining(alpha: Floats, rate: Floats, ceiling: Floats, declined: np.ndarray) -> None:
    i, j = np.argwhere(declined)[0]
    more = f" (and in {declined.sum() - 1:,} more cases)" * bool(declined.sum() > 1)
    warn(
        f"The borrower declined the loan at alpha {alpha[i]:g}{more}: the rate {rate[j]:.2%} is "
        f"not below their ceiling {ceiling[i]:.2%}. Those figures are for the portfolio without a "
        "loan. To simulate the loan anyway, pass always_borrow=True (--always-borrow).",
        DataWarning,
    )


def _warn_of_limits(result: xr.Dataset) -> None:
    """Warn of loans that are called at once, and of events that are too rare for the paths."""
    under, paths = result["under_margin"].values, result.attrs["paths"]
    if under.any():
        warn(
            f"{under.sum():,} of {under.size:,} pairs of limit and maintenance are below the "
            "maintenance margin on the first day, and get a margin call at once. `under_margin` "
            "marks them.",
            DataWarning,
        )
    if events := [event for event in EVENTS if result[f"{event}_unseen"].any()]:
        warn(
            f"In some cases no path reached a {' or a '.join(events)}. That probability is not "
            f"known to be 0, only to be below {UNSEEN / paths:.2g}; `{events[0]}_unseen` marks "
            "them.",
            DataWarning,
        )
