"""Loans along a scenario's random paths, a batch of paths at a time on a device."""

from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

import jax
import numpy as np

from popl_jax._util import Floats
from popl_jax.core import _scenario
from popl_jax.core._attrition import Attrition
from popl_jax.core._replay import BLOCK, BookLoans, RatePaths, Sale, most_owed

from .batching import padded, padded_assets, spans
from .replay import RowRates, grown, rounded_up

_MOST_PATHS, _VALUES_AT_ONCE = 32, 2**22
_TILES, _PAIRS = 256, 128


class PlacedBook(NamedTuple):
    """Some accounts on one device, with the data that all batches of paths need."""

    loans: BookLoans
    rates: RatePaths
    attrition: Attrition | None
    bound: tuple  # the first arguments of `block_suspects`


def _tiles(paths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's path and the places of its pairs, for pairs that are sorted by path.

    A path's last tile is padded with copies of its last pair.
    """
    edges = np.searchsorted(paths, np.arange(count + 1))
    each = -(-np.diff(edges) // _PAIRS)
    path = np.repeat(np.arange(count), each)
    firsts = edges[path] + _PAIRS * (np.arange(path.size) - (each.cumsum() - each)[path])
    return path, np.minimum(firsts[:, None] + np.arange(_PAIRS), edges[path + 1, None] - 1)


_most_owed = jax.jit(most_owed)


@dataclass(frozen=True, eq=False)
class ScenarioPaths:
    model: _scenario.PathModel  # for at least one step more than the term and the slowest sale
    sale: Sale
    count: int
    seed: int

    @staticmethod
    def rows_for(span: int) -> int:
        """Steps to model, so that scenarios of about one length share compiled code."""
        return rounded_up(span + 1, 4 * BLOCK)

    @property
    def _at_once(self) -> int:
        numbers = len(self.model.volatility) * padded_assets(len(self.model.beta))
        return max(min(_MOST_PATHS, _VALUES_AT_ONCE // numbers), 1)

    def batches(self) -> list[slice]:
        return spans(self.count, self._at_once)

    def placed_model(self) -> _scenario.PathModel:
        model = self.model
        wider = {
            x: grown(getattr(model, x), len(getattr(model, x)), 0.0) for x in ("residuals", "drift")
        }
        return jax.device_put(model._replace(beta=grown(model.beta[None], 1, 0.0)[0], **wider))  # type: ignore[arg-type]

    def values(self, model: _scenario.PathModel, batch: slice) -> tuple[jax.Array, jax.Array]:
        """The index and the assets. A path depends only on the seed and its own number."""
        rows, steps = len(model.index_steps), len(model.volatility)
        draws = [
            np.random.default_rng([self.seed, i]).integers(rows, size=steps)
            for i in range(batch.start, batch.stop)
        ]
        return _scenario.path_values(
            model, padded(np.array(draws), self._at_once, np.dtype(np.int32)).T
        )

    def placed(self, loans: BookLoans, rates: RowRates, attrition: Attrition | None) -> PlacedBook:
        """Put the rates and bounds for loans from `placed_loans` on the computing device."""
        steps = int(self.sale.steps)
        ends = np.minimum(np.arange(BLOCK, steps + BLOCK + 1, BLOCK), steps)
        owed = _most_owed(loans, rates.most_before()[ends], ends)
        pledged = np.ascontiguousarray(np.asarray(loans.pledged).T, np.float32)
        short = pledged.clip(max=0) if (pledged < 0).any() else None
        paths, bound = jax.device_put(
            (rates.paths(len(self.model.volatility)), (pledged.clip(0), short, owed))
        )
        return PlacedBook(loans, paths, attrition, bound)

    def _first_calls(
        self, book: PlacedBook, values: jax.Array, count: int, stop: Event
    ) -> np.ndarray:
        """Paths by policies by accounts: the step of the call, or one beyond the term."""
        (lanes, policies), never = book.loans.rate.shape, self.sale.steps + 1
        first = np.full((self._at_once, policies, lanes), never, np.int32)
        is_open = np.repeat(np.arange(self._at_once) < count, lanes)
        for block in range(len(book.bound[-1])):
            if stop.is_set():
                break
            failing = np.asarray(_scenario.block_suspects(*book.bound, values, block)).ravel()
            pairs = np.flatnonzero(failing & is_open)
            paths, accounts = np.divmod(pairs, lanes)
            tile_paths, places = _tiles(paths, count)
            for span in spans(len(places), _TILES):
                tiles = (
                    padded(x, _TILES, np.dtype(np.int32))
                    for x in (tile_paths[span], accounts[places[span]])
                )
                used = span.stop - span.start
                found = _scenario.block_calls(book.loans, book.rates, values, block, *tiles, used)
                steps = np.asarray(found)[:used]
                tile, slot = np.nonzero((steps < never).any(axis=1))
                called = places[span][tile, slot]
                own = paths[called], slice(None), accounts[called]
                first[own] = earliest = np.minimum(first[own], steps[tile, :, slot])
                is_open[pairs[called]] = (earliest == never).any(axis=1)
        return first

    def sums(
        self, book: PlacedBook, values: jax.Array, count: int, stop: Event
    ) -> tuple[Floats, Floats]:
        """The `FIGURES` by path and by account, for a batch of `count` paths."""
        first = self._first_calls(book, values, count, stop)
        found = _scenario.path_sales(*book[:3], self.sale, values, first)
        return np.asarray(found[0])[:count], np.asarray(found[1])
