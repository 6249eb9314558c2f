"""The rows for the derivative of the weights, which is what training needs."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import popl_jax as pj

from . import peers
from .arrivals import _to_host
from .measure import Row, faster, race, relative

_MARKETS, _ALPHA = 128, 0.2


def _by_moreau(markets: list[pj.Market], outcome: np.ndarray) -> Callable[[], Any]:
    """Its own derivative, in the means."""
    import jax
    import moreau
    from moreau.jax import Solver

    point = peers.Points(np.array([_ALPHA]), np.zeros(1), np.zeros(1))
    problems = [peers._conic(market, point, None, bounds_as_rows=True) for market in markets]
    # The budget as an equation: as two inequalities it has no unique derivative.
    kept = np.delete(np.arange(problems[0].matrix.shape[0]), 1)
    matrices, rows = [x.matrix[kept] for x in problems], problems[0].linear_rows - 1
    (height, width), first = matrices[0].shape, matrices[0]
    cones = moreau.Cones(num_zero_cones=1, num_nonneg_cones=rows - 1, so_cone_dims=[height - rows])
    solver = Solver(width, height, [0] * (width + 1), [], first.indptr, first.indices, cones)
    values, q = np.stack([x.data for x in matrices]), np.vstack([x.q for x in problems])
    b, none = np.vstack([x.b[:, kept] for x in problems]), np.zeros((len(markets), 0))

    def run() -> Any:
        with jax.enable_x64(True):
            slope = jax.grad(lambda q: (solver.solve(none, values, q, b).x[:, :-1] @ outcome).sum())
            return -np.asarray(slope(q))[:, :-1]

    return run


def gradients() -> Iterator[Row]:
    import jax

    for name, sample in (("port2", 32), ("port5", 8)):
        scenarios = pj.Scenarios.estimation_error(pj.load(name), 1000, _MARKETS)
        markets = [scenarios[i] for i in range(_MARKETS)]
        stacks = [np.stack([getattr(x, field) for x in markets]) for field in ("mean", "cov")]
        outcome = np.random.default_rng(0).normal(size=len(markets[0]))

        def earned(mean: Any, cov: Any, outcome: np.ndarray = outcome) -> Any:
            return pj.core.solve(mean, cov, _ALPHA).weights @ outcome

        times = race(
            {
                "solve": _to_host(jax.vmap(earned), *stacks),
                "mean": _to_host(jax.vmap(jax.grad(earned)), *stacks),
                "both": _to_host(jax.vmap(jax.grad(earned, (0, 1))), *stacks),
                "peer": _by_moreau(markets[:sample], outcome),
            },
            5,
        )
        work, solve = f"Gradient of the weights, {_MARKETS} markets, {name}", times["solve"].seconds
        yield relative(f"{work}, in μ and C", times["both"].seconds, "the solve", solve)
        ours, theirs = times["mean"], times["peer"]
        off = np.abs(ours.value[:sample] - theirs.value).max(axis=1) / np.abs(theirs.value).max()
        seconds = theirs.seconds * _MARKETS / sample
        yield faster(f"{work}, in μ", ours.seconds, "Moreau", seconds, np.median(off))
