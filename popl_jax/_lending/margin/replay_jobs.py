"""A replay as two jobs: the book's losses, and then each account's part in the worst."""

from dataclasses import dataclass, replace
from functools import cached_property
from threading import Event
from typing import Any

import jax
import numpy as np
import xarray as xr

from popl_jax._engine import Advance, Fields, ReplayWindows, RunOptions, spans
from popl_jax._engine.jobs import Chunk, Job, Variable, fingerprint
from popl_jax._results import quantities
from popl_jax._util import Floats, workers
from popl_jax.core._replay import BookLoans

from .positions import AT_ONCE, Positions
from .rules import BookRules

_NUMBER, _COUNT = np.dtype(float), np.dtype(np.int32)
CASES = ("rule", "delay")


@dataclass(frozen=True, eq=False)
class ReplayInputs:
    positions: Positions
    kept: np.ndarray
    rate: Floats  # for one row
    rules: BookRules
    windows: ReplayWindows

    def loans(self, rule: int, which: slice | np.ndarray) -> BookLoans:
        terms = self.rules.debt[rule], self.rate, self.rules.maintenance[rule]
        return BookLoans(self.positions.rows(which)[:, self.kept], *(x[which] for x in terms))  # type: ignore[arg-type]

    @cached_property
    def identity(self) -> list[Any]:
        held, windows = [fingerprint([rows]) for _, rows in self.positions.blocks()], self.windows
        sale = [windows.values, windows.starts, windows.steps, windows.delays, windows.slippage]
        sale += [] if windows.sale_values is None else [windows.sale_values]
        return [self.positions.accounts, held, self.kept, self.rate, *self.rules, *sale]


def _accounts_a_chunk(options: RunOptions) -> int:
    """Whole parts, so that sums do not depend on how the work was cut."""
    busy = 1 if options.client is not None else max(workers(), options.placement.count)
    return -(-(options.chunk_size or 4 * busy * AT_ONCE) // AT_ONCE) * AT_ONCE


class Losses(Job):
    """Each part of the book's losses, summed over its accounts and over the starts."""

    unit, if_too_large = "thousand accounts", "Compare fewer rules or delays at once."

    def __init__(self, lending: ReplayInputs, options: RunOptions) -> None:
        self._lending, self.options, windows = lending, options, lending.windows
        sizes = {"part": -(-lending.rate.size // AT_ONCE), "rule": len(lending.rules.names)}
        sizes |= {"delay": windows.delays.size, "start": windows.starts.size, "slot": AT_ONCE}
        self.axes = {dim: np.arange(size) for dim, size in sizes.items()}
        self.variables = {
            "loss": Variable(("part", *CASES, "start"), _NUMBER),
            "defaults": Variable(("part", *CASES, "start"), _COUNT),
            "calls": Variable(("part", "rule", "start"), _COUNT),
            "own_loss": Variable(("part", *CASES, "slot"), _NUMBER),
            "own_defaults": Variable(("part", *CASES, "slot"), _COUNT),
            "own_calls": Variable(("part", "rule", "slot"), _COUNT),
        }
        self.chunks = {"part": _accounts_a_chunk(options) // AT_ONCE}

    def inputs(self) -> list[Any]:
        return ["losses", *self._lending.identity]

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        lending, placement, rules = self._lending, self.options.placement, len(self.axes["rule"])
        stop = Event()

        def add_part(item: tuple[int, int], device: jax.Device) -> None:
            first, sums = (chunk["part"].start + item[0]) * AT_ONCE, {x: out[x][item] for x in out}
            loans = lending.loans(item[1], slice(first, first + AT_ONCE))
            for calls in lending.windows.calls(loans, AT_ONCE, placement, stop):
                for whose, places in (("", calls.start), ("own_", calls.account)):
                    size = sums[f"{whose}calls"].size
                    sums[f"{whose}calls"] += np.bincount(places, None, size)
                    for delay, loss in enumerate(calls.loss):
                        sums[f"{whose}loss"][delay] += np.bincount(places, loss, size)
                        sums[f"{whose}defaults"][delay] += np.bincount(places[loss > 0], None, size)
            advance(1 / rules)

        for values in out.values():
            values[...] = 0
        placement.run(add_part, list(np.ndindex(out["calls"].shape[:2])), stop)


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
        """`worst` and `episodes` are places among the starts, for each rule and delay."""
        self._lending, self._worst, self._episodes = lending, worst, episodes
        self._inputs, self.options, self.attrs = inputs, options, whole.attrs
        self._mean = whole["expected_loss"].transpose(*CASES, "account").values
        whole = whole.squeeze([dim for dim in CASES if dim not in whole.coords])
        self.axes = {str(dim): whole[dim].values for dim in whole.dims}
        self.labels = {x: whole[x].variable for x in map(str, whole.coords) if x not in self.axes}
        self.known = {str(name): whole[name].variable for name in whole}
        cases = [dim for dim in CASES if dim in self.axes]
        own = Variable((*cases, "account"), _NUMBER)
        self.variables = {"tail_loss": own, "floor": own} if worst.size else {}
        self.variables["episode_loss"] = Variable((*cases, "episode", "account"), _NUMBER)
        self.chunks = {"account": min(_accounts_a_chunk(options), lending.rate.size)}

    def inputs(self) -> list[Any]:
        return self._inputs

    def dataset(self, out: Fields) -> xr.Dataset:
        return quantities.in_money(super().dataset(out), "loss", "expected_loss")

    def _losses(self, rule: int, accounts: np.ndarray, starts: np.ndarray, stop: Event) -> Floats:
        """Delays by starts by accounts."""
        windows = replace(self._lending.windows, starts=self._lending.windows.starts[starts])
        found = np.zeros((windows.delays.size, starts.size, accounts.size))
        loans = self._lending.loans(rule, accounts)
        for calls in windows.calls(loans, AT_ONCE, self.options.placement, stop):
            found[:, calls.start, calls.account] = calls.loss
        return found

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        cut, mean = chunk["account"], self._mean[..., chunk["account"]]
        tail, each = np.zeros(mean.shape), np.zeros((*self._episodes.shape, mean.shape[-1]))
        stop = Event()

        def fill_accounts(item: tuple[int, np.ndarray], device: jax.Device) -> None:
            rule, accounts = item
            starts = np.union1d(self._worst[rule], self._episodes[rule])
            for delay, losses in enumerate(self._losses(rule, cut.start + accounts, starts, stop)):
                worst, episodes = (
                    losses[starts.searchsorted(x[rule, delay])]
                    for x in (self._worst, self._episodes)
                )
                tail[rule, delay, accounts] = worst.sum(axis=0) / max(len(worst), 1)
                each[rule, delay][:, accounts] = episodes

        losing = [np.flatnonzero(x.any(axis=0)) for x in mean]
        items = [(i, x[span]) for i, x in enumerate(losing) for span in spans(x.size, AT_ONCE)]
        self.options.placement.run(fill_accounts, items, stop)
        found = {"episode_loss": each}
        if "floor" in out:
            debt = self._lending.rules.debt[:, None, cut]
            cost = mean + self.attrs["capital_cost"] * (tail - mean)
            floor = self.attrs["funding_rate"] + cost / np.where(debt > 0, debt, np.nan)
            found |= {"tail_loss": tail, "floor": floor}
        for name, values in found.items():
            out[name][...] = values.reshape(out[name].shape)
        advance(cut.stop - cut.start)
