"""The no-loan optimum of many markets, each with its own covariance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Floats
from .._covariance import market_scale
from . import kernels
from .batching import Fields, padded, spans
from .optimiser import Optimiser, Settings

Draw = Callable[[slice], tuple[Floats, Floats]]
Consume = Callable[[slice, Floats, Floats, Fields], None]

_ALPHA_STEP = 16  # the α axis is padded to a multiple of this


def solve_stack(
    settings: Settings,
    count: int,
    n: int,
    k: Floats,
    draw: Draw,
    consume: Consume,
    weights: bool = False,
) -> None:
    """For each batch of markets: `draw` them, solve at every k, and pass all to `consume`.

    Only a few batches exist at once, however large `count` is. The fields are markets by k.
    """
    placement = settings.placement
    lanes = padded(k, -(-k.size // _ALPHA_STEP) * _ALPHA_STEP, placement.dtype)
    # A CPU traces one market at a time, so only the inputs grow with the batch.
    per_market = (1 if placement.on_cpu else 12) * n * n + 2 * lanes.size * n
    size = placement.batch_size(count, placement.most_lanes(per_market, on_cpu=64))

    def work(span: slice, _: Any) -> None:
        mean, cov = draw(span)
        stack = (padded(x, size, placement.dtype) for x in (mean, cov))
        found = kernels.stacked_mixes(weights, *stack, lanes)._asdict()
        mixes = {
            name: np.asarray(values)[: len(mean), : k.size].astype(float)
            for name, values in found.items()
            if values is not None
        }
        allowed = settings.tol * market_scale(mean, cov)[:, None]
        for i in np.flatnonzero(~(mixes["gap"] <= allowed).all(axis=1)):
            own = {name: values[i] for name, values in mixes.items()}
            Optimiser(mean[i], cov[i], settings).retry_mixes(k, own)
        consume(span, mean, cov, mixes | {"converged": mixes["gap"] <= allowed})

    placement.run(work, spans(count, size))
