"""`simulate`: the life of the loan, with margin calls."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from .._base import DataWarning, Floats, InputError, checks, quantities, warn
from .._running import (
    DeviceLike,
    Fields,
    Problem,
    RunOptions,
    progress_bar,
    route_for,
    summed_paths,
)
from ..constraints import Constraints
from ..core._simulation import Figures, Loans
from ..market import Market, require_market
from ._motion import Moves

_DIMS = ("alpha", "rate", "limit", "maintenance")
_CHANCES = ("call", "default", "breach")
_TRIAL_SPREADS = np.array([0, 0.03, 0.15, 0.6])  # over the funding rate, in volatilities of the mix
_UNSEEN = 3  # an event that no path reached has, at 95%, a chance under this over their number
_SAMPLE_PATHS = 40


def _floor(rates: Floats, profit: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Where the profit, which is nearly linear in the rate, crosses 0 between the trial rates."""
    high = np.clip(np.argmax(profit >= 0, axis=0), 1, None)
    under, over = (np.take_along_axis(profit, x[None], 0)[0] for x in (high - 1, high))
    with np.errstate(all="ignore"):
        run = (rates[high] - rates[high - 1]) / (over - under)
        floor = np.where(profit[0] >= 0, rates[0], rates[high - 1] - under * run)
        floor_error = np.take_along_axis(error, high[None] - 1, 0)[0] * run
    covered = (profit >= 0).any(axis=0)
    return np.where(covered, floor, np.inf), np.where(covered, floor_error, np.nan)


def _figures(sums: Floats, paths: int, loans: Loans, limits: int) -> tuple[Figures, Figures]:
    """Means and standard errors, each as rates by limits by margins."""
    means, squares = np.moveaxis(sums, 0, 2).swapaxes(0, 1) / paths
    errors = np.sqrt(np.maximum(squares - means**2, 0) / (paths - 1))
    mean, error = Figures(*means), Figures(*errors)  # views, written in place
    mean.lender_profit[...] += loans.limit * (loans.rate[:, None] - loans.funding_rate)

    no_default, has_loan = mean.default_probability == 0, loans.limit > 0
    error.call_probability[(mean.call_probability == 0) & has_loan] = _UNSEEN / paths
    error.default_probability[no_default & has_loan] = _UNSEEN / paths
    error.breach_probability[mean.breach_probability == 0] = _UNSEEN / paths
    np.copyto(error.expected_loss, error.default_probability * loans.limit, where=no_default)
    np.hypot(error.expected_loss, error.lender_profit, out=error.lender_profit, where=no_default)
    shape = (len(means), loans.rate.size, limits, -1)
    return Figures(*means.reshape(shape)), Figures(*errors.reshape(shape))


def _by_paths(
    moves: Moves,
    mixes: Fields,
    axes: dict[str, Floats],
    funding_rate: float,
    slippage: float,
    paths: int,
    seed: int,
    options: RunOptions,
) -> tuple[Fields, Fields, Floats]:
    """The figures and the floor, each with its errors; and some paths of each mix."""
    alpha, rate, limit, maintenance = axes.values()
    shape, scale = tuple(values.size for values in axes.values()), moves.market.scale
    limits = np.append(0, limit)  # the first stands for a borrower who takes no loan
    cells = [x.ravel() for x in np.meshgrid(limits, maintenance, indexing="ij")]
    out = {name + suffix: np.empty(shape) for name in Figures._fields for suffix in ("", "_error")}
    floors = {name: np.empty((alpha.size, *shape[2:])) for name in ("floor", "floor_error")}
    samples = []
    with progress_bar(alpha.size * paths, "paths", options.progress) as advance:
        for i, mix in enumerate(mixes["weights"]):
            ceiling, risk, held = mixes["gamma"][i], mixes["volatility"][i], np.flatnonzero(mix)
            trials = funding_rate + _TRIAL_SPREADS * max(risk, slippage, 0.01 * scale)
            rates = np.concatenate([trials, rate])
            promise = np.full(rates.size, ceiling - 100 * options.tol * scale * (risk == 0))
            loans = Loans._make([rates, promise, *cells, funding_rate, slippage])
            sums, sample = summed_paths(
                moves.of_assets(held), mix[held], loans, paths, moves.steps, seed, options, advance
            )
            mean, error = _figures(sums, paths, loans, limits.size)
            profits = (x.lender_profit[: trials.size, 1:] for x in (mean, error))
            floors["floor"][i], floors["floor_error"][i] = _floor(trials, *profits)
            borrows = (ceiling > rate)[:, None, None]
            for suffix, found in (("", mean), ("_error", error)):
                for name, x in found._asdict().items():
                    asked = x[trials.size :]
                    out[name + suffix][i] = np.where(borrows, asked[:, 1:], asked[:, :1])
            samples.append(sample[:_SAMPLE_PATHS])
    return out, floors, np.array(samples)


