"""Two bounds on a node: a fast one that counts assets, and an exact one that does not.

A node says of each asset whether it is out, undecided or held. Arrays are nodes by assets.

Both start from a split C = Q + diag(d), with Q positive definite and d large where that tightens
the bound most.
"""

import time
from typing import NamedTuple

import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import Fields, padded, padded_assets, spans
from popl_jax._engine.problem import Problem
from popl_jax._engine.routes.route import keep_better
from popl_jax._market import covariance
from popl_jax._util import Floats
from popl_jax.core._problem import Rules
from popl_jax.core._solvers import RIDGES

OUT, UNDECIDED, HELD = 0, 1, 2
_EXACT_AT_ONCE, _WIDTHS = 8, (16, 64)


class Counted(NamedTuple):
    sharpe: Floats  # squared; a bound on that of any mix in the node
    states: np.ndarray  # with all that the bound settles
    x: Floats


class Perspective:
    """`core/_solvers/_perspective.py` has the mathematics. The bound is taken here, in float64."""

    def __init__(self, cov: Floats, diagonal: Floats, most: int) -> None:
        self.root, self._most = np.sqrt(diagonal), most
        self._q = (cov - np.diag(diagonal)) / np.outer(self.root, self.root)
        step = 32 if len(cov) <= 128 else 128  # few widths, so few compilations
        self._spare = -len(cov) % step
        self._padded_q = np.pad(self._q, (0, self._spare)).astype(np.float32)

    def _relaxed(self, gain: Floats, states: np.ndarray, places: np.ndarray, v: Floats) -> Floats:
        """The perspective relaxation of each node, in padded float32 batches."""
        size = 16 if len(states) <= 32 else 128
        wide = [
            np.pad(x, ((0, 0), (0, self._spare)))
            for x in (gain, states == HELD, states == UNDECIDED, v)
        ]
        lanes = [
            x if x.dtype == bool else x.astype(np.float32) for x in (*wide[:3], places, wide[3])
        ]
        # All are dispatched before any is read, so that they run side by side.
        parts = [
            kernels.relaxed_nodes(self._padded_q, *(padded(x[span], size, x.dtype) for x in lanes))
            for span in spans(len(states), size)
        ]
        return np.nan_to_num(np.concatenate(parts)[: len(v), : v.shape[1]].astype(float), posinf=0)

    def bound(self, excess: Floats, states: np.ndarray, x: Floats, needed: float) -> Counted:
        """Bound the Sharpe ratio of each node, for means that are `excess` above the level.

        An asset is fixed in or out if the other choice would leave a squared Sharpe ratio of no
        more than `needed`.
        """
        gain, held, undecided = excess / self.root, states == HELD, states == UNDECIDED
        places = self._most - held.sum(axis=1)
        v = self._relaxed(gain, states, places, x * self.root)
        pull = v @ self._q
        worth = np.maximum(gain - pull, 0) ** 2
        ranked = np.pad(-np.sort(-worth * undecided, axis=1), ((0, 0), (1, self._most + 1)))
        at = np.arange(len(v)), places
        last_in, first_out = ranked[at], ranked[at[0], places + 1]
        sharpe = np.sum(v * pull + worth * held, axis=1) + ranked.cumsum(axis=1)[at]
        spare = (sharpe - needed)[:, None]
        barred = (last_in[:, None] - worth >= spare) | (places[:, None] == 0)
        states = np.where(undecided & barred, OUT, states)
        states = np.where(undecided & ~barred & (worth - first_out[:, None] >= spare), HELD, states)
        return Counted(sharpe, states.astype(np.int8), v / self.root)


def node_bounds(problem: Problem, states: np.ndarray) -> tuple[Floats, Floats]:
    assert problem.rules is not None
    least = problem.rules.min_position * (states == HELD)
    return np.maximum(problem.rules.lower, least), problem.rules.upper * (states != OUT)


