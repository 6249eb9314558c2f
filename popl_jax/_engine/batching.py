"""Buffers for results, and the one runner that pads, places, runs and collects batches."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from threading import Event

import jax
import numpy as np

from popl_jax._util import Item, checks
from popl_jax._util.memory import empty

from .placement import Placement

SMALL_WIDTH = 16  # assets, up to which padding is cheaper than any second compilation

Fields = dict[str, np.ndarray]
Box = tuple[slice, ...]


def field_types(dtype: np.dtype, weights: bool) -> dict[str, np.dtype]:
    """The fields of a solution, in their order."""
    numbers = ["gamma", *["weights"] * weights, "loan", "expected_return", "volatility", "gap"]
    return dict.fromkeys(numbers, dtype) | {"converged": np.dtype(bool)}


def allocate(types: dict[str, np.dtype], shape: tuple[int, ...], n: int, hint: str = "") -> Fields:
    shapes = {name: (*shape, n) if name == "weights" else shape for name in types}
    checks.fits_in_memory(sum(prod(shapes[name]) * types[name].itemsize for name in types), hint)
    return {name: empty(shapes[name], dtype) for name, dtype in types.items()}


def box_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The largest box of at most `most` points that is contiguous in a C-ordered array."""
    sides = []
    for length in reversed(shape):
        sides.append(max(min(length, most), 1))
        most = most // length if length else 0
    return tuple(reversed(sides))


def boxes(shape: tuple[int, ...], sides: tuple[int, ...]) -> list[Box]:
    cuts = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, sides, strict=True)
    )
    return list(product(*cuts))


def spans(count: int, size: int) -> list[slice]:
    return [box[0] for box in boxes((count,), (size,))]


def part(array: np.ndarray, box: Box) -> np.ndarray:
    """The part of a broadcast operand that falls in `box`, still unexpanded."""
    cuts = zip(box, array.shape, strict=False)
    return array[tuple(cut if length > 1 else slice(None) for cut, length in cuts)]


def padded(values: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """`values` with its last row repeated, so that padding is never the slowest lane."""
    if len(values) == size:
        return values.astype(dtype, copy=False)
    result = np.empty((size, *values.shape[1:]), dtype)
    result[: len(values)], result[len(values) :] = values, values[-1]
    return result


def padded_assets(n: int) -> int:
    """The size that markets of about n assets share, and so their compiled code."""
    step = 4 if n <= 8 else max(16, 1 << max(n.bit_length() - 4, 0))
    return -(-n // step) * step


def padded_market(
    mean: np.ndarray, cov: np.ndarray, size: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The market with its last asset repeated up to `size`."""
    n, wide = mean.size, empty((size, size), dtype)
    wide[:n, :n], wide[:n, n:] = cov, cov[:, -1:]
    wide[n:] = wide[n - 1]
    return padded(mean, size, dtype), wide


def run_batches(
    placement: Placement,
    kernel: Callable[..., Item],
    lanes: Sequence[np.ndarray],
    size: int,
    collect: Callable[[slice, Item], None],
    stop: Event | None = None,
) -> None:
    """Call `kernel(device, *batch)` on batches of `size` lanes, on all the devices and cores.

    `lanes` are arrays with a row for each problem. `collect` is handed each batch's place among
    them, and its results as NumPy arrays without the padding. It is called from several threads.
    """
    types = [placement.dtype if lane.dtype.kind == "f" else lane.dtype for lane in lanes]

    def run_one(span: slice, device: jax.Device) -> None:
        batch = (padded(lane[span], size, dtype) for lane, dtype in zip(lanes, types, strict=True))
        found = kernel(device, *batch)
        collect(span, jax.tree.map(lambda x: np.asarray(x)[: span.stop - span.start], found))

    placement.run(run_one, spans(len(lanes[0]), size), stop)


def flattened(inputs: Sequence[np.ndarray], out: Fields) -> tuple[list[np.ndarray], Fields]:
    """One lane for each point: the inputs expanded, and views of the outputs."""
    shape = out["gap"].shape
    lanes = [np.broadcast_to(values, shape).ravel() for values in inputs]
    return lanes, {name: x.reshape(-1, *x.shape[len(shape) :]) for name, x in out.items()}
