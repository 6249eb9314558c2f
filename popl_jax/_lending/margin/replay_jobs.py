"""A replay as two jobs: the book's income and losses, and then each account's part in the worst."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event
from typing import Any

import jax
import numpy as np
import xarray as xr

from popl_jax._engine import Advance, Fields, Placement, ReplayWindows, RunOptions, spans
from popl_jax._engine.jobs import Chunk, Job, Variable, fingerprint
from popl_jax._engine.replay import MarginCalls, placed_loans, staying
from popl_jax._results import quantities
from popl_jax._util import Floats, workers
from popl_jax.core._replay import FIGURES, BookLoans

from .positions import AT_ONCE, Positions
from .replay_rates import BookRates
from .rules import BookRules

_NUMBER = np.dtype(float)
CASES = ("rule", "policy", "delay")
SUMS = (*FIGURES, "balance")


@dataclass(frozen=True, eq=False)
class ReplayInputs:
    positions: Positions
    kept: np.ndarray
    rates: BookRates
    rules: BookRules
    windows: ReplayWindows

    def loans(self, rule: int, which: slice | np.ndarray, lanes: int = AT_ONCE) -> BookLoans:
        """The loans of at most `lanes` accounts, on the device."""
        rows = self.positions.rows(which)
        held = (x[:, self.kept] for x in (rows, self.rules.margins[rule].pledged(which, rows)))
        terms = (x[rule, which] for x in (self.rules.debt, self.rates.rate, self.rates.floats))
        return placed_loans(BookLoans(*held, *terms, *self.rates.moments[:, which]), lanes)  # type: ignore[arg-type]

    def calls(self, loans: BookLoans, placement: Placement, stop: Event) -> Iterator[MarginCalls]:
        return self.windows.calls(loans, self.rates.rows, self.rates.attrition, placement, stop)

    def only(self, starts: np.ndarray) -> "ReplayInputs":
        """The same inputs with only the windows at these positions, which must be rising."""
        return replace(self, windows=replace(self.windows, starts=self.windows.starts[starts]))

    @cached_property
    def identity(self) -> list[Any]:
        """The identity of a book at its own fixed rates. Stores keep it, so it must not change."""
        held, windows = [fingerprint([rows]) for _, rows in self.positions.blocks()], self.windows
        sale = [windows.values, windows.starts, windows.steps, windows.delays, windows.slippage]
        sale += [] if windows.sale_values is None else [windows.sale_values]
        sale += [] if windows.asset_delays is None else [windows.asset_delays]
        rate = self.rates.rate[0, :, 0]
        return [self.positions.accounts, held, self.kept, rate, *self.rules.identity(), *sale]


def _accounts_a_chunk(options: RunOptions) -> int:
    """Whole parts, so that sums do not depend on how the work was cut."""
    busy = 1 if options.client is not None else max(workers(), options.placement.count)
    return -(-(options.chunk_size or 4 * busy * AT_ONCE) // AT_ONCE) * AT_ONCE


def held_to_term(lending: ReplayInputs, loans: BookLoans) -> list[Floats]:
    """The sums by start and by account if no loan were called.

    Each array is starts or accounts, by `SUMS`, by policies, by one delay. Each figure is a sum of
    products of one factor for the start and one for the account. Who stays depends on the start
    only through the benchmark, which takes few distinct levels.
    """
    rates, (starts, steps) = lending.rates, (lending.windows.starts, lending.windows.steps)
    benchmark, funding = (x[..., starts + steps] - x[..., starts] for x in rates.rows.before())
    lent = np.broadcast_to(np.maximum(np.asarray(loans.debt), 0), (len(benchmark), len(loans.debt)))
    ones = np.ones(benchmark.shape)
    # Policies by starts, or by accounts, by the four parts: balance, spread, benchmark, funding.
    of_start = np.stack([ones, ones * steps, benchmark, ones * funding], axis=-1)
    rate, floats = np.asarray(loans.rate).T, np.asarray(loans.floats).T
    of_account = np.stack([lent, lent * rate, lent * floats, lent], axis=-1)
    all_stay = [
        of_start * of_account.sum(axis=1, keepdims=True),
        of_account * of_start.sum(axis=1, keepdims=True),
    ]
    expected = all_stay
    if rates.attrition is not None:
        opening = rates.rows.benchmark[:, starts] * (floats != floats[0]).any()
        if len(np.unique(rates.rows.benchmark, axis=0)) > 1 or rates.moments.any():
            opening = rates.rows.benchmark[:, starts]
        levels, level = np.unique(opening, axis=1, return_inverse=True)
        at_level, stayed = np.zeros((2, len(benchmark), levels.shape[1], 4))
        np.add.at(at_level.swapaxes(0, 1), level.ravel(), of_start.swapaxes(0, 1))
        terms = np.zeros(of_account.shape)
        for span, stays in staying(loans, levels, rates.attrition):
            stayed[:, span] = stays @ of_account
            terms += stays.swapaxes(1, 2) @ at_level[:, span]
        expected = [of_start * stayed[:, level.ravel()], of_account * terms]
    found = [np.zeros((x.shape[1], len(SUMS), len(x), 1)) for x in expected]
    for sums, x, every in zip(found, expected, all_stay, strict=True):
        figures = {
            "balance": x[..., 0],
            "interest": x[..., 1] + x[..., 2],
            "funding_cost": x[..., 3],
            "profit_if_all_stay": every[..., 1] + every[..., 2] - every[..., 3],
        }
        for name, values in figures.items():
            sums[:, SUMS.index(name), :, 0] = values.T
    return found


class Losses(Job):
    """The job that sums each part of the book's income and losses, by start and by account."""

    unit = "thousand accounts"
    if_too_large = "Compare fewer policies, rules or delays at once."

    def __init__(self, lending: ReplayInputs, options: RunOptions) -> None:
        self._lending, self.options, windows = lending, options, lending.windows
        sizes = {"part": -(-len(lending.positions.accounts) // AT_ONCE), "sum": len(SUMS)}
        sizes |= {"rule": len(lending.rules.names), "policy": len(lending.rates.names)}
        sizes |= {"delay": windows.delays.size, "start": windows.starts.size, "slot": AT_ONCE}
        self.axes = {dim: np.arange(size) for dim, size in sizes.items()}
        self.variables = {
            f"by_{dim}": Variable(("part", "rule", dim, "sum", *CASES[1:]), _NUMBER)
            for dim in ("start", "slot")
        }
        self.chunks = {"part": _accounts_a_chunk(options) // AT_ONCE}

    def inputs(self) -> list[Any]:
        return ["sums", *self._lending.identity, *self._lending.rates.identity()]

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        lending, placement, rules = self._lending, self.options.placement, len(self.axes["rule"])
        stop = Event()

        def add_part(item: tuple[int, int], device: jax.Device) -> None:
            first = (chunk["part"].start + item[0]) * AT_ONCE
            by_start, by_slot = out["by_start"][item], out["by_slot"][item]
            loans = lending.loans(item[1], slice(first, first + AT_ONCE))
            by_start[...], by_slot[...] = held_to_term(lending, loans)
            for calls in lending.calls(loans, placement, stop):
                low, high = calls.start[0], calls.start[-1] + 1
                by_start[low:high, : len(FIGURES)] += calls.summed(calls.start - low, high - low)
                by_slot[:, : len(FIGURES)] += calls.summed(calls.account, AT_ONCE)
            advance(1 / rules)

        placement.run(add_part, list(np.ndindex(out["by_start"].shape[:2])), stop)


class Shares(Job):
    """The whole result: what `Losses` found, and each account's loss at the book's worst starts."""

    unit = "accounts"

    def __init__(
        self,
        lending: ReplayInputs,
        whole: xr.Dataset,
        worst: np.ndarray,
        episodes: np.ndarray,
        inputs: list[Any],
        options: RunOptions,
    ) -> None:
        """`worst` and `episodes` are places among the starts, for each of the `CASES`."""
        self._lending, self._worst, self._episodes = lending, worst, episodes
        self._inputs, self.options, self.attrs = inputs, options, whole.attrs
        self._mean = whole["expected_loss"].transpose(*CASES, "account").values
        balance = whole["expected_balance"] if "expected_balance" in whole else whole["debt"]
        self._balance = balance.variable.set_dims(whole["expected_loss"].sizes).values
        whole = whole.squeeze([dim for dim in CASES if dim not in whole.coords])
        self.axes = {str(dim): whole[dim].values for dim in whole.dims}
        self.labels = {x: whole[x].variable for x in map(str, whole.coords) if x not in self.axes}
        self.known = {str(name): whole[name].variable for name in whole}
        cases = [dim for dim in CASES if dim in self.axes]
        own = Variable((*cases, "account"), _NUMBER)
        self.variables = {"tail_loss": own, "floor": own} if worst.size else {}
        self.variables["episode_loss"] = Variable((*cases, "episode", "account"), _NUMBER)
        self.chunks = {"account": min(_accounts_a_chunk(options), whole.sizes["account"])}

    def inputs(self) -> list[Any]:
        return self._inputs

    def dataset(self, out: Fields) -> xr.Dataset:
        return quantities.in_money(super().dataset(out), "loss", "expected_loss")

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        cut, mean = chunk["account"], self._mean[..., chunk["account"]]
        tail, each = np.zeros(mean.shape), np.zeros((*self._episodes.shape, mean.shape[-1]))
        placement, stop = self.options.placement, Event()

        def fill_accounts(item: tuple[int, np.ndarray], device: jax.Device) -> None:
            rule, accounts = item
            starts = np.union1d(self._worst[rule], self._episodes[rule])
            lending = self._lending.only(starts)
            losses = np.zeros((starts.size, accounts.size, *mean.shape[1:3]))
            for calls in lending.calls(lending.loans(rule, cut.start + accounts), placement, stop):
                losses[calls.start[calls.counts], calls.account[calls.counts]] = calls.loss()
            for case in np.ndindex(mean.shape[1:3]):
                worst, episodes = (
                    losses[starts.searchsorted(x[rule][case]), :, case[0], case[1]]
                    for x in (self._worst, self._episodes)
                )
                tail[rule][case][accounts] = worst.sum(axis=0) / max(len(worst), 1)
                each[rule][case][:, accounts] = episodes

        placement.run(fill_accounts, losing_accounts(mean), stop)
        found = {"episode_loss": each}
        if "floor" in out:
            floor = floor_rate(mean, tail, self._balance[..., cut], self.attrs)
            found |= {"tail_loss": tail, "floor": floor}
        for name, values in found.items():
            out[name][...] = values.reshape(out[name].shape)
        advance(cut.stop - cut.start)


def losing_accounts(mean_loss: Floats) -> list[tuple[int, np.ndarray]]:
    """Each rule with the accounts that ever cause a loss under it, at most `AT_ONCE` at a time."""
    losing = [np.flatnonzero(x.any(axis=(0, 1))) for x in mean_loss]
    return [(i, x[span]) for i, x in enumerate(losing) for span in spans(x.size, AT_ONCE)]


def floor_rate(mean: Floats, bad: Floats, balance: Floats, attrs: Any) -> Floats:
    """The rate that covers funding, the `mean` loss, and the capital held against a `bad` loss."""
    cost = mean + attrs["capital_cost"] * (bad - mean)
    return attrs["funding_rate"] + cost / np.where(balance > 0, balance, np.nan)
