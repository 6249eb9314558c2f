"""Large markets. An optimum holds few assets, so the frontier is traced on a working set.

At each corner the other assets are priced: one whose slope exceeds its rows' prices could improve
the mix, and joins the set. What the best of them could still add goes into the corner's `support`,
so the proof is for the whole market. No compiled shape depends on n, and no n × n matrix is formed.
"""

import threading
from typing import Any

import jax
import numpy as np

from ..._base import Floats, checks, factors, risk_multiple, serial_blas
from .._batching import Fields, padded_market, spans
from .._options import RunOptions
from .._problem import Problem
from . import _kernels
from ._frontier import FrontierRoute

_FIRST_WIDTH = 128
_SAMPLED_CORNERS = 16  # priced to choose by; all are priced for the proof
_FORGETFUL_ROUNDS = 8  # after which no asset leaves, so that the set cannot cycle
_HEDGE_ULPS = 64
_PRICED_AT_ONCE = 2048  # assets
_ONE_AT_A_TIME = threading.Lock()  # the threads of a cluster's worker share a route, and its set


class WorkingSetRoute(FrontierRoute):
    def __init__(self, problem: Problem, options: RunOptions, ridge: float = 0.0) -> None:
        super().__init__(problem, options, ridge)
        self._assets, self._reach, self._frontier = np.zeros(0, int), 0.0, None

    def begin(self) -> None:
        """The set depends on the α that are asked for."""

    def _first_assets(self) -> np.ndarray:
        mean, rules = self.problem.mean, self.problem.rules
        if rules is None:
            return np.argsort(-mean, kind="stable")[:32]
        best = rules.some_mix(mean)
        assert best is not None
        return np.flatnonzero(best > 0)

    def _trace(self, assets: np.ndarray, largest_k: float) -> Any:
        part, dtype = self.problem.only(assets), self.options.dtype
        self._width = max(1 << (assets.size - 1).bit_length(), _FIRST_WIDTH)
        checks.fits_in_memory(80 * self._width**2, "Use a higher alpha.", "A mix of so many assets")
        market = padded_market(part.mean, part.cov, self._width, dtype)
        rules = part.rules and part.rules.padded(self._width, dtype)
        with self.options.placement.computing(self.options.placement.devices[0]):
            tracing = rules, dtype.type(largest_k), dtype.type(self._ridge)
            found = _kernels.prepare("frontier", *market, assets.size, *tracing)
        return jax.tree.map(np.asarray, found)._replace(scale=dtype.type(self.problem.scale))

    def _surpluses(self, assets: np.ndarray, frontier: Any, corners: np.ndarray) -> Any:
        """For a block of assets at a time: by how much each would beat each corner."""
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

    def _entering(
        self, assets: np.ndarray, frontier: Any, corners: np.ndarray, room: int
    ) -> np.ndarray:
        surplus = np.hstack(list(self._surpluses(assets, frontier, corners)))
        # In units of γ, the support is divided by the risk over k, which is t.
        least = (
            self.options.tol / 1000 * self.problem.scale * frontier.t[corners]
            + 1e-14 * frontier.variance[corners]
        )
        # No asset improves on a perfect hedge, whose surpluses are all rounding.
        noise = _HEDGE_ULPS * np.finfo(frontier.t.dtype).eps * frontier.gross[corners] ** 2
        least[(frontier.variance[corners] <= noise) & (frontier.t[corners] == 0)] = np.inf
        wanted = np.flatnonzero((surplus > least[:, None]).any(axis=0))
        if wanted.size <= room:
            return wanted
        # Each corner names its best, by what they would add for their risk.
        gains = surplus[:, wanted] / np.sqrt(self.problem.risk.diagonal()[wanted] + 1e-300)
        tops = gains.max(axis=1, keepdims=True)
        scores = (gains / np.where(tops > 0, tops, np.inf)).max(axis=0)
        return wanted[np.argpartition(-scores, room)[:room]]

    def _grow(self, largest_k: float) -> None:
        assets, rounds = self._assets if self._assets.size else self._first_assets(), 0
        while True:
            frontier, rounds = self._trace(assets, largest_k), rounds + 1
            count = int(frontier.corners)
            passed = np.flatnonzero(
                frontier.variance[:count] > (largest_k * frontier.t[:count].astype(float)) ** 2
            )
            every = np.arange(count if not passed.size else passed[0] + 1)
            kept = assets
            if rounds <= _FORGETFUL_ROUNDS:
                kept = assets[frontier.weights[every, : assets.size].any(axis=0)]
            room = max(1 << (3 * kept.size // 2 + 32).bit_length(), _FIRST_WIDTH) - kept.size
            sample = np.unique(np.linspace(0, every[-1], _SAMPLED_CORNERS).round().astype(int))
            entering = self._entering(assets, frontier, sample, room)
            if not entering.size:
                blocks = self._surpluses(assets, frontier, every)
                left_out = np.max([block.max(axis=1) for block in blocks], axis=0)
                worst = np.argsort(-left_out / (frontier.t[every] + 1e-300))[:_SAMPLED_CORNERS]
                if not (entering := self._entering(assets, frontier, worst, room)).size:
                    break
            assets = np.concatenate([kept, entering])
        support = frontier.support.copy()
        support[every] += np.maximum(left_out, 0)
        corners = frontier.corners.dtype.type(every.size)
        self._frontier = frontier._replace(support=support, corners=corners)
        self._assets, self._reach, self._prepared = assets, largest_k, {}

    def _prepare(self) -> Any:
        return jax.device_put(self._frontier)

    def _on_working_set(self, largest_k: float, fill: Any, out: Fields) -> None:
        with _ONE_AT_A_TIME:
            if largest_k > self._reach:
                with serial_blas():
                    self._grow(largest_k)
            narrow = dict(out)
            if "weights" in out:
                narrow["weights"] = np.empty((*out["gap"].shape, self._assets.size))
            fill(narrow)
            if "weights" in out:
                out["weights"][...] = 0
                out["weights"][..., self._assets] = narrow["weights"]

    def read_mixes(self, alpha: Floats, mixes: Fields) -> None:
        largest_k, read = float(risk_multiple(alpha).max()), super().read_mixes
        self._on_working_set(largest_k, lambda narrow: read(alpha, narrow), mixes)

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        fill = super().fill_model
        self._on_working_set(1e30, lambda narrow: fill(model, inputs, narrow), out)
