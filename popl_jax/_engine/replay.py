"""Loans through the windows of a history, in tiles on a device."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from popl_jax._util import Floats
from popl_jax._util.memory import empty
from popl_jax.core import _replay

from .batching import padded, padded_assets, spans
from .placement import Placement

_ROWS, _WIDTH = 1024, 64  # sizes are multiples of these, so that histories share compiled code
_TILES, _PAIRS, _ACCELERATOR_PAIRS = 64, 256, 4096


class MarginCalls(NamedTuple):
    """An entry for each margin call."""

    start: np.ndarray  # its place among the windows
    account: np.ndarray
    loss: Floats  # delays by calls


def _grown(values: Floats, rows: int, filler: float) -> Floats:
    grown = empty((rows, padded_assets(values.shape[1])), values.dtype)
    grown.fill(filler)
    grown[: len(values), : values.shape[1]] = values
    return grown


def _up(count: int, step: int) -> int:
    return -(-count // step) * step


def _tiles(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each begins and ends, in pairs that are sorted by their first row."""
    edges = [0]
    while (first := edges[-1]) < rows.size:
        near = np.searchsorted(rows[first : first + size], rows[first] + _replay.NEAR)
        edges.append(first + int(near))
    return np.array(edges[:-1], int), np.array(edges[1:], int)


@dataclass(frozen=True, eq=False)
class ReplayWindows:
    values: Floats  # of each asset, before the first return and after each
    starts: np.ndarray  # rows of `values`, rising
    steps: int
    delays: np.ndarray
    slippage: float
    sale_values: Floats | None = None  # what a sale gets, where a halt makes that differ

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    @property
    def span(self) -> int:
        """The returns that one window needs."""
        return self.steps + int(self.delays.max())

    @property
    def _width(self) -> int:
        return _up(self.steps + _replay.NEAR, _WIDTH // 2)

    @cached_property
    def _values(self) -> list[Floats]:
        """The `values`, and any `sale_values`."""
        rows = _up(len(self.values) + _WIDTH, _ROWS)
        return [_grown(x, rows, 1.0) for x in (self.values, self.sale_values) if x is not None]

    def _extremes(self, sign: int) -> Floats:
        """Each asset's lowest point in each window, from 1; with a `sign` of −1, its highest."""
        least, covered = sign * self.values, 1
        while covered <= self.steps:
            shift = min(covered, self.steps + 1 - covered)
            least, covered = np.minimum(least[:-shift], least[shift:]), covered + shift
        found = sign * least[self.starts] / self.values[self.starts]
        return _grown(found, _up(len(found), _ROWS), 1.0)

    @cached_property
    def _lows(self) -> Floats:
        return self._extremes(1)

    @cached_property
    def _highs(self) -> Floats:
        return self._extremes(-1)

    def calls(
        self, loans: _replay.BookLoans, lanes: int, placement: Placement, stop: Event
    ) -> Iterator[MarginCalls]:
        """For at most `lanes` accounts, on the device that is computing; until `stop` is set."""
        count, highs = len(loans.debt), self._highs if (loans.holdings < 0).any() else None
        terms = (np.pad(x, (0, lanes - count)) for x in loans[1:])
        placed = jax.device_put(_replay.BookLoans(_grown(loans.holdings, lanes, 0.0), *terms))  # type: ignore[arg-type]
        screens = [
            _replay.suspects(placed, self._lows[x], None if highs is None else highs[x], self.steps)
            for x in spans(len(self._lows), _ROWS)
        ]
        failing = np.concatenate(screens)
        windows, accounts = np.divmod(np.flatnonzero(failing[: self.starts.size]), lanes)
        rows, size = self.starts[windows], _PAIRS if placement.on_cpu else _ACCELERATOR_PAIRS
        (firsts, ends), values = _tiles(rows, size), jax.device_put(self._values)
        for span in spans(firsts.size, _TILES):
            if stop.is_set():
                return
            wanted = firsts[span, None] + np.arange(size)
            pairs = np.minimum(wanted, ends[span, None] - 1)
            tiles = (padded(x[pairs], _TILES, np.dtype(np.int32)) for x in (accounts, rows))
            sale = self.steps, self.delays, self.slippage
            found = _replay.sales(
                placed, values[0], values[-1], *tiles, len(pairs), *sale, self._width
            )
            called, losses = (np.asarray(x)[: len(pairs)] for x in found)
            kept = called & (pairs == wanted)
            yield MarginCalls(
                windows[pairs[kept]], accounts[pairs[kept]], losses.swapaxes(0, 1)[:, kept]
            )
