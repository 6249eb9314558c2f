"""Simulated paths, in blocks that are summed in order, so that chunks do not change the result."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks, workers
from ..core._control import in_turn_on_cpu
from ..core._simulation import Loans, Motion, totals, values
from ._batching import spans
from ._options import RunOptions
from ._progress import Advance

_BLOCK = 128  # paths
_CHUNKS_AT_ONCE = 64


@partial(jax.jit, static_argnums=(0, 1))
def _blocks(
    steps: int, delay: int, shared: tuple, firsts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def one(shared: tuple, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        motion, mix, loans, seed, paths = shared
        numbers = first + jnp.arange(_BLOCK, dtype=first.dtype)
        value = values(
            motion, mix, jax.random.wrap_key_data(seed, impl="threefry2x32"), numbers, steps + delay
        )
        return totals(value, (numbers < paths).astype(value.dtype), loans, delay), value[
            : steps + 1
        ]

    found, value = jax.vmap(in_turn_on_cpu(one), (None, 0))(shared, firsts)
    return found, value[0].T


def summed_paths(
    motion: Motion,
    mix: Any,
    loans: Loans,
    paths: int,
    steps: int,
    delay: int,
    seed: int,
    options: RunOptions,
    advance: Advance,
) -> tuple[np.ndarray, np.ndarray]:
    """`totals` over all the paths; and the values along the first few."""
    placement, count = options.placement, -(-paths // _BLOCK)
    each = (
        _BLOCK * (6 * (steps + delay) * len(mix) + 24 * loans.limit.size)
        + 12 * loans.limit.size * loans.rate.size
    )
    most = 4 if placement.on_cpu else placement.batch_size(count, placement.most_lanes(each, 1))
    size = most if options.chunk_size is None else min(-(-options.chunk_size // _BLOCK), count)
    at_work = min(workers(), -(-count // size)) if placement.on_cpu else 0
    checks.fits_in_memory(
        at_work * (4 * each + 8 * _BLOCK * size * steps), "Take fewer steps.", "The simulation"
    )

    def cast(x: Any) -> np.ndarray:
        return np.asarray(x, options.dtype if np.asarray(x).dtype.kind == "f" else np.int32)

    key = np.random.SeedSequence(seed).generate_state(2)
    shared = (*jax.tree.map(cast, (motion, mix, loans)), key, np.int32(paths))
    whole: Any = 0.0
    done: dict[int, np.ndarray] = {}
    sample = []

    def work(span: slice, _: Any) -> None:
        found, value = _blocks(
            steps, delay, shared, _BLOCK * (span.start + np.arange(size, dtype=np.int32))
        )
        done[span.start] = np.asarray(found)[: span.stop - span.start]
        if span.start == 0:
            sample.append(np.asarray(value)[:paths])
        advance(min(span.stop * _BLOCK, paths) - span.start * _BLOCK)

    at_once = max(
        min(_CHUNKS_AT_ONCE, 2**24 // (12 * size * loans.limit.size * loans.rate.size)), 2
    )
    for start in range(0, count, size * at_once):
        chunks = spans(min(size * at_once, count - start), size)
        placement.run(work, [slice(start + x.start, start + x.stop) for x in chunks])
        for first in sorted(done):
            for block in done.pop(first):
                whole = whole + block.astype(float)
    return whole, sample[0]
