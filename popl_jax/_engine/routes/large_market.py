"""Large markets. An optimum holds few assets, so the frontier is traced on a working set.

At each corner the other assets are priced: one whose slope exceeds its rows' prices could improve
the mix, and joins the set. What the best of them could still add goes into the corner's `support`,
so the proof is for the whole market. No compiled shape depends on n, and no n × n matrix is formed.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import Fields, padded_assets, padded_market, spans
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._engine.working_set import WorkingSet, looks_dense
from popl_jax._market import factors
from popl_jax._market.factors import MOST_TRACED_WHOLE
from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats, checks, serial_blas

from .frontier import FrontierRoute

_FIRST_WIDTH = 128
_SAMPLED_CORNERS = 16  # priced to choose by; all are priced for the proof
_HEDGE_ULPS = 64
_PRICED_AT_ONCE = 2048  # assets


def _width(count: int) -> int:
    return max(1 << (count - 1).bit_length(), _FIRST_WIDTH)


def _width_beside(wanted: int, kept: int) -> int:
    return _width(kept + min(wanted, kept // 2 + 33))


class LargeMarketRoute(FrontierRoute):
    _can_retry = False
    most_held = np.inf  # beyond which it stops, with the gaps that it has

    def __init__(self, problem: Problem, options: RunOptions, ridge: float = 0.0) -> None:
        super().__init__(problem, options, ridge)
        self._working: WorkingSet | None = None
        self._reach, self._frontier = 0.0, None
        self._sigma = np.sqrt(problem.risk.diagonal()) + 1e-8 * problem.scale
        self._lock = threading.Lock()  # a cluster worker's threads share a route, and its set

    def __reduce__(self) -> tuple[Any, ...]:
        fresh = self.problem, self.options, self._ridge
        return LargeMarketRoute, fresh, {"most_held": self.most_held}

    def begin(self) -> None:
        """The set depends on the α that are asked for."""

    def _first_set(self, largest_k: float) -> WorkingSet:
        """The assets with the best means, or those of a mix that keeps the rules."""
        mean, rules = self.problem.mean, self.problem.rules
        if isinstance(self.problem.risk, np.ndarray) and looks_dense(self.problem, largest_k):
            return WorkingSet.whole(mean.size)
        if rules is None:
            return WorkingSet.best(mean, _FIRST_WIDTH // 4)
        best = rules.some_mix(mean)
        assert best is not None
        return WorkingSet(np.flatnonzero(best > 0), mean.size)

    def _traced_on(self, assets: np.ndarray, largest_k: float) -> Any:
        """The frontier of these assets alone, as far as `largest_k`."""
        self._width = min(_width(assets.size), padded_assets(self.problem.n))
        checks.fits_in_memory(
            80 * self._width**2, "Use a higher alpha.", "A portfolio of so many assets"
        )
        part, dtype = self.problem.only(assets), self.options.dtype
        market = padded_market(part.mean, part.cov, self._width, dtype)
        rules = part.rules and part.rules.padded(self._width, dtype)
        with self.options.placement.computing(self.options.placement.devices[0]):
            tracing = rules, dtype.type(largest_k), dtype.type(self._ridge)
            found = kernels.frontier(*market, assets.size, *tracing)
        return jax.tree.map(np.asarray, found)._replace(scale=dtype.type(self.problem.scale))

    def _surpluses(self, assets: np.ndarray, frontier: Any, corners: np.ndarray) -> Any:
        """Yield how much each asset would improve each corner, a block of assets at a time."""
        problem, rules = self.problem, self.problem.rules
        mixes = frontier.weights[corners, : assets.size].astype(float)
        held = mixes.any(axis=0)
        left, right = factors.outside(problem.risk, assets[held], mixes[:, held])
        prices = frontier.support[corners, None] if rules is None else frontier.prices[corners]
        left = np.column_stack([-left, frontier.t[corners], -prices])
        rows = np.ones((1, problem.n)) if rules is None else rules.rows
        barred = np.zeros(problem.n, bool) if rules is None else rules.upper == 0
        barred[assets] = True
        for span in spans(problem.n, _PRICED_AT_ONCE):
            above = problem.mean[span] - float(frontier.best)
            surplus = left @ np.vstack([right[:, span], above, rows[:, span]])
            surplus[:, barred[span]] = -np.inf
            yield surplus

    def _scores(self, assets: np.ndarray, frontier: Any, corners: np.ndarray) -> Floats:
        """For each asset, a number above 0 if it would improve any of these corners."""
        surplus = np.hstack(list(self._surpluses(assets, frontier, corners)))
        # In units of γ, the support is divided by the risk over k, which is t.
        least = (
            self.options.tol / 1000 * self.problem.scale * frontier.t[corners]
            + 1e-14 * frontier.variance[corners]
        )
        # No asset improves on a perfect hedge, whose surpluses are all rounding.
        noise = _HEDGE_ULPS * np.finfo(frontier.t.dtype).eps * frontier.gross[corners] ** 2
        least[(frontier.variance[corners] <= noise) & (frontier.t[corners] == 0)] = np.inf
        # Each corner names its best, by what they would add for their risk.
        surplus -= least[:, None]
        scores = surplus.max(axis=0) / self._sigma
        wanted = np.flatnonzero(scores > 0)
        gains = np.maximum(surplus[:, wanted], 0) / self._sigma[wanted]
        tops = gains.max(axis=1, keepdims=True, initial=0)
        scores[wanted] = (gains / np.where(tops > 0, tops, np.inf)).max(axis=0)
        return scores

    def _grow(self, largest_k: float) -> None:
        """Add assets until none outside the set improves the frontier up to that k."""
        working = self._working or self._first_set(largest_k)
        while True:
            frontier = self._traced_on(assets := working.assets, largest_k)
            count = int(frontier.corners)
            passed = np.flatnonzero(
                frontier.variance[:count] > (largest_k * frontier.t[:count].astype(float)) ** 2
            )
            every = np.arange(count if not passed.size else passed[0] + 1)
            held = working.widened(frontier.weights[every].any(axis=0))
            sample = np.unique(np.linspace(0, every[-1], _SAMPLED_CORNERS).round().astype(int))
            if working.is_whole:
                left_out = np.zeros(1)
                break
            scores, gives_up = self._scores(assets, frontier, sample), held.sum() > self.most_held
            if gives_up or not (scores > 0).any():
                blocks = self._surpluses(assets, frontier, every)
                left_out = np.max([block.max(axis=1) for block in blocks], axis=0)
                t = frontier.t[every].astype(float) + 1e-150
                worst = np.argsort(-left_out / t)[:_SAMPLED_CORNERS]
                if gives_up or not ((scores := self._scores(assets, frontier, worst)) > 0).any():
                    break
            wanted = int(np.count_nonzero(scores > 0))
            working = working.regrown(held, scores, partial(_width_beside, wanted))
        support = frontier.support.copy()
        support[every] += np.maximum(left_out, 0)
        corners = frontier.corners.dtype.type(every.size)
        self._frontier = frontier._replace(support=support, corners=corners)
        self._working, self._reach = replace(working, rounds=0), largest_k
        self._traced = PerDevice()

    def _trace(self) -> Any:
        return jax.device_put(self._frontier)

    def _on_working_set(
        self, largest_k: float, fill: Callable[[Fields], None], out: Fields
    ) -> None:
        """Call `fill` on the set's frontier, and widen its weights to the market."""
        with self._lock:
            if largest_k > self._reach:
                with serial_blas():
                    self._grow(largest_k)
            assert self._working is not None
            narrow, assets = dict(out), self._working.assets
            if "weights" in out:
                narrow["weights"] = np.empty((*out["gap"].shape, assets.size))
            fill(narrow)
            if "weights" in out:
                out["weights"][...] = 0
                out["weights"][..., assets] = narrow["weights"]

    def read_mixes(self, alpha: Floats, mixes: Fields) -> None:
        largest_k, read = float(risk_multiple(alpha).max()), super().read_mixes
        self._on_working_set(largest_k, lambda narrow: read(alpha, narrow), mixes)

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        fill = super().fill_model
        self._on_working_set(1e30, lambda narrow: fill(model, inputs, narrow), out)


def linear_route(problem: Problem, options: RunOptions) -> FrontierRoute:
    return (LargeMarketRoute if problem.n > MOST_TRACED_WHOLE else FrontierRoute)(problem, options)
