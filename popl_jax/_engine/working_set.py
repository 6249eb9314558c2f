"""The few assets that a solver works on, since an optimum holds few.

A route solves on the set, and then prices every asset of the market. That makes its proof one for
the whole market, and gives each asset a score: above 0 if it could improve some answer. The set is
then made again, of what is held and the best scores, until every answer is proved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from popl_jax._market import covariance, factors
from popl_jax._util import MAX_ASSETS, Floats, serial_blas
from popl_jax.core._problem import Spread

from .problem import Problem

_FORGETFUL_ROUNDS = 8  # after which no asset leaves, so that the set cannot cycle
_LEAST_WIDTH = 32
_WORTH_IT = 0.7  # of the market: a larger set saves less than it costs
_DENSE = 0.85  # of the assets; about half are bought where the true optimum holds few
_FLAT = 1e-10  # of the correlations' largest eigenvalue
_DOUBT_ULPS = 16
_DUST = 1e-7  # what an interior point leaves of a weight of 0


def width_for(count: int, n: int) -> int:
    """One of 32, 48, 64, 96, …, since each is compiled; or else the whole market."""
    power = max(1 << (count - 1).bit_length(), _LEAST_WIDTH)
    width = 3 * power // 4 if power > _LEAST_WIDTH and count <= 3 * power // 4 else power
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
        """`held` marks assets of the market, and `width` leaves room beside so many."""
        kept = held.copy()
        kept[self.assets] |= self.rounds >= _FORGETFUL_ROUNDS
        scores = np.where(kept, np.inf, np.fmax(scores, -np.inf))
        return self.best(scores, width(int(kept.sum())), self.rounds + 1)

    def widened(self, narrow: np.ndarray) -> np.ndarray:
        """From the set's assets, which are last, to the market's."""
        if self.is_whole:
            return narrow[..., : self.n]
        wide = np.zeros((*narrow.shape[:-1], self.n), narrow.dtype)
        wide[..., self.assets] = narrow[..., : self.assets.size]
        return wide

    def spread(self, risk: factors.Risk, dtype: np.dtype) -> Spread:
        """Each asset is regressed on the set, along the directions that rounding leaves it."""
        within, sigma = factors.block(risk, self.assets), np.sqrt(risk.diagonal())
        unit = np.where(sigma > 0, sigma, 1)[self.assets, None]
        values, vectors = np.linalg.eigh(covariance.correlation(within))
        values, vectors = values[firm := values > _FLAT * values[-1]], vectors[:, firm]
        across = factors.outside(risk, self.assets, (vectors / unit).T)
        matrix = (vectors / unit / values) @ np.matmul(*across)
        noise = _DOUBT_ULPS * self.assets.size * np.finfo(dtype).eps
        doubt = noise * (sigma[self.assets] @ np.abs(matrix))
        inside = np.eye(unit.size) if firm.all() else (vectors / unit) @ (vectors * unit).T
        matrix[:, self.assets], doubt[self.assets] = inside, 0
        return Spread._make(x.astype(dtype) for x in (matrix, doubt, sigma))


class Priced(NamedTuple):
    """What solving some lanes on a set has shown."""

    is_open: np.ndarray  # by lane: unproved for want of assets outside the set
    held: np.ndarray  # by asset of the market: in the lanes that are done, and in the open ones
    scores: Floats

    @classmethod
    def empty(cls, lanes: int, n: int) -> "Priced":
        return cls(np.zeros(lanes, bool), np.zeros((2, n), bool), np.full(n, -np.inf))

    def add(self, span: slice, weights: Floats, is_open: Any, scores: Any) -> int:
        """One batch's, which may be padded. It returns the number of lanes that are done."""
        self.is_open[span] = is_open = np.asarray(is_open)[: span.stop - span.start]
        is_held = ~(weights <= _DUST)
        self.held[...] |= [is_held[~is_open].any(axis=0), is_held[is_open].any(axis=0)]
        np.maximum(self.scores, np.asarray(scores), out=self.scores)
        return int(np.count_nonzero(~self.is_open[span]))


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
    room = np.sqrt(max(k**2 - problem.mean @ bet, 0) / of_ones.sum())
    return bool(np.mean(bet + room * of_ones > 0) > _DENSE)


class Pilot(Protocol):
    def scores(self, alpha: Floats) -> Floats:
        """A first guess, which is infinite for the assets that are likely to be held."""


def first_set(scores: Floats, cap: Floats | None, total: float, least: int = 1) -> WorkingSet:
    """With room for half as much again as the `total` that may be invested."""
    count = max(int(np.count_nonzero(scores == np.inf)), least)
    if cap is not None:
        scores = np.where(cap > 0, scores, -np.inf)
        filled = np.cumsum(np.minimum(cap, total / 2)[np.argsort(-scores, kind="stable")])
        count = max(count, 1 + int(np.searchsorted(filled, 1.5 * total)))
        scores = -np.argsort(np.argsort(-scores, kind="stable")).astype(float)  # the same ties
    return WorkingSet.best(scores, width_for(count, scores.size))


def settle(
    working: WorkingSet,
    lanes: np.ndarray,
    solve: Callable[[WorkingSet, np.ndarray], Priced],
    pilots: int = 0,
) -> None:
    """Solve all `lanes`. So many `pilots`, spread evenly among them, mend the set first."""
    is_pilot, held, n = np.zeros(lanes.size, bool), np.zeros(working.n, bool), working.n
    if not working.is_whole and lanes.size > 2 * pilots:
        is_pilot[np.linspace(lanes.size - 1, 0, pilots).round().astype(int)] = True

    def width(kept: int) -> int:
        """In few, long strides, since each width is compiled."""
        size = working.assets.size
        if kept + kept // 8 < size:
            return size
        return width_for(max(size, kept) * (2 if kept < 0.95 * size else 3), n)

    for is_first, left in (True, lanes[is_pilot]), (False, lanes[~is_pilot]):
        while left.size:
            priced = solve(working, left)
            held, left = is_first & (held | priced.held[0]), left[priced.is_open]
            if not left.size:
                break
            if (priced.scores > 0).any():
                working = working.regrown(held | priced.held[1], priced.scores, width)
            elif n <= MAX_ASSETS:  # the witness did not survive its spread
                working = WorkingSet.whole(n)
            else:
                break
