"""The validated market: a mean, a covariance and a name for each asset."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _reading
from ._base import (
    DataWarning,
    Floats,
    InputError,
    PathLike,
    Period,
    checks,
    covariance,
    listed,
    naming,
    warn,
)

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Market"]

_SCALED_TWICE = 12  # two factors as large are each likely meant to make a year


def _flat(mean: Any) -> Any:
    """One row or one column as a list, with its labels."""
    if hasattr(mean, "columns") and 1 in mean.shape:
        return mean.iloc[:, 0] if len(mean) > 1 else mean.iloc[0]
    if not hasattr(mean, "iloc") and (array := checks.numbers("mean", mean)).ndim == 2:
        return array.ravel() if 1 in array.shape else array
    return mean


def _aligned(
    mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None
) -> tuple[Floats, Floats, list[str]]:
    mean, cov = _flat(naming.as_pandas(mean)), naming.as_pandas(cov)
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

    `mean` and `cov` may be arrays, or pandas, xarray or Polars objects; labelled ones are aligned
    by label. A singular covariance is valid.

    Args:
        horizon: the rows of data that this period already spans. It scales nothing; `scaled` does.
        observations: the rows of data that the estimate came from.
        periods_per_year: the rows of data in a year; 1 for yearly figures.
        nearest_valid: replace an indefinite covariance by the nearest valid one, and say how far.
    """

    def __init__(
        self,
        mean: ArrayLike,
        cov: ArrayLike,
        names: Iterable[Any] | None = None,
        *,
        horizon: float = 1,
        observations: int | None = None,
        periods_per_year: float | None = None,
        nearest_valid: bool = False,
    ) -> None:
        means, matrix, self._names = _aligned(mean, cov, names)
        matrix = covariance.nearest_valid(matrix) if nearest_valid else matrix
        self._mean, self._cov = means.copy(), covariance.checked(matrix.copy())
        if periods_per_year is not None:
            periods_per_year = checks.positive("periods_per_year", periods_per_year)
        self._period = Period(checks.positive("horizon", horizon), periods_per_year)
        self._observations = observations and checks.whole("observations", observations, 2)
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

    @property
    def horizon(self) -> float:
        """The rows of data in one period of this market."""
        return self._period.horizon

    @property
    def observations(self) -> int | None:
        """The rows of data that it was estimated from, if that is known."""
        return self._observations

    @property
    def periods_per_year(self) -> float | None:
        """The rows of data in a year, if that is known."""
        return self._period.per_year

    def per_period(self, yearly_rate: ArrayLike) -> Any:
        """A yearly rate as one for this market's period, in simple proportion."""
        return self._period.from_yearly(yearly_rate)

    def scaled(self, horizon: float | str) -> "Market":
        """The market over `horizon` of its periods, or over a duration such as "1y" or "3m"."""
        factor = self._period.factor(horizon)
        if factor == 1:
            return self
        if not isinstance(horizon, str) and min(factor, self.horizon) >= _SCALED_TWICE:
            _warn_of_scaling_again(self, factor)
        return self._like(self._mean * factor, self._cov * factor, factor)

    def _like(self, mean: Floats, cov: Floats, factor: float = 1) -> "Market":
        """Other moments for these assets, over `factor` of these periods."""
        return Market(mean, cov, self._names, **self._facts(factor))

    def _facts(self, factor: float = 1) -> dict[str, Any]:
        horizon = self._period.times(factor).horizon
        return {
            "horizon": horizon,
            "observations": self.observations,
            "periods_per_year": self.periods_per_year,
        }

    def _doubt_yearly(self, **amounts: Any) -> None:
        self._period.doubt_yearly(self._mean, self.volatility, **amounts)

    def _explain_no_loan(self, is_none: Callable[[], Any]) -> None:
        if self._period.is_a_day and is_none():
            warn(f"No loan suits both sides. {self._period.hint(self.volatility)}", DataWarning)

    @classmethod
    def from_prices(
        cls,
        prices: "pd.DataFrame | ArrayLike",
        names: Iterable[Any] | None = None,
        *,
        horizon: float | str = 1,
        shrinkage: str | bool | None = None,
        dayfirst: bool | None = None,
        columns: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        min_history: float | str | None = None,
        periods_per_year: float | None = None,
    ) -> "Market":
        """Estimate from prices, periods by assets, in any data frame. The options are `load`'s."""
        choice = {"columns": columns, "exclude": exclude, "min_history": min_history}
        hints = _hints("prices", None, dayfirst, periods_per_year, choice)
        return as_market(_reading.returns_of(prices, hints, names), horizon, shrinkage, cls)

    @classmethod
    def from_returns(
        cls,
        returns: "pd.DataFrame | ArrayLike",
        names: Iterable[Any] | None = None,
        *,
        horizon: float | str = 1,
        shrinkage: str | bool | None = None,
        percent: bool | None = None,
        dayfirst: bool | None = None,
        columns: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        min_history: float | str | None = None,
        periods_per_year: float | None = None,
    ) -> "Market":
        """Estimate from simple returns, periods by assets; fractions unless `percent`."""
        choice = {"columns": columns, "exclude": exclude, "min_history": min_history}
        hints = _hints("returns", percent, dayfirst, periods_per_year, choice)
        return as_market(_reading.returns_of(returns, hints, names), horizon, shrinkage, cls)

    def save(self, path: PathLike) -> None:
        """Write the market as JSON, which `popl_jax.load` reads back exactly."""
        _reading.write_market(self, path)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        # Through the constructor, so that a copy is read-only too.
        return partial(type(self), **self._facts()), (self._mean, self._cov, self._names)

    def __len__(self) -> int:
        return self._mean.size

    def __repr__(self) -> str:
        sigma, per = self.volatility, "" if self._period == Period() else f", per {self._period}"
        return (
            f"Market({len(self)} asset{'s' * (len(self) > 1)}: {listed(self._names, most=4)}; "
            f"mean {self._mean.min():.3g} to {self._mean.max():.3g}, "
            f"volatility {sigma.min():.3g} to {sigma.max():.3g}{per})"
        )


