"""The few assets that a solver works on, since an optimum holds few.

A route solves on the set, and then prices every asset of the market. That makes its proof one for
the whole market, and gives each asset a score: above 0 if it could improve some answer. The set is
then made again, of what is held and the best scores, until every answer is proved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event, Lock
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from popl_jax._market import covariance, factors
from popl_jax._util import MAX_ASSETS, Floats, serial_blas
from popl_jax.core._problem import Spread

from .batching import Fields, run_batches
from .placement import Placement
from .problem import Problem
from .progress import Advance

_FORGETFUL_ROUNDS = 8  # after which no asset leaves, so that the set cannot cycle
_LEAST_WIDTH = 24
_WORTH_IT = 0.7  # of the market: a larger set saves less than it costs
_DENSE = 0.85  # of the assets; about half are bought where the true optimum holds few
_FLAT = 1e-10  # of the correlations' largest eigenvalue
_ROUNDING_ULPS = 16
_SMALL_BATCHES = 4  # on a CPU so many are quicker than one that is mostly padding
_DUST = 1e-7  # what an interior point leaves of a weight of 0


def width_for(count: int, n: int) -> int:
    """One of 24, 32, 48, 64, 96, …, since each is compiled; or else the whole market."""
    count = max(count, _LEAST_WIDTH)
    power = 1 << (count - 1).bit_length()
    width = 3 * power // 4 if count <= 3 * power // 4 else power
    return n if width > _WORTH_IT * n else width


@dataclass(frozen=True, eq=False)
class WorkingSet:
    assets: np.ndarray
    n: int
    rounds: int = 0

    @classmethod
    def whole(cls, n: int) -> "WorkingSet":
        return cls(np.arange(n), n)

    @classmethod
    def best(cls, scores: Floats, width: int, rounds: int = 0) -> "WorkingSet":
        if width >= (n := scores.size):
            return cls.whole(n)
        return cls(np.sort(np.argpartition(-scores, width)[:width]), n, rounds)

    @property
    def is_whole(self) -> bool:
        return self.assets.size == self.n

    def regrown(
        self, held: np.ndarray, scores: Floats, width: Callable[[int], int]
    ) -> "WorkingSet":
        """A new working set of the `held` assets and the best `scores`.

        `width` gives the size of a set that keeps a given number of assets.
        """
        kept = held.copy()
        kept[self.assets] |= self.rounds >= _FORGETFUL_ROUNDS
        scores = np.where(kept, np.inf, np.fmax(scores, -np.inf))
        return self.best(scores, width(int(kept.sum())), self.rounds + 1)

    def widened(self, narrow: np.ndarray) -> np.ndarray:
        """Expand an array from the set's assets, which are on its last axis, to the market's."""
        if self.is_whole:
            return narrow[..., : self.n]
        wide = np.zeros((*narrow.shape[:-1], self.n), narrow.dtype)
        wide[..., self.assets] = narrow[..., : self.assets.size]
        return wide

    def spread(self, risk: factors.Risk, dtype: np.dtype) -> Spread:
        """Regress each asset on the working set, ignoring directions that are lost in rounding."""
        within, sigma = factors.block(risk, self.assets), np.sqrt(risk.diagonal())
        unit = np.where(sigma > 0, sigma, 1)[self.assets, None]
        values, vectors = np.linalg.eigh(covariance.correlation(within))
        values, vectors = values[firm := values > _FLAT * values[-1]], vectors[:, firm]
        across = factors.outside(risk, self.assets, (vectors / unit).T)
        matrix = (vectors / unit / values) @ np.matmul(*across)
        noise = _ROUNDING_ULPS * self.assets.size * np.finfo(dtype).eps
        rounding = noise * (sigma[self.assets] @ np.abs(matrix))
        inside = np.eye(unit.size) if firm.all() else (vectors / unit) @ (vectors * unit).T
        matrix[:, self.assets], rounding[self.assets] = inside, 0
        return Spread._make(x.astype(dtype) for x in (matrix, rounding, sigma))


class Pricing(NamedTuple):
    """The result of pricing the whole market against a batch that was solved on a working set."""

    is_open: np.ndarray  # for each lane: uncertified for want of assets outside the set
    scores: Floats  # one row, with a column for each asset

    @classmethod
    def of(cls, is_open: np.ndarray, scores: Floats) -> "Pricing":
        return cls(is_open, np.asarray(scores)[None])


class SetSolver(Protocol):
    """A solver for batches of lanes on one working set."""

    most_lanes: int
    reports_progress: bool  # within a lane, so that the lane is not to be counted again

    def solve(self, device: jax.Device, *lanes: Floats) -> tuple[Any, Pricing | None]:
        """A named tuple of results, with weights for the whole market."""


class _Round:
    """The results of one pass over some lanes, gathered from its threads."""

    def __init__(self, lanes: np.ndarray, n: int, out: Fields, advance: Advance) -> None:
        self._lanes, self._out, self._advance, self._lock = lanes, out, advance, Lock()
        self.is_open, self.scores = np.zeros(lanes.size, bool), np.full(n, -np.inf)
        self.held_if_done, self.held_if_open = np.zeros((2, n), bool)

    def collect(self, counted: bool, span: slice, found: tuple[Any, Pricing | None]) -> None:
        """Keep one batch. Its lanes may have been `counted` in the progress already."""
        (results, pricing), index = found, self._lanes[span]
        for name, array in self._out.items():
            array[index] = getattr(results, name)
        with self._lock:
            if pricing is not None:
                self.is_open[span] = is_open = pricing.is_open
                weights = results.weights.reshape(index.size, -1, self.scores.size)
                is_held = ~(weights <= _DUST).all(axis=1)  # in any period of a plan
                self.held_if_done |= is_held[~is_open].any(axis=0)
                self.held_if_open |= is_held[is_open].any(axis=0)
                np.maximum(self.scores, pricing.scores[0], out=self.scores)
            self._advance(index.size * (not counted) - int(self.is_open[span].sum()))


def looks_dense(problem: Problem, k: float) -> bool:
    """Whether the optimum with shorts allowed has few, if one factor makes all the correlation.

    It costs one product, and spares a market that holds nearly everything the search for a set.
    """
    if problem.n > MAX_ASSETS or problem.rules is not None:
        return False
    variance = np.maximum(problem.risk.diagonal(), (1e-4 * problem.scale) ** 2)
    with serial_blas():
        pull = factors.times(problem.risk, 1 / variance[:, None])[:, 0] - 1  # less its own variance
    common = pull / np.sqrt(np.maximum(pull @ (1 / variance), 1))
    model = factors.Factors(common[:, None], np.maximum(variance - common**2, variance / 20))
    of_ones, of_mean = model.solve(np.column_stack([np.ones(problem.n), problem.mean]), 0).T
    bet = of_mean - of_ones * of_mean.sum() / of_ones.sum()
    safe = np.sqrt(max(k**2 - problem.mean @ bet, 0) / of_ones.sum())
    return bool(np.mean(bet + safe * of_ones > 0) > _DENSE)


def slopes_at(problem: Problem, k: Floats, weights: Floats, volatility: Floats) -> Floats:
    """The gradient of γ at each mix, μ − k·Cw/σ, for every asset of the market."""
    (held,) = np.nonzero(weights.any(axis=0))
    pull = np.matmul(*factors.outside(problem.risk, held, weights[:, held]))
    return problem.mean - (k / np.maximum(volatility, 1e-8 * problem.scale))[:, None] * pull


def ranked(problem: Problem, surplus: Floats) -> Floats:
    """Each asset's largest surplus over the mixes, per unit of its risk."""
    sigma = np.sqrt(problem.risk.diagonal()) + 1e-4 * problem.scale
    return np.nan_to_num(surplus.max(axis=0) / sigma)