def simulate(
    market: Market,
    alpha: ArrayLike,
    rate: ArrayLike,
    limit: ArrayLike,
    maintenance: ArrayLike = 0.25,
    steps: int | None = None,
    paths: int = 100_000,
    seed: int = 0,
    *,
    slippage: float = 0.0,
    funding_rate: float = 0.0,
    tail_df: float | None = None,
    history: Any = None,
    block: int | None = None,
    constraints: Constraints | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Buy the optimum, hold it for the market's period, and sell it all on a margin call.

    Returns a dataset over (alpha, rate, limit, maintenance); docs/periods.md defines each variable.

    Args:
        maintenance: the least equity, as a share of the assets, at the end of each step.
        steps: in the term of the loan: 252, or with a history the rows in the market's period.
        slippage: the share of the assets lost in a forced sale.
        tail_df: Student-t steps with this many degrees of freedom, in place of lognormal ones.
        history: returns to draw the steps from, in circular blocks of `block` rows.
        chunk_size: the most paths that a device works on at once. It does not change the result.
    """
    axes = checks.point_inputs(alpha, rate, limit)
    axes["maintenance"] = checks.within_unit("maintenance", maintenance)
    axes = {name: checks.axis(name, values) for name, values in axes.items()}
    alpha, rate, limit, maintenance = axes.values()
    checks.refuse(
        "maintenance", maintenance, maintenance == 1, "allows no loan; it must be under 1."
    )
    paths, seed = checks.whole("paths", paths, 2), checks.whole("seed", seed, 0)
    if paths >= 2**31 - 2**24:
        raise InputError(f"paths = {paths:,} is too many; the most is two billion.")
    slippage = checks.scalar("slippage", checks.within_unit("slippage", slippage))
    funding_rate = checks.scalar("funding_rate", funding_rate)
    moves = Moves.of(require_market(market), steps, tail_df, history, block)
    options = RunOptions.of("auto", None, device, dtype, progress, chunk_size=chunk_size)
    cells = limit.size * maintenance.size
    checks.fits_in_memory((120 * alpha.size * rate.size + 10**5) * cells, "Ask for less.")
    market._doubt_yearly(rate=rate, funding_rate=funding_rate)
    mixes = route_for(Problem.of(market, constraints), RunOptions.of(device=device)).mixes(alpha)
    market._explain_no_loan(lambda: limit.any() and mixes["gamma"].max() <= rate.min())

    out, floors, samples = _by_paths(
        moves, mixes, axes, funding_rate, slippage, paths, seed, options
    )
    under = 1 - maintenance < limit[:, None] / (1 + limit[:, None]) * (1 - 1e-14)
    unseen = {
        event: (out[f"{event}_probability"] == 0) & (out[f"{event}_probability_error"] > 0)
        for event in _CHANCES
    }
    _warn_of(unseen, under, paths)

    each, no_floor = ("alpha", "limit", "maintenance"), under | (limit == 0)[:, None]
    variables: dict[str, Any] = {
        **{name: (_DIMS, x.astype(options.dtype)) for name, x in out.items()},
        **{f"{event}_unseen": (_DIMS, flags) for event, flags in unseen.items()},
        "loan": (_DIMS[:3], (mixes["gamma"][:, None] > rate)[..., None] * limit),
        **{name: (each, np.where(no_floor, np.nan, x)) for name, x in floors.items()},
        "under_margin": (each[1:], under),
        "ceiling": (("alpha",), mixes["gamma"]),
        "converged": (("alpha",), mixes["converged"]),
        "mix_value": (("alpha", "path", "time"), samples),
    }
    attrs = {"kind": "simulation", "paths": paths, "steps": moves.steps, "seed": str(seed)}
    attrs |= {"returns": moves.name, "slippage": slippage, "funding_rate": funding_rate}
    attrs["time_unit"] = str(market._period)
    axes["time"] = np.linspace(0, 1, moves.steps + 1)
    return quantities.labelled(xr.Dataset(variables, axes, attrs))


def _warn_of(unseen: Fields, under: np.ndarray, paths: int) -> None:
    if under.any():
        warn(
            f"{under.sum():,} of {under.size:,} pairs of limit and maintenance are under the "
            "margin on the first day, and are sold at once. `under_margin` marks them.",
            DataWarning,
        )
    if events := [event for event, flags in unseen.items() if flags.any()]:
        warn(
            f"In some cases no path reached a {' or a '.join(events)}. That chance is not known to "
            f"be 0, only under {_UNSEEN / paths:.2g}; `{events[0]}_unseen` marks them.",
            DataWarning,
        )
