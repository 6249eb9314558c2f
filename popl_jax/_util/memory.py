"""Memory for large arrays."""

from math import prod

import numpy as np

_CACHE_LINE, _HUGE_PAGE = 64, 2**21


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, aligned for XLA to use in place; and if large, on whole huge pages, since
    ragged ends would fault in 4 kB at a time."""
    size = prod(shape) * dtype.itemsize
    unit = _CACHE_LINE if size < 2 * _HUGE_PAGE else _HUGE_PAGE
    buffer = np.empty(size + 2 * unit, np.uint8)
    return np.ndarray(shape, dtype, buffer, offset=-buffer.__array_interface__["data"][0] % unit)
