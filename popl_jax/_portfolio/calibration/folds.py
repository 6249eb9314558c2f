"""What the optimiser's mix earns on data that it did not see.

Each window is cut into consecutive blocks. For each block the mix is found on the others, and held
through it. Every fold of every window is one market of a single stack.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from popl_jax._engine import Fields, RunOptions, each_batch, progress_bar, spans
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.estimators import Estimator
from popl_jax._market.factors import Risk
from popl_jax._market.stack import Stack
from popl_jax._util import Floats

BLOCKS = 8
_GROUP_NUMBERS = 2**22  # out-of-sample returns held at once


class EstimationWindows(NamedTuple):
    returns: Floats
    length: int
    starts: np.ndarray
    horizon: float
    estimator: Estimator
    rules: MixRules | None
    width: int | None = None  # as for a `Stack`


def _fill(
    windows: EstimationWindows,
    alpha: Floats,
    options: RunOptions,
    unseen: Floats,
    certified: np.ndarray,
) -> None:
    """Solve every fold, and write what its mix returned on the rows that it did not see."""
    returns, length, starts = windows[:3]
    blocks = list(pairwise(np.arange(BLOCKS + 1) * length // BLOCKS))
    rows = np.arange(length)
    others = [rows[(rows < low) | (rows >= high)] for low, high in blocks]
    folds = np.empty((len(starts) * BLOCKS, alpha.size), bool)

    def moments(fold: int) -> tuple[Floats, Risk]:
        seen = starts[fold // BLOCKS] + others[fold % BLOCKS]
        return windows.estimator.on_rows(returns, seen, windows.horizon)

    def consume(span: slice, mixes: Fields) -> None:
        folds[span] = mixes["converged"]
        for fold, weights in enumerate(mixes["weights"], span.start):
            (low, high), start = blocks[fold % BLOCKS], starts[fold // BLOCKS]
            earned = weights @ returns[start + low : start + high].T
            fee = (
                0
                if windows.rules is None
                else windows.rules.fee(weights)[:, None] / windows.horizon
            )
            unseen[fold // BLOCKS, :, low:high] = earned - fee

    stack = Stack.on_host(moments, len(folds), returns.shape[1], windows.rules, windows.width)
    each_batch(stack, alpha, options, consume, weights=True)
    certified[...] = folds.reshape(len(starts), BLOCKS, -1).all(axis=1)


def judged(
    windows: EstimationWindows,
    alpha: Floats,
    options: RunOptions,
    judge: Callable[[Floats], Fields],
) -> Fields:
    """Apply `judge` to the out-of-sample returns (windows, α, rows), and add `converged`."""
    count, parts = len(windows.starts), []
    with progress_bar(count, "windows", options.progress) as advance:
        for span in spans(count, max(min(_GROUP_NUMBERS // (alpha.size * windows.length), 512), 1)):
            some = windows._replace(starts=windows.starts[span])
            unseen = np.empty((len(some.starts), alpha.size, windows.length))
            _fill(some, alpha, options, unseen, certified := np.empty(unseen.shape[:2], bool))
            parts.append(judge(unseen) | {"converged": certified})
            advance(len(unseen))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
