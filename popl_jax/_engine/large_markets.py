"""The best long-only mixes of many large markets, with one device call for a round of them all.

Each market has a working set of its own, and all the sets are equally wide. The host prices the
other assets. A market whose mixes hold too many assets for that width is left to the caller.
"""

import numpy as np

from popl_jax._market import factors
from popl_jax._util import Floats

from . import kernels
from .batching import Fields, padded
from .options import RunOptions
from .problem import Problem
from .working_set import WorkingSet, ranked, slopes_at

SET_WIDTH = 128
_MOST_HELD, _MOST_ROUNDS = 104, 8
_LEAST_RISK = 1e-3  # of the scale: nearer to a perfect hedge, rounding would spoil the gradient
_AIM = 1e-3  # of the allowed gap, so that an asset is not left out for being worth little


def _priced(problem: Problem, working: WorkingSet, k: Floats, mixes: Fields) -> Floats:
    """Make the set's `mixes` those of the whole market, in place, and give each asset's surplus."""
    variance = factors.variances(factors.only(problem.risk, working.assets), mixes["weights"])
    mixes["weights"] = working.widened(mixes["weights"])
    risk = np.sqrt(np.maximum(variance, 0))
    surplus = slopes_at(problem, k, mixes["weights"], risk) - mixes["gamma"][:, None]
    # The gradient's largest entry bounds γ, since γ is concave and homogeneous.
    mixes["gap"] += np.where(
        risk > _LEAST_RISK * problem.scale, surplus.max(axis=1).clip(0), np.inf
    )
    surplus[:, working.assets] = -np.inf
    return surplus


def mixes_on_sets(
    problems: list[Problem], k: Floats, lanes: Floats, size: int, options: RunOptions
) -> dict[int, Fields]:
    """The certified mixes, by each market's place. `lanes` is `k`, padded; `size` is a batch's."""
    sets = {i: WorkingSet.best(x.mean, SET_WIDTH) for i, x in enumerate(problems)}
    certified: dict[int, Fields] = {}
    while sets:
        parts = [problems[i].only(working.assets) for i, working in sets.items()]
        mean, cov = np.stack([x.mean for x in parts]), np.stack([x.cov for x in parts])
        batch = padded(mean, size, options.dtype), padded(cov, size, options.dtype)
        found = kernels.stacked_mixes(
            options.placement.on_cpu, True, *batch, SET_WIDTH, lanes, None, len(parts)
        )
        fields = {name: np.asarray(x) for name, x in found._asdict().items()}
        solved, sets = sets, {}
        for row, (i, working) in enumerate(solved.items()):
            mixes = {name: x[row, : k.size].astype(float) for name, x in fields.items()}
            surplus = _priced(problems[i], working, k, mixes)
            allowed = options.tol * problems[i].scale
            held = np.asarray(mixes["weights"].any(axis=0))
            if surplus.max() <= _AIM * allowed:
                if (mixes["gap"] <= allowed).all():
                    certified[i] = mixes
            elif held.sum() <= _MOST_HELD and working.rounds < _MOST_ROUNDS:
                sets[i] = working.regrown(held, ranked(problems[i], surplus), lambda _: SET_WIDTH)
    return certified
