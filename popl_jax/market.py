"""The validated market: a mean, a covariance and a name for each asset."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _covariance, _labels
from ._checks import Floats
from ._errors import InputError, listed
from ._files import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Market"]

_FORMAT, _FORMAT_VERSION = "popl-market", 1


def _aligned(
    mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None
) -> tuple[Floats, Floats, list[str]]:
    means = _checks.finite("mean", mean)
    if means.ndim != 1 or means.size == 0:
        raise InputError(f"mean has shape {means.shape}; give a flat list, one number an asset.")
    n = means.size
    _checks.asset_count(n)
    matrix = _checks.finite("cov", cov)
    of_mean = _labels.labels_of(mean, "index", "mean's index")
    rows = _labels.labels_of(cov, "index", "cov's index")
    columns = _labels.labels_of(cov, "columns", "cov's columns")
    rows, columns = rows or columns, columns or rows
    if hasattr(mean, "iloc") and hasattr(cov, "iloc"):
        counted = [str(i) for i in range(n)]
        if set(of_mean or columns or ()) == set(counted):
            # One side is pandas' default 0, 1, 2… and the other the same labels in another order.
            of_mean, rows, columns = of_mean or counted, rows or counted, columns or counted
    given = _labels.given_names(names, n)
    order = of_mean or columns
    if order and given and set(order) == set(given):
        order = given
    if order and rows and columns:
        by_row, by_column = (_labels.positions(order, side, "cov") for side in (rows, columns))
        if matrix.shape == (n, n):
            matrix = matrix[np.ix_(by_row, by_column)]
    if matrix.shape != (n, n):
        raise InputError(f"cov has shape {matrix.shape}, but {n} means need shape ({n}, {n}).")
    if order and of_mean:
        means = means[_labels.positions(order, of_mean, "mean")]
    return means, matrix, given or order or _labels.default_names(n)


class Market:
    """Returns over one period, Normal(mean, cov). Immutable.

    `mean` and `cov` may be arrays or pandas objects; labelled ones are aligned by label.
    A singular covariance is valid.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None = None) -> None:
        means, matrix, self._names = _aligned(mean, cov, names)
        self._mean, self._cov = means.copy(), _covariance.checked(matrix.copy())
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
        return float(_covariance.market_scale(self._mean, self._cov))

    def scaled(self, horizon: float) -> "Market":
        """The market over `horizon` periods: mean and covariance times `horizon`."""
        horizon = _checks.positive("horizon", horizon)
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
        from ._history import Hints, returns_of

        returns = returns_of(prices, Hints(kind="prices", dayfirst=dayfirst), names)
        return cls._estimated(returns, horizon, shrinkage)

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
        from ._history import Hints, returns_of

        hints = Hints(kind="returns", percent=percent, dayfirst=dayfirst)
        return cls._estimated(returns_of(returns, hints, names), horizon, shrinkage)

    @classmethod
    def _estimated(
        cls, returns: "pd.DataFrame", horizon: float, shrinkage: str | bool | None
    ) -> "Market":
        shrink = _covariance.wants_shrinkage(shrinkage)
        _covariance.warn_if_singular(len(returns), returns.shape[1], shrink)
        return cls(*_covariance.estimate(returns.to_numpy(), shrink), returns.columns).scaled(
            horizon
        )

    def save(self, path: PathLike) -> None:
        """Write the market as JSON, which `popl_jax.load` reads back exactly."""
        head = {
            "format": _FORMAT,
            "format_version": _FORMAT_VERSION,
            "names": self._names,
            "mean": self._mean.tolist(),
        }
        with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(head)[:-1] + ', "cov": [')
            for i, row in enumerate(self._cov):  # row by row: a large matrix is never held as text
                file.write(("," if i else "") + "\n" + json.dumps(row.tolist()))
            file.write("\n]}\n")

    @classmethod
    def _from_json(cls, text: str) -> "Market":
        try:
            saved = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"Not valid JSON ({error}). Save the market again.") from None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise InputError(
                f'This JSON is not a saved market: it lacks "format": "{_FORMAT}". '
                "Write one with Market(mean, cov).save(path)."
            )
        if (version := saved.get("format_version")) != _FORMAT_VERSION:
            raise InputError(
                f"The market has format_version {version!r}, and this release reads "
                f"the number {_FORMAT_VERSION}. Correct it, or upgrade popl-jax."
            )
        if missing := [key for key in ("mean", "cov") if key not in saved]:
            raise InputError(f"The saved market lacks {listed(missing)}. Save it again.")
        return cls(saved["mean"], saved["cov"], saved.get("names"))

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
