"""Loans on known mixes, along simulated paths. It checks nothing and never warns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from popl_jax._engine import (
    Advance,
    Fields,
    RunOptions,
    progress_bar,
    summed_paths,
)
from popl_jax._market.period import Period
from popl_jax._results import quantities
from popl_jax._util import Floats
from popl_jax.core._simulation import Figures, LoanGrid

from .break_even import SPREADS, break_even
from .price_paths import PriceModel

_DIMS = ("alpha", "rate", "limit", "maintenance")
EVENTS = ("call", "default", "breach")
UNSEEN = 3  # an event that no path reached is rarer than this / paths, at 95% confidence
_SAMPLE_PATHS = 40


def _figures(sums: Floats, paths: int, loans: LoanGrid, limits: int) -> tuple[Figures, Figures]:
    """Means and standard errors, each as rates by limits by margins."""
    means, squares = np.moveaxis(sums, 0, 2).swapaxes(0, 1) / paths
    errors = np.sqrt(np.maximum(squares - means**2, 0) / (paths - 1))
    mean, error = Figures(*means), Figures(*errors)  # views, written in place
    mean.lender_profit[...] += loans.limit * (loans.rate[:, None] - loans.funding_rate)

    no_default, has_loan = mean.default_probability == 0, loans.limit > 0
    error.call_probability[(mean.call_probability == 0) & has_loan] = UNSEEN / paths
    error.default_probability[no_default & has_loan] = UNSEEN / paths
    error.breach_probability[mean.breach_probability == 0] = UNSEEN / paths
    np.copyto(error.expected_loss, error.default_probability * loans.limit, where=no_default)
    np.hypot(error.expected_loss, error.lender_profit, out=error.lender_profit, where=no_default)
    shape = (len(means), loans.rate.size, limits, -1)
    return Figures(*means.reshape(shape)), Figures(*errors.reshape(shape))


@dataclass(frozen=True)
class Simulation:
    moves: PriceModel
    period: Period
    axes: dict[str, Floats]  # α, rate, limit and maintenance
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
        rounding = 100 * self.options.tol * self.moves.scale * (mix["volatility"] == 0)
        promise = np.full(rates.size, mix["gamma"] - rounding)
        loans = LoanGrid._make([rates, promise, *cells, self.funding_rate, self.slippage])
        draws = self.paths, self.moves.steps, self.delay, self.seed
        sums, sample = summed_paths(
            self.moves.of_assets(held), mix["weights"][held], loans, *draws, self.options, advance
        )
        return *_figures(sums, self.paths, loans, limits.size), sample[:_SAMPLE_PATHS]

    def _of_mix(
        self, mix: Fields, borrows: np.ndarray, has_floor: np.ndarray, advance: Advance
    ) -> Fields:
        """The figures for one mix at every rate, limit and margin, and its floors."""
        unit = max(float(mix["volatility"]), self.slippage, 0.01 * self.moves.scale)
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

    def run(self, mixes: Fields, always_borrow: bool) -> xr.Dataset:
        """The result of `simulate`, for a mix at each α."""
        alpha, rate, limit, maintenance = self.axes.values()
        under = 1 - maintenance < limit[:, None] / (1 + limit[:, None]) * (1 - 1e-14)
        declined, has_floor = ~(mixes["gamma"][:, None] > rate), ~under & (limit > 0)[:, None]
        borrows = ~declined | always_borrow
        with progress_bar(alpha.size * self.paths, "paths", self.options.progress) as advance:
            by_alpha = [
                self._of_mix({k: x[i] for k, x in mixes.items()}, borrows[i], has_floor, advance)
                for i in range(alpha.size)
            ]
        out = {name: np.stack([found[name] for found in by_alpha]) for name in by_alpha[0]}

        def unseen(event: str) -> np.ndarray:
            return (out[f"{event}_probability"] == 0) & (out[f"{event}_probability_error"] > 0)

        each = ("alpha", "limit", "maintenance")
        order = [name + suffix for name in Figures._fields for suffix in ("", "_error")]
        variables: dict[str, Any] = {
            **{name: (_DIMS, out[name].astype(self.options.dtype)) for name in order},
            **{f"{event}_unseen": (_DIMS, unseen(event)) for event in EVENTS},
            "loan": (_DIMS[:3], borrows[..., None] * limit),
            **{name: (each, out[name]) for name in ("floor", "floor_error")},
            "under_margin": (each[1:], under),
            "ceiling": (("alpha",), mixes["gamma"]),
            "converged": (("alpha",), mixes["converged"]),
            "mix_value": (("alpha", "path", "time"), out["mix_value"]),
            "declined": (_DIMS[:2], declined),
        }
        coords = self.axes | {"time": np.linspace(0, 1, self.moves.steps + 1)}
        return quantities.labelled(xr.Dataset(variables, coords, self._attrs()))

    def _attrs(self) -> dict[str, Any]:
        return {
            "kind": "simulation",
            "paths": self.paths,
            "steps": self.moves.steps,
            "seed": str(self.seed),
            "returns": self.moves.name,
            "slippage": self.slippage,
            "funding_rate": self.funding_rate,
            "time_unit": str(self.period),
            "delay": self.delay,
        }
