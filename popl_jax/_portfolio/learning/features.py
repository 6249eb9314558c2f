"""Features and returns, row by row, checked to belong together."""

from typing import Any

import jax
import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, checks, naming, warn

_LEAK = 0.98  # a correlation that no forecast has


def arrays(features: Any, dtype: np.dtype) -> Any:
    """Convert frames and lists to arrays, within any tuple or mapping of them."""

    def array(given: Any) -> np.ndarray:
        values = np.asarray(naming.as_pandas(given))
        if values.dtype.kind in "iub":
            return values
        if np.isnan(values := checks.numbers("features", values)).any():
            row = np.argwhere(np.isnan(np.atleast_1d(values)))[0, 0]
            raise InputError(
                f"features has NaN in row {row}. Drop such rows, from the returns too: a rolling "
                "window leaves some at the start."
            )
        return checks.finite("features", values).astype(dtype)

    return jax.tree.map(array, features, is_leaf=lambda x: isinstance(x, list))


def row_count(features: Any) -> int:
    lengths = {x.shape[:1] for x in jax.tree.leaves(features)}
    if len(lengths) != 1 or () in lengths:
        raise InputError("features must be an array with a row for each period, or several such.")
    return lengths.pop()[0]


def check_rows(given: Any, features: Any, returns: Any, clean: Any) -> None:
    """`returns` are as the user gave them, and `clean` as they were read."""
    if (count := row_count(features)) != len(clean):
        raise InputError(
            f"features has {count:,} rows, and there are {len(clean):,} returns. Give one for "
            "each: what was known before that return."
        )
    index: Any = getattr(returns, "index", None)
    if hasattr(index, "is_monotonic_increasing") and index.dtype.kind == "M":
        if not index.is_monotonic_increasing:
            raise InputError("The returns are not oldest first. Sort them, and the features too.")
        for part in jax.tree.leaves(given):
            own: Any = getattr(part, "index", None)
            if getattr(own, "dtype", np.dtype(int)).kind == "M" and (own > index).any():
                raise InputError(
                    "Some features are dated after the return in their row. Line them up, as with "
                    "features.shift(1).loc[returns.index]."
                )
    _warn_of_leakage(features, clean.to_numpy())


def _warn_of_leakage(features: Any, returns: Floats) -> None:
    """Warn if a feature is the very return that it is meant to predict."""

    def standard(values: np.ndarray) -> Floats:
        values = values[-1000:].reshape(min(len(values), 1000), -1)[:, :20_000].astype(float)
        values -= values.mean(axis=0)
        return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)

    if any(
        np.abs(standard(x).T @ standard(returns)).max() > _LEAK for x in jax.tree.leaves(features)
    ):
        warn(
            "A feature is the return in its own row, so training sees the future. Use what was "
            "known before it, as with features.shift(1).",
            DataWarning,
        )
