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
from popl_jax.core._attrition import Attrition

from .batching import padded, padded_assets, spans
from .placement import PerDevice, Placement

_ROWS, _WIDTH = 1024, 64  # sizes are multiples of these, so that histories share compiled code
_TILES, _FEWEST_TILES, _PAIRS, _ACCELERATOR_PAIRS = 64, 8, 256, 4096
_LEVELS = 64


class MarginCalls(NamedTuple):
    """An entry for each pair of start and account that may have a margin call."""

    start: np.ndarray  # its place among the windows
    account: np.ndarray
    counts: np.ndarray  # False for the copies that fill a tile
    step: np.ndarray  # pairs by policies: that of the call, or beyond the term
    figures: Floats  # pairs by `FIGURES` by policies by delays

    def summed(self, places: np.ndarray, size: int) -> Floats:
        """The figures of the pairs that share a place, as an array of `size` places."""
        from scipy import sparse  # which is slow to load

        matrix = sparse.csc_array(
            (self.counts.astype(float), places, np.arange(places.size + 1)), (size, places.size)
        )
        sums = matrix @ self.figures.reshape(places.size, -1)
        return sums.reshape(size, *self.figures.shape[1:])

    def loss(self) -> Floats:
        """Pairs by policies by delays, for the pairs that count."""
        return self.figures[self.counts, _replay.FIGURES.index("loss")]


class RowRates(NamedTuple):
    """The benchmark rates and the funding rate for each row of the history."""

    benchmark: Floats  # policies by rows, each with its floor
    funding: Floats

    def before(self) -> tuple[Floats, Floats]:
        """The cumulative rates before each row, with one more entry for the history's end."""
        benchmark = np.pad(self.benchmark, ((0, 0), (1, 0))).cumsum(axis=1)
        return benchmark, np.append(0, self.funding.cumsum())

    def paths(self, rows: int) -> _replay.RatePaths:
        """The rates and their cumulative sums, padded with zeros to `rows` rows."""
        every = self.benchmark, *self.before()
        wide = (np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, rows - x.shape[-1])]) for x in every)
        return _replay.RatePaths(*wide)  # type: ignore[arg-type]

    def most_before(self) -> Floats:
        """A cumulative sum whose rise over any run of rows bounds the cost of every benchmark."""
        return np.append(0, self.benchmark.max(axis=0, initial=0).cumsum())