def _hints(kind: str, percent: Any, dayfirst: Any, per_year: Any, choice: dict[str, Any]) -> Any:
    return _reading.Hints(kind, percent, dayfirst, periods_per_year=per_year, **choice)


def _warn_of_scaling_again(market: Market, factor: float) -> None:
    warn(
        f"The market is already per {market._period}, and horizon={factor:g} makes it per "
        f"{market._period.times(factor)}. Leave horizon out, or give a duration such as '1y'.",
        DataWarning,
    )


def require_market(market: Any) -> Market:
    if not isinstance(market, Market):
        raise InputError(
            f"market must be a Market, not {type(market).__name__}. Make one with "
            "popl_jax.load(name_or_path), Market(mean, cov) or Market.from_prices(table)."
        )
    return market


def as_market(
    found: "Market | pd.DataFrame", horizon: float | str, shrinkage: Any, cls: type[Market] = Market
) -> Market:
    """The market that was read, or the estimate from the clean returns that were."""
    shrink = covariance.wants_shrinkage(shrinkage)
    if not isinstance(found, Market):
        covariance.warn_if_singular(len(found), found.shape[1], shrink)
        facts = {"observations": len(found), "periods_per_year": found.attrs["periods_per_year"]}
        found = cls(*covariance.estimate(found.to_numpy(), shrink), found.columns, **facts)
    elif shrink:
        raise InputError("shrinkage needs a history, and this is a mean and covariance. Drop it.")
    elif not isinstance(horizon, str) and 1 not in (horizon, found.horizon):
        _warn_of_scaling_again(found, horizon)
        return found._like(found.mean * horizon, found.cov * horizon, horizon)
    return found.scaled(horizon)


def history(returns: "pd.DataFrame | ArrayLike") -> "pd.DataFrame":
    return _reading.returns_of(returns, _reading.Hints(kind="returns"))
