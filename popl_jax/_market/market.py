"""The validated market: a mean, a covariance and a name for each asset."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax import _io
from popl_jax._results import display, quantities
from popl_jax._util import (
    Floats,
    InputError,
    PathLike,
    checks,
    listed,
    picking,
)
from popl_jax._util.argument_types import EstimatorLike, Rate, Rates, Shrinkage

from . import covariance, factors, moments, rates
from .data import MarketData, warn_of_scaling_again
from .estimators import Estimator
from .period import Period
from .rates import RateConverter
from .views import with_views

if TYPE_CHECKING:
    import pandas as pd


_SCALED_TWICE = 12  # two factors as large are each likely meant to make a year


class Market:
    """The mean and covariance of the assets' returns over one period. A market is immutable.

    `mean` and `cov` may be arrays, or pandas, xarray or Polars objects; labelled ones are aligned
    by label. A singular covariance is valid. One that is asymmetric or indefinite by rounding
    alone, with correlations off by 1e-6, is repaired. Anything worse is refused.

    Args:
        horizon: the rows of data that this period already spans. It scales nothing; `scaled` does.
        observations: the rows of data that the estimate came from.
        periods_per_year: the rows of data in a year; 1 for yearly figures.
        nearest_valid: replace an indefinite covariance by the nearest valid one, and warn of how
            far it moved.

    Examples:
        >>> pj.Market([0.05, 0.09], [[0.01, 0.002], [0.002, 0.04]], ["bonds", "stocks"]).volatility
        array([0.1, 0.2])
    """

    _data: MarketData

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
        means, matrix, labels = moments.aligned(mean, cov, names)
        self._data = MarketData.checked(
            means,
            covariance.nearest_valid(matrix) if nearest_valid else matrix,
            labels,
            horizon=horizon,
            observations=observations,
            periods_per_year=periods_per_year,
        )

    @classmethod
    def _of(cls, *parts: Any, **facts: Any) -> Market:
        """A market from the arguments of `MarketData.checked`.

        Pickles call it, so keep its name.
        """
        return market_of(MarketData.checked(*parts, **facts), cls)

    @classmethod
    def from_factors(
        cls,
        mean: ArrayLike,
        loadings: ArrayLike,
        specific_variance: ArrayLike,
        factor_cov: ArrayLike | None = None,
        names: Iterable[Any] | None = None,
        *,
        horizon: float = 1,
        observations: int | None = None,
        periods_per_year: float | None = None,
    ) -> Market:
        """The covariance loadings·factor_cov·loadingsᵀ + diag(specific_variance), kept as factors.

        `loadings` is assets by factors, and `factor_cov` is by default the identity. There is no
        limit on the number of assets.

        Examples:
            >>> pj.Market.from_factors([0.05, 0.09], [[0.1], [0.2]], 0.01).cov.round(4)
            array([[0.02, 0.02],
                   [0.02, 0.05]])
        """
        parts = moments.aligned_factors(mean, loadings, specific_variance, factor_cov, names)
        return cls._of(
            *parts, horizon=horizon, observations=observations, periods_per_year=periods_per_year
        )

    @classmethod
    def from_scenarios(
        cls,
        returns: pd.DataFrame | ArrayLike,
        probabilities: ArrayLike | None = None,
        *,
        names: Iterable[Any] | None = None,
        horizon: int | str = 1,
        count: int | None = None,
        block: int | None = None,
        seed: int | None = None,
        periods_per_year: float | None = None,
    ) -> Market:
        """A market whose outcomes are these rows of simple returns: a history, or simulated.

        `risk="cvar"` uses the scenarios themselves, and everything else uses their mean and
        covariance.

        Args:
            probabilities: the probability of each row. They are equal by default, unless a column
                of `returns` holds them.
            horizon: compound this many rows, or a duration such as "1y", into each scenario.
            count, block, seed: the number of scenarios to compound (10,000), the length of the
                resampled blocks (the cube root of the number of rows), and the random seed (0).

        Examples:
            >>> pj.Market.from_scenarios([[0.1, 0.02], [-0.2, 0.02]], [0.8, 0.2]).mean.round(4)
            array([0.04, 0.02])
        """
        draws = {"count": count, "block": block, "seed": seed}
        data = _io.market_of_scenarios(
            returns, probabilities, names, horizon, periods_per_year, **draws
        )
        return market_of(data, cls)

    @property
    def scenarios(self) -> Floats | None:
        """The returns, with a row for each scenario; None if the market has no scenarios."""
        return None if self._data.scenarios is None else self._data.scenarios.by_asset.T

    @property
    def probabilities(self) -> Floats | None:
        """The probability of each of the `scenarios`."""
        return (
            None if self._data.scenarios is None else checks.unshared(self._data.scenarios.chances)
        )

    @property
    def mean(self) -> Floats:
        """The mean of each asset's return over the period."""
        return checks.unshared(self._data.mean)

    @property
    def cov(self) -> Floats:
        """The covariance of the returns. For a factor market it is formed on first use."""
        return checks.unshared(factors.whole(self._data.risk))

    @property
    def names(self) -> list[str]:
        """The names of the assets, in the order of every array."""
        return list(self._data.names)

    @property
    def volatility(self) -> Floats:
        """Each asset's standard deviation over the period."""
        return np.sqrt(self._data.risk.diagonal())

    @property
    def scale(self) -> float:
        """max(|μᵢ|, σᵢ): the unit in which tolerances are measured."""
        return covariance.market_scale(self._data.mean, self._data.risk)

    @property
    def horizon(self) -> float:
        """The rows of data in one period of this market."""
        return self._data.period.horizon

    @property
    def observations(self) -> int | None:
        """The rows of data that it was estimated from, if that is known."""
        return self._data.observations

    @property
    def periods_per_year(self) -> float | None:
        """The rows of data in a year, if that is known."""
        return self._data.period.per_year

    def per_period(self, yearly_rate: Rates) -> Any:
        """A yearly rate as one for this market's period, in simple proportion.

        Examples:
            >>> print(pj.load("made-up-prices", horizon="3m").per_period(0.04))
            0.01
        """
        yearly = checks.finite("rate", rates.as_yearly("rate", yearly_rate))
        return yearly[()] * self._data.period.in_years("rate")

    def scaled(self, horizon: float | str) -> Market:
        """The market over `horizon` of its periods, or over a duration such as "1y" or "3m".

        Examples:
            >>> pj.load("port0").scaled(2).mean
            array([0.1 , 0.12, 0.14, 0.16])
        """
        factor = self._data.period.factor(horizon)
        if factor == 1:
            return self
        if self._data.scenarios is not None:
            raise InputError(
                "Scenarios cannot be scaled, since a tail does not grow as a normal one does. Make "
                f"them for that term, with Market.from_scenarios(returns, horizon={horizon!r}); or "
                "for the normal model alone, scale Market(market.mean, market.cov)."
            )
        if not isinstance(horizon, str) and min(factor, self.horizon) >= _SCALED_TWICE:
            warn_of_scaling_again(self._data.period, factor)
        return market_of(self._data.times(factor))

    def select(self, assets: Any = None, *, exclude: Any = None) -> Market:
        """The market of some of these assets, with the same period and any scenarios.

        Nothing is estimated again. To shrink among fewer assets, use `load`'s `columns`.

        Args:
            assets: names, positions or a mask; by default all. The result has them in this order.
            exclude: those to leave out, given in the same ways.

        Examples:
            >>> pj.load("port0").select(["asset3", "asset1"]).mean
            array([0.07, 0.05])
            >>> pj.load("port0").select(exclude="asset2").names
            ['asset1', 'asset3', 'asset4']
        """
        return market_of(self._data.only(picking.selected(assets, exclude, self._data.names)))

    def with_views(
        self,
        views: Mapping[Any, Rate],
        confidence: Any = 0.5,
        *,
        weights: Any = None,
        risk_aversion: float | None = None,
        riskless_rate: Rate = 0.0,
        tau: float = 0.0,
    ) -> Market:
        """The market with your views blended into its means, by Black and Litterman's method.

        Args:
            views: an asset's mean, or for a pair of assets the amount by which the first beats the
                second; both for this market's period, or as "8%/y".
            confidence: from 0 to 1, for all views or for each. A single view moves its mean this
                share of the way.
            weights: start from the means at which these holdings, such as market values, are
                optimal, and not from the market's own.
            risk_aversion: with `weights`, the premium for each unit of variance over the
                `riskless_rate`. By default those holdings keep the mean that they have here.
            tau: the prior means' covariance as a multiple of the returns'. Above 0, what is left of
                that uncertainty is added to the covariance.

        Examples:
            >>> pj.load("port0").with_views({"asset1": 0.07}, confidence=0.5).mean.round(3)
            array([0.06 , 0.046, 0.072, 0.07 ])
        """
        prior = {"weights": weights, "risk_aversion": risk_aversion, "riskless_rate": riskless_rate}
        return market_of(with_views(self._data, views, confidence, tau, **prior))

    @classmethod
    def from_prices(
        cls,
        prices: pd.DataFrame | ArrayLike,
        names: Iterable[Any] | None = None,
        *,
        horizon: float | str = 1,
        shrinkage: Shrinkage = None,
        dayfirst: bool | None = None,
        columns: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        min_history: float | str | None = None,
        periods_per_year: float | None = None,
        estimator: EstimatorLike = None,
    ) -> Market:
        """Estimate from prices, periods by assets, in any data frame. The options are `load`'s.

        Examples:
            >>> prices = [[100, 50], [110, 50], [99, 51], [104, 52]]
            >>> pj.Market.from_prices(prices, ["A", "B"]).mean.round(4)
            array([0.0168, 0.0132])
        """
        choice = {"columns": columns, "exclude": exclude, "min_history": min_history}
        hints = _hints("prices", None, dayfirst, periods_per_year, choice)
        how = Estimator.of(estimator, shrinkage)
        return _io.as_market(_io.returns_of(prices, hints, names), horizon, how, cls)

    @classmethod
    def from_returns(
        cls,
        returns: pd.DataFrame | ArrayLike,
        names: Iterable[Any] | None = None,
        *,
        horizon: float | str = 1,
        shrinkage: Shrinkage = None,
        percent: bool | None = None,
        dayfirst: bool | None = None,
        columns: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        min_history: float | str | None = None,
        periods_per_year: float | None = None,
        estimator: EstimatorLike = None,
    ) -> Market:
        """Estimate from simple returns, periods by assets; fractions unless `percent`.

        Examples:
            >>> returns = pj.load_returns("made-up-prices")
            >>> pj.Market.from_returns(returns, horizon="1y", estimator="shrunk").mean.round(2)
            array([0.08, 0.11, 0.11, 0.12, 0.11, 0.11, 0.11, 0.13])
        """
        choice = {"columns": columns, "exclude": exclude, "min_history": min_history}
        hints = _hints("returns", percent, dayfirst, periods_per_year, choice)
        how = Estimator.of(estimator, shrinkage)
        return _io.as_market(_io.returns_of(returns, hints, names), horizon, how, cls)

    def save(self, path: PathLike) -> None:
        """Write the market as JSON, which `popl_jax.load` reads back exactly.

        Examples:
            >>> pj.load("port0").save("market.json")
            >>> pj.load("market.json").mean
            array([0.05, 0.06, 0.07, 0.08])
        """
        _io.write_market(self._data, path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the checks, so that a copy is read-only too.
        facts = {x: getattr(self, x) for x in ("horizon", "observations", "periods_per_year")}
        remake = partial(self._of, **facts, implausible=dict(self._data.implausible))
        return remake, (self._data.mean, self._data.risk, self._data.names, self._data.scenarios)

    def __len__(self) -> int:
        return self._data.mean.size

    def _repr_html_(self) -> str:
        said = quantities.count(len(self), "asset")
        if self._data.scenarios is not None:
            said += f", in {quantities.count(self._data.scenarios.chances.size, 'scenario')}"
        if self.observations:
            said += f", from {self.observations:,} rows of data"
        columns = {
            "asset": self._data.names,
            "mean": self._data.mean,
            "volatility": self.volatility,
        }
        return display.page("Market:", f"{said}.", display.table(columns, str(self._data.period)))

    def __repr__(self) -> str:
        sigma, per = (
            self.volatility,
            "" if self._data.period == Period() else f", per {self._data.period}",
        )
        count = (
            ""
            if self._data.scenarios is None
            else f"; {self._data.scenarios.chances.size:,} scenarios"
        )
        return (
            f"Market({len(self)} asset{'s' * (len(self) > 1)}: {listed(self._data.names, most=4)}; "
            f"mean {self._data.mean.min():.3g} to {self._data.mean.max():.3g}, "
            f"volatility {sigma.min():.3g} to {sigma.max():.3g}{per}{count})"
        )


def _hints(kind: str, percent: Any, dayfirst: Any, per_year: Any, choice: dict[str, Any]) -> Any:
    return _io.Hints(kind, percent, dayfirst, periods_per_year=per_year, **choice)


def market_of(data: MarketData, cls: type[Market] = Market) -> Market:
    """The public market around these data."""
    market = cls.__new__(cls)
    market._data = data
    return market


def data_of(market: Any) -> MarketData:
    """The data inside a market. Anything else is refused, so this also checks a user's argument."""
    if not isinstance(market, Market):
        raise InputError(
            f"market must be a Market, not {type(market).__name__}. Make one with "
            "popl_jax.load(name_or_path), Market(mean, cov) or Market.from_prices(table)."
        )
    return market._data


def period_of(found: Market | pd.DataFrame) -> Period:
    """The period of a market, or of one row of clean returns."""
    if isinstance(found, Market):
        return found._data.period
    return Period(per_year=found.attrs["periods_per_year"])


def converter_of(found: Market | pd.DataFrame, horizon: float | str = 1) -> RateConverter:
    """The rate converter of a market or of clean returns over `horizon`. It needs no covariance."""
    factor = (own := period_of(found)).factor(horizon)

    @cache
    def scaled_moments() -> tuple[Floats, Floats]:
        if isinstance(found, Market):
            return found.mean * factor, found.volatility * factor**0.5
        mean, risk = (x.dropna().to_numpy() for x in (found.mean(), found.std(ddof=0)))
        return mean * factor, risk * factor**0.5

    return RateConverter(own.times(factor), scaled_moments)
