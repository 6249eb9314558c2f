"""Cutting work into pieces, padding them, and showing how far it has got."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np

Fields = dict[str, np.ndarray]
Box = tuple[slice, ...]
Advance = Callable[[int], None]

_PATIENCE = 1.0  # seconds before a bar appears


def silent(count: int) -> None:
    """An `Advance` for work that no one is watching."""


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


@contextmanager
def progress_bar(total: int, unit: str, show: bool | None) -> Iterator[Advance]:
    """By default the bar appears after a second, and only in a terminal or a notebook."""
    notebook = "ipykernel" in sys.modules
    if not (show or (show is None and (notebook or (sys.stderr and sys.stderr.isatty())))):
        yield silent
        return
    lock, done, due = threading.Lock(), 0, 0.0
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, done, due
        with lock:
            if not (done or show):  # timed from the first batch, since compiling is not long work
                due = time.monotonic() + _PATIENCE
            done += count
            if bar is not None:
                bar.update(count)
            elif time.monotonic() >= due and (show or done < total):
                if notebook and find_spec("ipywidgets"):
                    from tqdm.notebook import tqdm
                else:
                    from tqdm import tqdm
                bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