class Pilot(Protocol):
    def scores(self, alpha: Floats) -> Floats:
        """A first guess, which is infinite for the assets that are likely to be held."""


def first_set(scores: Floats, cap: Floats | None, total: float, least: int = 1) -> WorkingSet:
    """Large enough for half as much again as the `total` that may be invested."""
    count = max(int(np.count_nonzero(scores == np.inf)), least)
    if cap is not None:
        scores = np.where(cap > 0, scores, -np.inf)
        filled = np.cumsum(np.minimum(cap, total / 2)[np.argsort(-scores, kind="stable")])
        count = max(count, 1 + int(np.searchsorted(filled, 1.5 * total)))
        scores = -np.argsort(np.argsort(-scores, kind="stable")).astype(float)  # the same ties
    return WorkingSet.best(scores, width_for(count, scores.size))


def solve_on_sets(
    working: WorkingSet,
    solver_on: Callable[[WorkingSet], SetSolver],
    inputs: list[Floats],
    out: Fields,
    placement: Placement,
    pilots: int,
    advance: Advance,
    stop: Event | None = None,
) -> None:
    """Fill `out` for the flat `inputs` k, L and M, and grow the set until all are certified.

    So many `pilots`, spread evenly among the lanes, go first and find most of the set.
    """
    # A batch runs until its slowest lane ends, and similar k take similar steps.
    lanes = np.argsort(inputs[0], kind="stable")
    is_pilot, held, n = np.zeros(lanes.size, bool), np.zeros(working.n, bool), working.n
    if not working.is_whole and lanes.size > 2 * pilots:
        is_pilot[np.linspace(lanes.size - 1, 0, pilots).round().astype(int)] = True

    def width(kept: int) -> int:
        """The next size of the working set.

        It grows in large steps, since each size is compiled.
        """
        size = working.assets.size
        if kept + kept // 8 < size:
            return size
        return width_for(max(size, kept) * (2 if kept < 0.95 * size else 3), n)

    for is_first, left in (True, lanes[is_pilot]), (False, lanes[~is_pilot]):
        while left.size:
            solver, found = solver_on(working), _Round(left, n, out, advance)
            # The size is that for all the lanes, so that a second round compiles nothing.
            size = placement.batch_size(lanes.size, solver.most_lanes, _SMALL_BATCHES)
            collect = partial(found.collect, solver.reports_progress)
            run_batches(placement, solver.solve, [x[left] for x in inputs], size, collect, stop)
            held, left = is_first & (held | found.held_if_done), left[found.is_open]
            if not left.size:
                break
            if (found.scores > 0).any():
                working = working.regrown(held | found.held_if_open, found.scores, width)
            elif n <= MAX_ASSETS:  # the dual point failed for the whole market
                working = WorkingSet.whole(n)
            else:
                break
