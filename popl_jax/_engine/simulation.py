"""Simulated paths, in blocks that are summed in order, so that chunks do not change the result."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popl_jax._util import checks, workers
from popl_jax.core._simulation import LoanGrid, Motion, totals, values

from .batching import run_batches
from .compiling import each, kernel
from .options import RunOptions
from .progress import Advance

_BLOCK = 128  # paths
_CHUNKS_AT_ONCE = 64
_SHORT = 2**24  # draws and cases


def _summed(
    in_turn: bool, steps: int, delay: int, shared: tuple, firsts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The totals of each block of paths, and the values along the first block's."""

    def one(first: jax.Array) -> tuple[jax.Array, jax.Array]:
        motion, mix, loans, seed, paths = shared
        numbers = first + jnp.arange(_BLOCK, dtype=first.dtype)
        value = values(
            motion, mix, jax.random.wrap_key_data(seed, impl="threefry2x32"), numbers, steps + delay
        )
        return totals(value, (numbers < paths).astype(value.dtype), loans, delay), value[
            : steps + 1
        ]

    found, value = each(in_turn, one, len(firsts), firsts)
    return found, value[0].T


# The quicker compilation takes twice as long over the random draws, so it is for short work.
_blocks, _few_blocks = jax.jit(_summed, static_argnums=(0, 1, 2)), kernel(0, 1, 2)(_summed)


def summed_paths(
    motion: Motion,
    mix: Any,
    loans: LoanGrid,
    paths: int,
    steps: int,
    delay: int,
    seed: int,
    options: RunOptions,
    advance: Advance,
) -> tuple[np.ndarray, np.ndarray]:
    """`totals` over all the paths; and the values along the first few."""
    placement, count = options.placement, -(-paths // _BLOCK)
    numbers = (
        _BLOCK * (6 * (steps + delay) * len(mix) + 24 * loans.limit.size)
        + 12 * loans.limit.size * loans.rate.size
    )
    most = 4 if placement.on_cpu else placement.batch_size(count, placement.most_lanes(numbers, 1))
    size = most if options.chunk_size is None else min(-(-options.chunk_size // _BLOCK), count)
    at_work = min(workers(), -(-count // size)) if placement.on_cpu else 0
    checks.fits_in_memory(
        at_work * (4 * numbers + 8 * _BLOCK * size * steps), "Take fewer steps.", "The simulation"
    )

    def cast(x: Any) -> np.ndarray:
        return np.asarray(x, options.dtype if np.asarray(x).dtype.kind == "f" else np.int32)

    key = np.random.SeedSequence(seed).generate_state(2)
    shared = (*jax.tree.map(cast, (motion, mix, loans)), key, np.int32(paths))
    whole: Any = 0.0
    done: dict[int, np.ndarray] = {}
    sample, is_short = [], paths * (steps * len(mix) + loans.limit.size * loans.rate.size) < _SHORT
    blocks = _few_blocks if is_short else _blocks

    def run_blocks(device: jax.Device, firsts: np.ndarray) -> tuple[jax.Array, np.ndarray]:
        sums, values = blocks(placement.on_cpu, steps, delay, shared, firsts)
        return sums, np.asarray(values)[None]

    def collect(firsts: np.ndarray, span: slice, found: tuple[np.ndarray, np.ndarray]) -> None:
        first, last = int(firsts[span][0]), int(firsts[span][-1])
        done[first] = found[0]
        if first == 0:
            sample.append(found[1][0, :paths])
        advance(min(last + _BLOCK, paths) - first)

    at_once = max(
        min(_CHUNKS_AT_ONCE, 2**24 // (12 * size * loans.limit.size * loans.rate.size)), 2
    )
    for start in range(0, count, size * at_once):
        firsts = _BLOCK * np.arange(start, min(start + size * at_once, count), dtype=np.int32)
        run_batches(placement, run_blocks, [firsts], size, partial(collect, firsts))
        for first in sorted(done):
            for block in done.pop(first):
                whole = whole + block.astype(float)
    return whole, sample[0]
