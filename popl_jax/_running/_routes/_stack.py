"""The best mixes of many markets, each with its own covariance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._base import Floats
from .._batching import Fields, padded, spans
from .._options import RunOptions
from .._problem import Problem
from . import _kernels
from ._direct import retry_mixes

_ALPHA_STEP = 16  # the α axis is padded to a multiple of this


def each_stack(
    draw: Callable[[slice], tuple[Floats, Floats]],
    shape: tuple[int, int],
    alpha: Floats,
    options: RunOptions,
    consume: Callable[[slice, Problem, Fields], None],
    weights: bool = False,
) -> None:
    """`Route.mixes` for `shape` = (markets, assets): `draw` a batch, solve it, and `consume` it.

    Only a few batches exist at once, however many markets there are. The fields are markets by α.
    """
    placement, (count, n) = options.placement, shape
    lanes = padded(-ndtri(alpha), -(-alpha.size // _ALPHA_STEP) * _ALPHA_STEP, options.dtype)
    # A CPU traces one market at a time, so only the inputs grow with the batch.
    per_market = (1 if placement.on_cpu else 12) * n * n + 2 * lanes.size * n
    size = placement.batch_size(count, placement.most_lanes(per_market, on_cpu=64))

    def work(span: slice, _: Any) -> None:
        stack = Problem(*draw(span))
        moments = (padded(x, size, options.dtype) for x in (stack.mean, stack.cov))
        mixes = {
            name: np.asarray(values)[: len(stack.mean), : alpha.size].astype(float)
            for name, values in _kernels.stacked_mixes(weights, *moments, lanes)._asdict().items()
            if values is not None
        }
        allowed = options.tol * stack.scale[:, None]
        for i in np.flatnonzero(~(mixes["gap"] <= allowed).all(axis=1)):
            own = {name: values[i] for name, values in mixes.items()}
            retry_mixes(Problem(stack.mean[i], stack.cov[i]), options, alpha, own)
        consume(span, stack, mixes | {"converged": mixes["gap"] <= allowed})

    placement.run(work, spans(count, size))