def grown(values: Floats, rows: int, filler: float) -> Floats:
    wider = empty((rows, padded_assets(values.shape[1])), values.dtype)
    wider.fill(filler)
    wider[: len(values), : values.shape[1]] = values
    return wider


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _tiles(rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each tile, for pairs that are sorted by their first row."""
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
    asset_delays: np.ndarray | None = None  # where size makes a sale take longer

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    @property
    def span(self) -> int:
        """The returns that one window needs."""
        slowest = 0 if self.asset_delays is None else self.asset_delays.max()
        return self.steps + int(max(self.delays.max(), slowest))

    @property
    def sale(self) -> _replay.Sale:
        each = self.asset_delays
        each = None if each is None else np.pad(each, (0, padded_assets(each.size) - each.size))
        return _replay.Sale(self.steps, self.delays, self.slippage, each)  # type: ignore[arg-type]

    @property
    def _width(self) -> int:
        return rounded_up(self.steps + _replay.NEAR, _WIDTH // 2)

    @cached_property
    def _values(self) -> list[Floats]:
        """The `values`, and any `sale_values`."""
        rows = rounded_up(len(self.values) + _WIDTH, _ROWS)
        return [grown(x, rows, 1.0) for x in (self.values, self.sale_values) if x is not None]

    def _extremes(self, sign: int) -> Floats:
        """Each asset's lowest relative value in each window; with a `sign` of −1, its highest."""
        least, covered = sign * self.values, 1
        while covered <= self.steps:
            shift = min(covered, self.steps + 1 - covered)
            least, covered = np.minimum(least[:-shift], least[shift:]), covered + shift
        found = sign * least[self.starts] / self.values[self.starts]
        return grown(found, rounded_up(len(found), _ROWS), 1.0)

    @cached_property
    def _lows(self) -> Floats:
        return self._extremes(1)

    @cached_property
    def _highs(self) -> Floats:
        return self._extremes(-1)

    @cached_property
    def _placed(self) -> PerDevice:
        return PerDevice()

    def _on_device(self, name: str) -> Any:
        """One of the arrays above, sent once to the device that is computing. Extremes are in
        blocks of rows."""

        def send() -> Any:
            whole = getattr(self, name)
            parts = whole if name == "_values" else np.split(whole, len(whole) // _ROWS)
            return jax.device_put(parts)

        return self._placed.get(
            (jax.default_device.value, jax.dtypes.canonicalize_dtype(float), name), send
        )

    def _rate_paths(self, rates: RowRates) -> tuple[_replay.RatePaths, Floats]:
        """The rates padded like the values, and the highest benchmark cost in each window."""
        highest = rates.most_before()
        most = highest[self.starts + self.steps] - highest[self.starts]
        return rates.paths(len(self._values[0])), np.pad(most, (0, len(self._lows) - most.size))

    def calls(
        self,
        loans: _replay.BookLoans,
        rates: RowRates,
        attrition: Attrition | None,
        placement: Placement,
        stop: Event,
    ) -> Iterator[MarginCalls]:
        """Yield the margin calls of loans from `placed_loans`, until `stop` is set."""
        lanes, policies = loans.rate.shape
        lows, (paths, most) = self._on_device("_lows"), self._rate_paths(rates)
        is_short = (np.asarray(loans.pledged) < 0).any()
        highs = self._on_device("_highs") if is_short else [None] * len(lows)
        screens = [
            _replay.suspects(loans, low, high, most[span], self.steps)
            for low, high, span in zip(lows, highs, spans(most.size, _ROWS), strict=True)
        ]
        failing = np.concatenate(screens)
        windows, accounts = np.divmod(np.flatnonzero(failing[: self.starts.size]), lanes)
        rows, size = self.starts[windows], _PAIRS if placement.on_cpu else _ACCELERATOR_PAIRS
        (firsts, ends), values, paths = (
            _tiles(rows, size),
            self._on_device("_values"),
            jax.device_put(paths),
        )
        at_once = max(_TILES // (policies * self.delays.size), _FEWEST_TILES)
        for span in spans(firsts.size, at_once):
            if stop.is_set():
                return
            wanted = firsts[span, None] + np.arange(size)
            pairs = np.minimum(wanted, ends[span, None] - 1)
            tiles = (padded(x[pairs], at_once, np.dtype(np.int32)) for x in (accounts, rows))
            history = paths, attrition, self.sale, values[0], values[-1]
            found = _replay.sales(loans, *history, *tiles, len(pairs), self._width)
            step, figures = (np.asarray(x).reshape(-1, *x.shape[2:])[: pairs.size] for x in found)
            counts, pairs = (pairs == wanted).ravel(), pairs.ravel()
            yield MarginCalls(windows[pairs], accounts[pairs], counts, step, figures)


def placed_loans(loans: _replay.BookLoans, lanes: int) -> _replay.BookLoans:
    """The loans on the device, padded with empty accounts so that all parts share compiled code."""
    more = lanes - len(loans.debt)
    terms = (np.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1)) for x in loans[2:])
    held = (grown(np.asarray(x), lanes, 0.0) for x in loans[:2])
    return jax.device_put(_replay.BookLoans(*held, *terms))  # type: ignore[arg-type]


def staying(
    loans: _replay.BookLoans, benchmarks: Floats, attrition: Attrition
) -> Iterator[tuple[slice, Floats]]:
    """Yield the share of borrowers who stay, for a few levels of the benchmarks at a time.

    Each array is policies by those levels by accounts.
    """
    for span in spans(benchmarks.shape[1], _LEVELS):
        some = padded(benchmarks.T[span], _LEVELS, benchmarks.dtype).T
        yield span, np.asarray(_replay.staying(loans, some, attrition))[:, : span.stop - span.start]
