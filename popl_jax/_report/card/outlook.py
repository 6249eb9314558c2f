"""What the contract can be expected to earn, and what it would have lost in the past."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._engine import ReplayWindows, RunOptions
from popl_jax._lending.margin.positions import of_grid
from popl_jax._lending.margin.price_paths import STEPS, PriceModel
from popl_jax._lending.margin.replay_episodes import worst_starts
from popl_jax._lending.margin.replay_jobs import ReplayInputs
from popl_jax._lending.margin.replay_rates import BookRates
from popl_jax._lending.margin.replay_results import book_losses
from popl_jax._lending.margin.replay_windows import periods_of, start_label, values_of
from popl_jax._lending.margin.rules import AccountMargins, BookRules
from popl_jax._lending.margin.settlement import delay_in_steps
from popl_jax._lending.margin.simulation import Simulation
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._market.period import Period, is_nearly_whole
from popl_jax._util import Floats, checks

from .contract import TAIL_DF, Contract, Terms

PATHS, SLOW_SALE = 10_000, "10d"
MULTIPLES = (1, 0.5, 1.5)  # of the contract's loan
_FIGURES = ("call_probability", "default_probability", "lender_profit")


def _options() -> RunOptions:
    return RunOptions.of(progress=False)  # the card shows its own stages


class Record(NamedTuple):
    """The history of loans made on every day. Shares are of the amount lent."""

    worst: float
    when: str
    called: Floats  # for each α, the share of the starts
    most_called: float  # the share of the loans, at the worst start


class Variant(NamedTuple):
    """Averages over those who borrow. Each estimate has its standard error."""

    loan: float
    call: tuple[float, float]
    default: tuple[float, float]
    profit: tuple[float, float]  # of what is lent
    record: Record | None


@dataclass(frozen=True, eq=False)
class Outlook:
    """`mean` and `volatility` are each mix's over the term: out of sample, where that is known."""

    terms: Terms
    contract: Contract
    period: Period
    mixes: Floats
    mean: Floats
    volatility: Floats
    returns: pd.DataFrame | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "simulated", cache(self.simulated))

    @property
    def rows(self) -> int | None:
        """The number of rows in the term, if there is a history and that number is whole."""
        is_whole = self.returns is not None and is_nearly_whole(self.period.horizon)
        return round(self.period.horizon) if is_whole else None

    @property
    def delay(self) -> int:
        return delay_in_steps(self.terms.delay, self.period.per_year)

    @property
    def has_slower_sale(self) -> bool:
        per_year = self.period.per_year
        return bool(self.rows and per_year and delay_in_steps(SLOW_SALE, per_year) > self.delay)

    def _moves(self, i: int, mean: float, volatility: float) -> PriceModel:
        """The mix as one asset, whose steps keep the shape and the order of its history."""
        moments = np.array([mean]), np.array([[volatility**2]])
        if self.returns is None or self.rows is None:
            return PriceModel(*moments, STEPS, TAIL_DF, None, 1)
        steps = self.returns.to_numpy() @ self.mixes[i]
        steps = (steps - steps.mean()) * volatility / ((steps.std() or 1) * self.rows**0.5)
        steps = np.maximum(steps + (1 + mean) ** (1 / self.rows) - 1, -1)
        block = checks.block_length(None, steps.size)
        return PriceModel(*moments, self.rows, None, steps[:, None], block)

    def simulated(self, i: int, delay: int | str, in_crisis: bool = False) -> xr.Dataset:
        """Simulate the loan of one α at several rates, sizes and margins.

        The sizes are `MULTIPLES` of the contract's loan and the limit that was given. The margins
        are the contract's and the one that was given.
        """
        contract, terms = self.contract, self.terms
        mean, volatility = self.mean[i], self.volatility[i]
        mean, volatility = (0.0, 2 * volatility) if in_crisis else (mean, volatility)
        moves = self._moves(i, mean, volatility)
        period = replace(self.period, horizon=self.rows or self.period.horizon)
        axes = {
            "alpha": contract.alpha[[i]],
            "rate": contract.other_rates if delay == terms.delay else np.array([contract.rate]),
            "limit": np.append(contract.loan[i] * np.array(MULTIPLES), terms.limit),
            "maintenance": np.array([contract.maintenance[i], terms.maintenance]),
        }
        steps = delay_in_steps(delay, period.years and moves.steps / period.years)
        sale = terms.funding_rate, steps, terms.slippage
        simulation = Simulation(moves, period, axes, *sale, PATHS, terms.seed, _options())
        mix = {"weights": [1.0], "volatility": volatility, "gamma": contract.ceiling[i]}
        mixes = {name: np.array([x]) for name, x in (mix | {"converged": True}).items()}
        return simulation.run(mixes, always_borrow=True)

    def one(
        self,
        i: int,
        rate: float,
        size: int = 0,
        delay: int | str | None = None,
        in_crisis: bool = False,
    ) -> Floats:
        """The `_FIGURES` and their errors. A `size` of −1 is what was asked for."""
        simulated = self.simulated(i, self.terms.delay if delay is None else delay, in_crisis)
        one = simulated.sel(rate=rate).isel(alpha=0, limit=size, maintenance=min(size, 0))
        return np.array([[one[x], one[f"{x}_error"]] for x in _FIGURES], float)

    def _loans(self, size: int) -> tuple[Floats, Floats]:
        loan, margin, terms = self.contract.loan, self.contract.maintenance, self.terms
        if size < 0:
            return 0 * loan + terms.limit, 0 * margin + terms.maintenance
        return loan * MULTIPLES[size], margin

    def variant(
        self, size: int = 0, delay: int | str | None = None, rate: float | None = None
    ) -> Variant:
        """The outcome of a variant of the contract.

        All mixes share their paths, so their standard errors are simply added.
        """
        contract, (loan, margin) = self.contract, self._loans(size)
        charged = contract.rate if rate is None else rate
        weights = contract.clients * contract.borrows_at(charged)
        weights = weights / weights.sum()
        each = [x * self.one(i, charged, size, delay) for i, x in enumerate(weights) if x]
        call, default, profit = np.sum(each, axis=0)
        record = self._record(loan, margin, delay) if rate is None else None
        lent = float(weights @ loan)
        return Variant(lent, tuple(call), tuple(default), tuple(profit / lent), record)

    def _record(self, loan: Floats, margin: Floats, delay: int | str | None) -> Record | None:
        """Replay these loans from every day of the history, if there is one."""
        rows = delay_in_steps(self.terms.delay if delay is None else delay, self.period.per_year)
        if self.returns is None or self.rows is None or self.rows + rows > len(self.returns):
            return None
        weights, frame = self.contract.weights, self.returns.loc[:, self.mixes.any(axis=0)]
        holdings = ((1 + loan) * weights)[:, None] * self.mixes[:, self.mixes.any(axis=0)]
        starts = np.arange(len(frame) - self.rows - rows + 1)
        sale = self.rows, np.array([rows]), self.terms.slippage
        windows = ReplayWindows(values_of(frame.to_numpy()), starts, *sale)
        periods = periods_of(
            "history", windows, frame.index, np.zeros(starts.size), self.period.per_year
        )
        lending = ReplayInputs(
            of_grid(holdings, list(map(str, self.contract.alpha)), list(frame)),
            np.arange(frame.shape[1]),
            BookRates.fixed(np.full(loan.size, self.contract.rate / self.rows), len(frame)),
            BookRules(["card"], [AccountMargins(margin, margin)], (loan * weights)[None]),
            windows,
        )
        found = book_losses(lending, periods, _options())
        when = start_label(periods.first[worst_starts(found, periods, 0)[1].flat[0]])
        worst = float(found["loss"].max()) / float(loan @ weights)
        most = float(found["calls"].max()) / np.count_nonzero(weights)
        return Record(worst, when, found["call_probability"].values[0, 0], most)

    def never_called(self) -> Variant:
        """The paper's loan, by the closed form that the floor rests on."""
        contract, distribution = self.contract, ReturnDistribution(TAIL_DF)
        loan, weights, record = contract.loan, contract.weights, None
        moments = (1 + loan) * self.mean - loan * contract.rate, (1 + loan) * self.volatility
        debt, lent = loan * (1 + contract.rate), float(weights @ loan)
        loss = float(weights @ distribution.expected_loss(*moments, debt)) / lent
        if self.returns is not None and self.rows is not None:
            held = self.mixes.any(axis=0)
            logs = np.log(np.maximum(1 + self.returns.to_numpy()[:, held], 1e-12)).cumsum(axis=0)
            logs = np.pad(logs, ((1, 0), (0, 0)))
            ends = np.exp(logs[self.rows :] - logs[: -self.rows]) @ self.mixes[:, held].T
            losses = np.maximum(debt - (1 + loan) * ends, 0) @ weights / lent
            when = start_label(self.returns.index[losses.argmax()])
            record = Record(float(losses.max()), when, 0 * loan, 0.0)
        default = float(weights @ distribution.below(*moments, -1.0))
        profit = contract.rate - self.terms.funding_rate - loss
        return Variant(lent, (0, 0), (default, 0), (profit, 0), record)
