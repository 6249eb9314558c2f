"""A mean and a covariance, or factors, as arrays in one order of the assets."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._util import Floats, InputError, checks, naming

from . import covariance
from .factors import Factors


def _flat(mean: Any) -> Any:
    """One row or one column as a list, with its labels."""
    if hasattr(mean, "columns") and 1 in mean.shape:
        return mean.iloc[:, 0] if len(mean) > 1 else mean.iloc[0]
    if not hasattr(mean, "iloc") and (array := checks.numbers("mean", mean)).ndim == 2:
        return array.ravel() if 1 in array.shape else array
    return mean


def aligned(
    mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None
) -> tuple[Floats, Floats, list[str]]:
    """The means, the covariance and the names, in one order, matched by label."""
    mean, cov = _flat(naming.as_pandas(mean)), naming.as_pandas(cov)
    means = checks.finite("mean", mean)
    if means.ndim != 1 or means.size == 0:
        raise InputError(
            f"mean has shape {means.shape}; give a flat list, with one number for each asset."
        )
    n = means.size
    checks.asset_count(n)
    matrix = checks.finite("cov", cov)
    of_mean = naming.labels_of(mean, "index", "mean's index")
    rows = naming.labels_of(cov, "index", "cov's index")
    columns = naming.labels_of(cov, "columns", "cov's columns")
    rows, columns = rows or columns, columns or rows
    if hasattr(mean, "iloc") and hasattr(cov, "iloc"):
        counted = [str(i) for i in range(n)]
        if set(of_mean or columns or ()) == set(counted):
            # One side is pandas' default 0, 1, 2… and the other the same labels in another order.
            of_mean, rows, columns = of_mean or counted, rows or counted, columns or counted
    given = naming.given_names(names, n)
    order = of_mean or columns
    if order and given and set(order) == set(given):
        order = given
    if order and rows and columns:
        by_row, by_column = (naming.positions(order, side, "cov") for side in (rows, columns))
        if matrix.shape == (n, n):
            matrix = matrix[np.ix_(by_row, by_column)]
    if matrix.shape != (n, n):
        raise InputError(f"cov has shape {matrix.shape}, but {n} means need shape ({n}, {n}).")
    if order and of_mean:
        means = means[naming.positions(order, of_mean, "mean")]
    return means, matrix, given or order or naming.default_names(n)


def aligned_factors(
    mean: Any, loadings: Any, specific: Any, factor_cov: Any, names: Iterable[Any] | None
) -> tuple[Floats, Factors, list[str]]:
    """Align the labels as `aligned` does, for a covariance that is given as factors."""
    given = {"mean": _flat(naming.as_pandas(mean)), "loadings": naming.as_pandas(loadings)}
    given["specific_variance"] = naming.as_pandas(specific)
    arrays = {name: checks.finite(name, value) for name, value in given.items()}
    n, exposures = arrays["mean"].size, arrays["loadings"]
    if (
        arrays["mean"].shape != (n,)
        or not n
        or exposures.shape[:1] != (n,)
        or exposures.ndim > 2
        or arrays["specific_variance"].shape not in ((), (n,))
    ):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The shapes are {shapes}; they must be (n,), (n, factors) and (n,).")
    labels = {name: naming.labels_of(value, "index", name) for name, value in given.items()}
    order, chosen = next(filter(None, labels.values()), None), naming.given_names(names, n)
    labels = {name: naming.labels_of(x, "index", name, order or ()) for name, x in given.items()}
    order = chosen if order and chosen and set(order) == set(chosen) else order
    for name, own in labels.items():
        if own and order:
            arrays[name] = arrays[name][naming.positions(order, own, name)]
    exposures = arrays["loadings"].reshape(n, -1).copy()
    if factor_cov is not None:
        import pandas as pd

        factors, count = (
            naming.labels_of(given["loadings"], "columns", "loadings"),
            exposures.shape[1],
        )
        if np.shape(factor_cov) in ((), (count,)):
            labelled = naming.labels_of(factor_cov, "index", "factor_cov")
            factor_cov = np.diag(np.broadcast_to(checks.finite("factor_cov", factor_cov), count))
            factor_cov = pd.DataFrame(factor_cov, labelled, labelled)
        if np.shape(factor_cov) != (count, count):
            raise InputError(f"factor_cov has shape {np.shape(factor_cov)}, for {count} factors.")
        matrix = aligned(pd.Series(np.zeros(count), factors), factor_cov, None)[1]
        exposures = exposures @ covariance.root(covariance.checked(matrix, "factor_cov"))
    variances = np.full(n, checks.non_negative("specific_variance", arrays["specific_variance"]))
    return arrays["mean"], Factors(exposures, variances), chosen or order or naming.default_names(n)
