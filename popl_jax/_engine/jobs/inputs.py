"""Whether a store was begun with the same inputs: to the last bit, or to rounding.

Another machine's BLAS rounds a covariance differently, which changes its fingerprint. So a store
also keeps a summary of its inputs, with their numbers apart from all the rest.
"""

import hashlib
import json
from typing import Any

import numpy as np

_MOST_LISTED = 1024  # numbers; a larger array is known by a few weighted sums
_SUMS = 4
# These are far above rounding, and far below the 1e-8 to which a result is certified.
_OF_ITSELF, _OF_LARGEST, _OF_NORM = 1e-11, 1e-13, 1e-12


def _digest(array: Any) -> list[Any]:
    values = np.ascontiguousarray(array, "<f8")
    return [values.shape, hashlib.sha256(values.data).hexdigest()]


def fingerprint(inputs: list[Any]) -> str:
    return hashlib.sha256(json.dumps(inputs, default=_digest).encode()).hexdigest()


def _sums(flat: np.ndarray) -> list[float]:
    """A few sums with fixed random weights, which any real change in the numbers will move."""
    draw, whole = (
        np.random.RandomState(0),
        flat.size // _MOST_LISTED * _MOST_LISTED,
    )  # a fixed stream
    across = draw.normal(size=(_MOST_LISTED, _SUMS))
    rows = [
        flat[:whole].reshape(-1, _MOST_LISTED) @ across,
        flat[whole:] @ across[: flat.size - whole],
    ]
    sums = np.vstack(rows)
    return (sums * draw.normal(size=sums.shape)).sum(axis=0).tolist()


def summary(inputs: list[Any]) -> dict[str, Any]:
    """A short description of a job's inputs, which `agree` compares up to rounding."""
    numbers: list[Any] = []

    def without_numbers(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: without_numbers(x) for key, x in value.items()}
        if isinstance(value, list | tuple):
            return [without_numbers(x) for x in value]
        if isinstance(value, str) or value is None or np.asarray(value).dtype.kind != "f":
            return value
        flat, special = np.asarray(value, float).ravel(), None
        if not (finite := np.isfinite(flat)).all():
            special = [np.flatnonzero(~finite), np.nan_to_num(np.sign(flat[~finite]))]
            flat = np.where(finite, flat, 0)
        if flat.size <= _MOST_LISTED:
            numbers.append(flat.tolist())
        else:
            numbers.append({"norm": float(np.linalg.norm(flat)), "sums": _sums(flat)})
        return [np.shape(value), special]

    return {"rest": fingerprint(without_numbers(inputs)), "numbers": numbers}


def agree(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two summaries are of the same inputs, up to rounding."""

    def is_close(old: Any, now: Any) -> bool:
        if isinstance(now, dict):
            sums = ([x["norm"], *x["sums"]] for x in (old, now))
            return np.allclose(next(sums), next(sums), 0, _OF_NORM * now["norm"])
        return np.allclose(old, now, _OF_ITSELF, _OF_LARGEST * np.abs(now).max(initial=0))

    return stored["rest"] == new["rest"] and all(map(is_close, stored["numbers"], new["numbers"]))
