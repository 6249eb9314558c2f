"""`simulate`: the life of the loan, with margin calls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popl_jax._engine import (
    Advance,
    DeviceLike,
    Fields,
    Problem,
    RunOptions,
    progress_bar,
    route_for,
    summed_paths,
)
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._results import quantities
from popl_jax._util import DataWarning, Floats, checks, warn
from popl_jax._util.argument_types import Precision, Rate, Rates
from popl_jax.core._simulation import Figures, Loans

from .break_even import SPREADS, break_even
from .price_paths import Moves
from .settlement import checked_maintenance, delay_in_steps

_DIMS = ("alpha", "rate", "limit", "maintenance")
_CHANCES = ("call", "default", "breach")
_MOST_PATHS = 2**31 - 2**24 - 1
_UNSEEN = 3  # an event that no path reached has, at 95%, a chance under this over their number
_SAMPLE_PATHS = 40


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


@dataclass(frozen=True)
class _Simulation:
    moves: Moves
    axes: dict[str, Floats]
    funding_rate: float
    delay: int
    slippage: float
    paths: int
    seed: int
    options: RunOptions

    def _at(self, mix: Fields, rates: Floats, advance: Advance) -> tuple[Figures, Figures, Floats]:
        """Means, errors and some paths. The first limit stands for a borrower with no loan."""
        limits, held = np.append(0, self.axes["limit"]), np.flatnonzero(mix["weights"])
        cells = [x.ravel() for x in np.meshgrid(limits, self.axes["maintenance"], indexing="ij")]
        rounding = 100 * self.options.tol * self.moves.market.scale * (mix["volatility"] == 0)
        promise = np.full(rates.size, mix["gamma"] - rounding)
        loans = Loans._make([rates, promise, *cells, self.funding_rate, self.slippage])
        draws = self.paths, self.moves.steps, self.delay, self.seed
        sums, sample = summed_paths(
            self.moves.of_assets(held), mix["weights"][held], loans, *draws, self.options, advance
        )
        return *_figures(sums, self.paths, loans, limits.size), sample[:_SAMPLE_PATHS]

    def of_mix(
        self, mix: Fields, borrows: np.ndarray, has_floor: np.ndarray, advance: Advance
    ) -> Fields:
        unit = max(float(mix["volatility"]), self.slippage, 0.01 * self.moves.market.scale)
        trials = self.funding_rate + SPREADS * unit
        rates = np.concatenate([trials, self.axes["rate"]])
        mean, error, sample = self._at(mix, rates, advance)
        out = {"mix_value": sample}
        for suffix, found in (("", mean), ("_error", error)):
            for name, x in found._asdict().items():
                asked = x[trials.size :]
                out[name + suffix] = np.where(borrows[:, None, None], asked[:, 1:], asked[:, :1])

        def profits(count: int, *figures: Any) -> Any:
            return tuple(x.lender_profit[:count, 1:][:, has_floor] for x in figures[:2])

        def trial(more: Floats) -> Any:
            padded = np.resize(more, trials.size)  # one shape for every round
            return profits(more.size, *self._at(mix, padded, lambda _: None))

        profit, profit_error = profits(trials.size, mean, error)
        floors = break_even(trials, profit, profit_error, unit, trial)
        for name, values in zip(("floor", "floor_error"), floors, strict=True):
            out[name] = np.full(has_floor.shape, np.nan)
            out[name][has_floor] = values
        return out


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
    """Buy the optimum, hold it for the market's period, and sell it all on a margin call.

    Returns a dataset over (alpha, rate, limit, maintenance); the manual defines each variable.

    Args:
        maintenance: the least equity, as a share of the assets, at the end of each step.
        steps: in the term of the loan: 252, or with a history the rows in the market's period.
        delay: from a call to the sale: steps, or a duration such as "5d".
        slippage: the share of the assets lost in a forced sale.
        tail_df: Student-t steps with this many degrees of freedom, in place of lognormal ones.
        history: returns to draw the steps from, in circular blocks of `block` rows.
        always_borrow: take the loan even at a rate above the model's ceiling, where the borrower
            would have `declined` it.
        chunk_size: the most paths that a device works on at once. It does not change the result.

    Examples:
        >>> life = pj.simulate(pj.load("port0"), 0.48, 0.03, limit=[2, 2.5], paths=5000)
        >>> life["call_probability"].values.ravel().round(1)
        array([0.3, 0.6])
    """
    yardstick = data_of(market).yardstick
    axes = yardstick.points(alpha, rate, limit)
    axes["maintenance"] = checked_maintenance(maintenance)
    axes = {name: checks.axis(name, values) for name, values in axes.items()}
    alpha, rate, limit, maintenance = axes.values()
    paths, seed = checks.whole("paths", paths, 2, _MOST_PATHS), checks.seed(seed)
    slippage = checks.fraction("slippage", slippage)
    funding_rate = yardstick.one_amount("funding_rate", funding_rate)
    moves = Moves.of(market, steps, tail_df, history, block)
    years = period_of(market).years
    delay = delay_in_steps(delay, years and moves.steps / years)
    options = RunOptions.of("auto", None, device, dtype, progress, chunk_size=chunk_size)
    cells = limit.size * maintenance.size
    checks.fits_in_memory((120 * alpha.size * rate.size + 10**5) * cells, "Ask for less.")
    mixes = route_for(Problem.of(market, constraints), RunOptions.of(device=device)).mixes(alpha)
    data_of(market).warn_if_no_loan(lambda: limit.any() and mixes["gamma"].max() <= rate.min())

    under = 1 - maintenance < limit[:, None] / (1 + limit[:, None]) * (1 - 1e-14)
    declined, has_floor = ~(mixes["gamma"][:, None] > rate), ~under & (limit > 0)[:, None]
    borrows = ~declined | bool(always_borrow)
    simulation = _Simulation(moves, axes, funding_rate, delay, slippage, paths, seed, options)
    with progress_bar(alpha.size * paths, "paths", options.progress) as advance:
        by_alpha = [
            simulation.of_mix({k: x[i] for k, x in mixes.items()}, borrows[i], has_floor, advance)
            for i in range(alpha.size)
        ]
    out = {name: np.stack([found[name] for found in by_alpha]) for name in by_alpha[0]}
    samples, floors = out.pop("mix_value"), {x: out.pop(x) for x in ("floor", "floor_error")}
    unseen = {
        event: (out[f"{event}_probability"] == 0) & (out[f"{event}_probability_error"] > 0)
        for event in _CHANCES
    }
    _warn_of(unseen, under, paths)
    if limit.any() and not borrows.all():
        _warn_of_declining(alpha, rate, mixes["gamma"], declined)

    each = ("alpha", "limit", "maintenance")
    order = [name + suffix for name in Figures._fields for suffix in ("", "_error")]
    variables: dict[str, Any] = {
        **{name: (_DIMS, out[name].astype(options.dtype)) for name in order},
        **{f"{event}_unseen": (_DIMS, flags) for event, flags in unseen.items()},
        "loan": (_DIMS[:3], borrows[..., None] * limit),
        **{name: (each, x) for name, x in floors.items()},
        "under_margin": (each[1:], under),
        "ceiling": (("alpha",), mixes["gamma"]),
        "converged": (("alpha",), mixes["converged"]),
        "mix_value": (("alpha", "path", "time"), samples),
        "declined": (_DIMS[:2], declined),
    }
    attrs = {"kind": "simulation", "paths": paths, "steps": moves.steps, "seed": str(seed)}
    attrs |= {"returns": moves.name, "slippage": slippage, "funding_rate": funding_rate}
    attrs |= {"time_unit": str(period_of(market)), "delay": delay}
    axes["time"] = np.linspace(0, 1, moves.steps + 1)
    return quantities.labelled(xr.Dataset(variables, axes, attrs))


def _warn_of_declining(alpha: Floats, rate: Floats, ceiling: Floats, declined: np.ndarray) -> None:
    i, j = np.argwhere(declined)[0]
    more = f" (and in {declined.sum() - 1:,} more cases)" * bool(declined.sum() > 1)
    warn(
        f"The borrower declined the loan at alpha {alpha[i]:g}{more}: the rate {rate[j]:.2%} is "
        f"not under his ceiling {ceiling[i]:.2%}. Those figures are for no loan. To ask about the "
        "loan anyway, pass always_borrow=True (--always-borrow).",
        DataWarning,
    )


def _warn_of(unseen: Fields, under: np.ndarray, paths: int) -> None:
    if under.any():
        warn(
            f"{under.sum():,} of {under.size:,} pairs of limit and maintenance are under the "
            "margin on the first day, and are called at once. `under_margin` marks them.",
            DataWarning,
        )
    if events := [event for event, flags in unseen.items() if flags.any()]:
        warn(
            f"In some cases no path reached a {' or a '.join(events)}. That chance is not known to "
            f"be 0, only under {_UNSEEN / paths:.2g}; `{events[0]}_unseen` marks them.",
            DataWarning,
        )