def _solve(problem: Problem, states: np.ndarray, k: float, width: int, ridge: float) -> Fields:
    """The best mix for each node, on at most `width` of the assets that it allows."""
    assert problem.rules is not None
    rules, count, states = problem.rules, len(states), padded(states, _EXACT_AT_ONCE, states.dtype)
    order = np.argsort(states == OUT, axis=1, kind="stable")
    order = order[:, np.minimum(np.arange(width), problem.n - 1)]
    real = np.arange(width) < problem.n
    lower, upper = (np.take_along_axis(x, order, 1) * real for x in node_bounds(problem, states))
    sums = (np.tile(x, (len(order), 1)) for x in (rules.least, rules.most))
    each = Rules(lower, upper, rules.rows.T[order].swapaxes(1, 2), *sums)  # type: ignore[arg-type]
    cov = problem.cov[order[:, :, None], order[:, None]]
    mix, prices = kernels.node_mixes(problem.mean[order], cov, each, k, ridge * np.finfo(float).eps)
    found = {name: np.array(x) for name, x in (mix._asdict() | {"prices": prices}).items()}
    weights = np.zeros(states.shape)
    np.put_along_axis(weights, order[:, real], found["weights"][:, real], 1)
    return {name: x[:count] for name, x in (found | {"weights": weights}).items()}


def exact(problem: Problem, states: np.ndarray, k: float, allowed_gap: float) -> Fields:
    """The best mix of each node under the linear rules. Its `gamma` is −∞ if it has none."""
    parts = []
    for span in spans(len(states), _EXACT_AT_ONCE):
        widest = int(np.count_nonzero(states[span], axis=1).max())
        width = next((x for x in _WIDTHS if widest <= x), padded_assets(problem.n))
        found = _solve(problem, states[span], k, width, 0.0)
        for ridge in RIDGES:
            if (failed := ~(found["gap"] <= allowed_gap) & (found["gamma"] != -np.inf)).any():
                again = _solve(problem, states[span][failed], k, width, ridge)
                keep_better(found, np.flatnonzero(failed), again)
        parts.append(found)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def tilts(problem: Problem, states: np.ndarray, k: float, found: Fields) -> Floats:
    """The constraints' multipliers as a change in the means, which lowers no feasible mix.

    With it the perspective bound, which ignores the constraints, is as tight as the exact one.
    """
    assert problem.rules is not None
    rules, (lower, upper), prices = problem.rules, node_bounds(problem, states), found["prices"]
    with np.errstate(all="ignore"):
        exposure = found["weights"] @ problem.cov / found["volatility"][:, None]
        surplus = problem.mean - k * exposure - prices @ rules.rows
        capped = (upper > 0) & (upper < 1) & (surplus > 0)
        surplus = np.where(capped | ((lower > 0) & (surplus < 0)), surplus, 0)
        most = np.maximum(surplus * lower, surplus * upper).sum(axis=1)
        most += np.maximum(prices * rules.least, prices * rules.most).sum(axis=1)
        tilt = most[:, None] - surplus - prices @ rules.rows
    return np.where(np.isfinite(tilt).all(axis=1, keepdims=True), tilt, 0)


_SINGULAR = 1e-5  # a least eigenvalue of the correlations under this leaves d too small to use
_BARRIERS = 0.3 ** np.arange(6)
_STEPS = 6


def even_split(cov: Floats) -> Floats | None:
    """The same share of each variance; None for a singular covariance."""
    least = np.linalg.eigvalsh(covariance.correlation(cov))[0]
    return None if least < _SINGULAR else 0.99 * least * np.diagonal(cov)


def weighted_split(cov: Floats, worth: Floats, start: Floats, deadline: float) -> Floats:
    """Maximise worth·d/σ², by Newton's method on a log-det barrier, from a valid `start`."""
    correlation, worth = covariance.correlation(cov), worth / worth.mean()
    share = 0.7 * start / np.diagonal(cov)

    def value(share: Floats, barrier: float) -> float:
        try:
            root = np.linalg.cholesky(correlation - np.diag(share))
        except np.linalg.LinAlgError:
            return -np.inf
        return worth @ share + barrier * (2 * np.log(np.diagonal(root)).sum() + np.log(share).sum())

    for barrier in 0.3 * _BARRIERS:
        for _ in range(_STEPS if time.monotonic() < deadline else 0):
            inverse = np.linalg.inv(correlation - np.diag(share))
            slope = worth / barrier - np.diagonal(inverse) + 1 / share
            move = np.linalg.solve(inverse**2 + np.diag(share**-2), slope)
            if slope @ move < 0.3:
                break
            length, before = min(1, 0.9 / max(np.max(-move / share), 1e-9)), value(share, barrier)
            while length > 1e-9 and not value(share + length * move, barrier) > before:
                length /= 2
            share = share + length * move * (length > 1e-9)
    return share * np.diagonal(cov)
