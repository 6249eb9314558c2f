"""The validated market: a mean, a covariance and a name for each asset."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _reading
from ._base import Floats, InputError, PathLike, checks, covariance, listed, naming

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Market"]


def _aligned(
    mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None
) -> tuple[Floats, Floats, list[str]]:
    means = checks.finite("mean", mean)
    if means.ndim != 1 or means.size == 0:
        raise InputError(f"mean has shape {means.shape}; give a flat list, one number an asset.")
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


class Market:
    """Returns over one period, Normal(mean, cov). Immutable.

    `mean` and `cov` may be arrays or pandas objects; labelled ones are aligned by label.
    A singular covariance is valid.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None = None) -> None:
        means, matrix, self._names = _aligned(mean, cov, names)
        self._mean, self._cov = means.copy(), covariance.checked(matrix.copy())
        self._mean.flags.writeable = self._cov.flags.writeable = False

    @property
    def mean(self) -> Floats:
        return self._mean

    @property
    def cov(self) -> Floats:
        return self._cov

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def volatility(self) -> Floats:
        return np.sqrt(np.diagonal(self._cov))

    @property
    def scale(self) -> float:
        """max(|μᵢ|, σᵢ): the unit in which tolerances are measured."""
        return covariance.market_scale(self._mean, self._cov)

    def scaled(self, horizon: float) -> "Market":
        """The market over `horizon` periods: mean and covariance times `horizon`."""
        horizon = checks.positive("horizon", horizon)
        if horizon == 1:
            return self
        return Market(self._mean * horizon, self._cov * horizon, self._names)

    @classmethod
    def from_prices(
        cls,
        prices: "pd.DataFrame | ArrayLike",
        names: Iterable[Any] | None = None,
        *,
        horizon: float = 1,
        shrinkage: str | bool | None = None,
        dayfirst: bool | None = None,
    ) -> "Market":
        """Estimate from prices, periods by assets. Rows without dates run oldest first."""
        returns = _reading.returns_of(
            prices, _reading.Hints(kind="prices", dayfirst=dayfirst), names
        )
        return as_market(returns, horizon, shrinkage, cls)

    @classmethod
    def from_returns(
        cls,
        returns: "pd.DataFrame | ArrayLike",
        names: Iterable[Any] | None = None,
        *,
        horizon: float = 1,
        shrinkage: str | bool | None = None,
        percent: bool | None = None,
        dayfirst: bool | None = None,
    ) -> "Market":
        """Estimate from simple returns, periods by assets; fractions unless `percent`."""
        hints = _reading.Hints(kind="returns", percent=percent, dayfirst=dayfirst)
        return as_market(_reading.returns_of(returns, hints, names), horizon, shrinkage, cls)

    def save(self, path: PathLike) -> None:
        """Write the market as JSON, which `popl_jax.load` reads back exactly."""
        _reading.write_market(self, path)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._mean, self._cov, self._names)  # so that a copy is read-only too

    def __len__(self) -> int:
        return self._mean.size

    def __repr__(self) -> str:
        sigma = self.volatility
        return (
            f"Market({len(self)} asset{'s' * (len(self) > 1)}: {listed(self._names, most=4)}; "
            f"mean {self._mean.min():.3g} to {self._mean.max():.3g}, "
            f"volatility {sigma.min():.3g} to {sigma.max():.3g})"
        )


def require_market(market: Any) -> Market:
    if not isinstance(market, Market):
        raise InputError(
            f"market must be a Market, not {type(market).__name__}. Make one with "
            "popl_jax.load(name_or_path), Market(mean, cov) or Market.from_prices(table)."
        )
    return market


def as_market(
    found: "Market | pd.DataFrame", horizon: float, shrinkage: Any, cls: type[Market] = Market
) -> Market:
    """The market that was read, or the estimate from the clean returns that were."""
    shrink = covariance.wants_shrinkage(shrinkage)
    if not isinstance(found, Market):
        covariance.warn_if_singular(len(found), found.shape[1], shrink)
        found = cls(*covariance.estimate(found.to_numpy(), shrink), found.columns)
    elif shrink:
        raise InputError("shrinkage needs a history, and this is a mean and covariance. Drop it.")
    return found.scaled(horizon)
