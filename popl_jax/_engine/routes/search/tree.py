"""One search: the best mix at one k, best bound first, a batch of nodes at a time."""

import heapq
import time
from collections.abc import Callable, Iterable
from itertools import count
from typing import NamedTuple

import numpy as np

from popl_jax._engine.batching import Fields
from popl_jax._engine.problem import Problem
from popl_jax._util import Floats

from .bounds import HELD, OUT, UNDECIDED, Perspective, even_split, exact, tilts, weighted_split

MOST_OPEN_NUMBERS = 2**26  # open nodes × (assets + 64), which is about 1 GB
_BATCH, _EXACT_BATCH = 512, 32
_IDLE_WORTH = 0.1  # of an asset that the root does not hold, since its descendants may
_SPLITS = 3  # rounds of fitting the diagonal to the root's relaxation


class LowerRiskMultiples(NamedTuple):
    """Bounds on γ under the linear rules alone, at some lower k."""

    k: Floats
    ceiling: Floats


class Nodes(NamedTuple):
    bound: Floats
    states: np.ndarray
    x: Floats  # where the relaxation stood, as a start
    tilt: Floats

    def only(self, kept: np.ndarray) -> "Nodes":
        return Nodes._make(field[kept] for field in self)


class Search:
    """`best` is the best mix found, and `bound()` is above every mix that keeps the rules."""

    def __init__(
        self,
        problem: Problem,
        k: float,
        allowed_gap: float,
        linear_bound: float,
        higher: LowerRiskMultiples,
    ) -> None:
        assert problem.rules is not None
        self._problem, self._rules, self._k = problem, problem.rules, k
        self._margin = allowed_gap / 2  # the other half is for rounding and the exact solves
        self._most = self._rules.max_assets or problem.n
        self._higher = higher
        self._assets, self._n = np.arange(problem.n), problem.n
        self._linear_bound, self._unsettled = linear_bound, -np.inf
        self._perspective: Perspective | None = None
        self._open: list[tuple] = []
        self._order, self._tried = count(), set[bytes]()
        self._is_ruled = not self._rules.is_simplex or self._rules.min_position > 0
        self.best: Fields = {"gamma": np.array(-np.inf)}
        self.nodes = 0

    @property
    def _level(self) -> float:
        """The γ that a mix must beat to improve on the best one by more than the tolerance."""
        return float(self.best["gamma"]) + self._margin

    def bound(self) -> float:
        highest = max(self._level, self._unsettled, -self._open[0][0] if self._open else -np.inf)
        return min(highest, self._linear_bound)

    def _exact(self, states: np.ndarray) -> Fields:
        """Solve these nodes exactly, and keep any mix that beats the best so far."""
        found = exact(self._problem, states, self._k, self._margin)
        usable = self._rules.allows_count(found["weights"]) & np.isfinite(found["gap"])
        values = np.where(usable, found["gamma"], -np.inf)
        if values[i := int(np.argmax(values))] > self.best["gamma"]:
            self.best = {name: x[i] for name, x in found.items()} | {"weights": np.zeros(self._n)}
            self.best["weights"][self._assets] = found["weights"][i]
        return found

    def try_near(self, mixes: Iterable[Floats], held: np.ndarray | None = None) -> None:
        """Solve on the largest holdings of each mix, in the hope of a better one."""
        trials = []
        for i, mix in enumerate(mixes):
            forced = (self._rules.lower > 0) if held is None else held[i]
            worth_it = forced | (mix > self._rules.min_position / 2 * mix.sum())
            size = min(self._most, max(worth_it.sum(), 1))
            chosen = np.argsort(-np.where(forced, np.inf, mix))[:size]
            if (key := np.sort(self._assets[chosen]).tobytes()) not in self._tried:
                self._tried.add(key)
                trials.append(np.where(np.isin(np.arange(mix.size), chosen), HELD, OUT))
        if trials:
            self._exact(np.array(trials, np.int8))

    def _counted(self, nodes: Nodes) -> Nodes:
        """The nodes that the perspective bound does not prune, with the assets that it fixes."""
        assert self._perspective is not None
        level, k, mean = self._level, self._k, self._problem.mean
        found = self._perspective.bound(mean + nodes.tilt - level, nodes.states, nodes.x, k**2)
        # A mix above the level has (mean − level) ≤ Sharpe·σ, and cannot be riskier than this.
        riskiest = min((mean.max() - level) / k, np.sqrt(self._problem.cov.diagonal().max()))
        sharpe, (lower_k, ceiling) = np.sqrt(np.maximum(found.sharpe, 0)), self._higher
        # Its mean is also under ceiling + k′·σ for k′ < k, so γ peaks where those lines cross.
        crossing = np.maximum(ceiling - level, 0) / (np.maximum(sharpe, k)[:, None] - lower_k)
        risk = np.minimum(np.fmin.reduce(crossing, axis=1, initial=np.inf), max(riskiest, 0))
        bound = level + (sharpe - k) * risk
        nodes = Nodes(np.minimum(nodes.bound, bound), found.states, found.x, nodes.tilt)
        return nodes.only(nodes.bound > level)

    def _root(self, deadline: float) -> Nodes:
        """The root, on fewer assets and with a better diagonal for each round that it survives."""
        states = np.where(
            self._rules.lower > 0, HELD, np.where(self._rules.upper > 0, UNDECIDED, OUT)
        )
        zeros = np.zeros((1, self._n))
        root = Nodes(np.array([self._linear_bound]), states[None].astype(np.int8), zeros, zeros)
        if self._is_ruled:
            root = root._replace(
                tilt=tilts(self._problem, root.states, self._k, self._exact(root.states))
            )
        diagonal = even_split(self._problem.cov) if self._most < self._n else None
        if diagonal is None or not np.isfinite(self._level):
            return root
        worth = np.zeros(self._n)
        for splits in range(_SPLITS + 1):
            self._perspective = Perspective(self._problem.cov, diagonal, self._most)
            for _ in range(3):
                if not len((root := self._counted(root)).bound):
                    return root
                self.try_near(root.x, root.states == HELD)
            if splits == _SPLITS:
                break
            kept = np.flatnonzero(root.states[0] != OUT)
            root = Nodes(root.bound, *(field[:, kept] for field in root[1:]))
            self._problem, self._assets = self._problem.only(kept), self._assets[kept]
            self._rules = self._rules.only(kept)
            risk = root.x[0] * np.sqrt(self._problem.cov.diagonal())
            worth = worth[kept] / 2 + risk / (risk.max() or 1) + _IDLE_WORTH
            diagonal = weighted_split(self._problem.cov, worth, diagonal[kept], deadline)
        return root

    def _solved(self, nodes: Nodes) -> tuple[Nodes, Floats]:
        """Solve exactly where that can help. With the open nodes comes what to branch by."""
        undecided = nodes.states == UNDECIDED
        sizes = nodes.x * np.sqrt(self._problem.cov.diagonal())
        used = (nodes.states == HELD) | (undecided & (sizes > 0))
        few = np.count_nonzero(used, axis=1) <= self._most
        wanted = np.flatnonzero(few | (self._perspective is None or not self._rules.is_simplex))
        if not wanted.size:
            return nodes, sizes
        found = self._exact(nodes.states[wanted])
        bound, tilt = nodes.bound.copy(), nodes.tilt.copy()
        proved = np.where(found["gamma"] == -np.inf, -np.inf, found["gamma"] + found["gap"])
        bound[wanted] = np.fmin(bound[wanted], proved)
        if self._is_ruled:
            tilt[wanted] = tilts(self._problem, nodes.states[wanted], self._k, found)
        mixes = np.nan_to_num(found["weights"])
        too_many = np.count_nonzero(mixes, axis=1) > self._most
        at_fault = too_many[:, None] | (mixes < self._rules.min_position)
        sizes[wanted] = mixes * at_fault
        x = nodes.x.copy()
        if self._perspective is None:
            x[wanted] = mixes
        nodes = Nodes(bound, nodes.states, x, tilt)
        return nodes.only(still := bound > self._level), sizes[still]

    def _push(self, nodes: Nodes) -> None:
        tilts = nodes.tilt if self._is_ruled else nodes.tilt[:, :1]
        for bound, *rest in zip(
            nodes.bound.tolist(), nodes.states, nodes.x.astype(np.float32), tilts, strict=True
        ):
            heapq.heappush(self._open, (-bound, -next(self._order), *(x.copy() for x in rest)))

    def _branch(self, nodes: Nodes, sizes: Floats) -> None:
        """Split each node on its largest undecided asset: held, or left out."""
        undecided = nodes.states == UNDECIDED
        is_open = undecided.any(axis=1)
        self._unsettled = nodes.bound[~is_open].max(initial=self._unsettled)
        nodes, sizes = nodes.only(is_open), np.where(undecided, sizes, -1)[is_open]
        for choice in (OUT, HELD):
            states = nodes.states.copy()
            states[np.arange(len(states)), sizes.argmax(axis=1)] = choice
            held = np.count_nonzero(states == HELD, axis=1)
            states[(held == self._most)[:, None] & (states == UNDECIDED)] = OUT
            self._push(nodes._replace(states=states).only(held <= self._most))

    def _pop(self, size: int) -> Nodes | None:
        """Up to `size` open nodes with the highest bounds; None if none can improve."""
        level, taken = self._level, list[tuple]()
        while self._open and len(taken) < size and -self._open[0][0] > level:
            taken.append(heapq.heappop(self._open))
        if not taken:
            self._open = []
            return None
        bound, _, *rest = map(np.array, zip(*taken, strict=True))
        return Nodes(-bound, *rest)

    def run(self, deadline: float, show: Callable[["Search"], None]) -> None:
        """Branch and bound until the gap closes, time runs out or memory would."""
        if self._linear_bound <= self._level:
            return
        self._push(self._root(deadline))
        counts_only = self._perspective is not None and self._rules.is_simplex
        most_open = MOST_OPEN_NUMBERS // (self._assets.size + 64)
        for batch in count():
            if time.monotonic() > deadline or len(self._open) > most_open:
                return
            if (nodes := self._pop(_BATCH if counts_only else _EXACT_BATCH)) is None:
                return
            self.nodes += len(nodes.bound)
            nodes, sizes = self._solved(self._counted(nodes) if self._perspective else nodes)
            if batch < 32 or batch % 4 == 0:
                fullest = np.argsort(-np.count_nonzero(nodes.states == HELD, axis=1), kind="stable")
                some = np.union1d(fullest[:4], np.argsort(-nodes.bound)[:4])
                self.try_near(nodes.x[some], nodes.states[some] == HELD)
            self._branch(nodes, sizes)
            show(self)
