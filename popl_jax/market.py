"""The validated market: a mean, a covariance and a name for each asset."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, Set, Sized
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _reading, _scenario_rows
from ._base import (
    MAX_ASSETS,
    DataWarning,
    Estimator,
    Floats,
    InputError,
    PathLike,
    Period,
    Yardstick,
    amounts,
    checks,
    covariance,
    display,
    factors,
    listed,
    moments,
    picking,
    plausible,
    quantities,
    views as _views,
    warn,
)
from ._base.arguments import EstimatorLike, Rate, Rates, Shrinkage
from ._base.naming import unique_names
from ._base.outcomes import Outcomes
from ._base.per_asset import by_asset

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Market"]

_SCALED_TWICE = 12  # two factors as large are each likely meant to make a year


class Market:
    """Returns over one period, Normal(mean, cov). Immutable.

    `mean` and `cov` may be arrays, or pandas, xarray or Polars objects; labelled ones are aligned
    by label. A singular covariance is valid. One that is asymmetric or indefinite by rounding
    alone, with correlations off by 1e-6, is mended; worse is refused.

    Args:
        horizon: the rows of data that this period already spans. It scales nothing; `scaled` does.
        observations: the rows of data that the estimate came from.
        periods_per_year: the rows of data in a year; 1 for yearly figures.
        nearest_valid: replace an indefinite covariance by the nearest valid one, and say how far.

    Examples:
        >>> pj.Market([0.05, 0.09], [[0.01, 0.002], [0.002, 0.04]], ["bonds", "stocks"]).volatility
        array([0.1, 0.2])
    """

    _doubted: Mapping[str, str] = {}  # what its history showed
    _outcomes: Outcomes | None = None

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
        matrix = covariance.checked(
            (covariance.nearest_valid(matrix) if nearest_valid else matrix).copy()
        )
        matrix.flags.writeable = False
        self._set(means, matrix, labels, horizon, observations, periods_per_year)

    def _set(
        self,
        mean: Floats,
        risk: factors.Risk,
        names: list[str],
        horizon: float = 1,
        observations: int | None = None,
        periods_per_year: float | None = None,
    ) -> None:
        self._mean, self._risk, self._names = mean.copy(), risk, names
        self._mean.flags.writeable = False
        if periods_per_year is not None:
            periods_per_year = checks.positive("periods_per_year", periods_per_year)
        self._period = Period(checks.positive("horizon", horizon), periods_per_year)
        self._observations = observations and checks.whole("observations", observations, 2)

    @classmethod
    def _of(
        cls,
        mean: Floats,
        risk: factors.Risk,
        names: list[str],
        outcomes: Outcomes | None = None,
        **facts: Any,
    ) -> Market:
        if not isinstance(risk, factors.Factors):
            market = cls(mean, risk, names, **facts)
            market._outcomes = outcomes
            return market
        market = cls.__new__(cls)
        market._set(mean, risk, names, **facts)
        return market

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

        `risk="cvar"` goes by the scenarios themselves, and all else by their mean and covariance.

        Args:
            probabilities: of each row; equal by default, unless a column of `returns` holds them.
            horizon: compound so many rows, or a duration such as "1y", into each scenario.
            count, block, seed: for that: 10,000 scenarios, of blocks of ∛rows, from seed 0.

        Examples:
            >>> pj.Market.from_scenarios([[0.1, 0.02], [-0.2, 0.02]], [0.8, 0.2]).mean.round(4)
            array([0.04, 0.02])
        """
        draws = {"count": count, "block": block, "seed": seed}
        outcomes, labels, facts, doubts = _scenario_rows.scenarios(
            returns, probabilities, names, horizon, periods_per_year, **draws
        )
        market = cls._of(*outcomes.moments(), labels, outcomes, **facts)
        market._doubted = doubts
        return market

    @property
    def scenarios(self) -> Floats | None:
        """Scenarios by assets, if it was made from them."""
        return None if self._outcomes is None else self._outcomes.by_asset.T

    @property
    def probabilities(self) -> Floats | None:
        """Of the `scenarios`."""
        return None if self._outcomes is None else self._outcomes.chances

    @property
    def mean(self) -> Floats:
        """Of each asset's return over the period."""
        return self._mean

    @property
    def cov(self) -> Floats:
        """For a factor market it is formed on first use."""
        return factors.whole(self._risk)

    @property
    def names(self) -> list[str]:
        """Of the assets, in the order of every array."""
        return list(self._names)

    @property
    def volatility(self) -> Floats:
        """Each asset's standard deviation over the period."""
        return np.sqrt(self._risk.diagonal())

    @property
    def scale(self) -> float:
        """max(|μᵢ|, σᵢ): the unit in which tolerances are measured."""
        return covariance.market_scale(self._mean, self._risk)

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

    def per_period(self, yearly_rate: Rates) -> Any:
        """A yearly rate as one for this market's period, in simple proportion.

        Examples:
            >>> print(pj.load("made-up-prices", horizon="3m").per_period(0.04))
            0.01
        """
        yearly = checks.finite("rate", amounts.as_yearly("rate", yearly_rate))
        return yearly[()] * self._period.in_years("rate")

    def scaled(self, horizon: float | str) -> Market:
        """The market over `horizon` of its periods, or over a duration such as "1y" or "3m".

        Examples:
            >>> pj.load("port0").scaled(2).mean
            array([0.1 , 0.12, 0.14, 0.16])
        """
        factor = self._period.factor(horizon)
        if factor == 1:
            return self
        if self._outcomes is not None:
            raise InputError(
                "Scenarios cannot be scaled, since a tail does not grow as a normal one does. Make "
                f"them for that term, with Market.from_scenarios(returns, horizon={horizon!r}); or "
                "for the normal model alone, scale Market(market.mean, market.cov)."
            )
        if not isinstance(horizon, str) and min(factor, self.horizon) >= _SCALED_TWICE:
            _warn_of_scaling_again(self, factor)
        return self._like(self._mean * factor, self._risk * factor, factor)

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

        def places(what: str, given: Any) -> list[int]:
            is_one = isinstance(given, str) or not isinstance(given, Iterable)
            given = [given] if is_one else given if isinstance(given, Sized) else list(given)
            if what == "assets" and isinstance(given, Set):  # whose own order changes by run
                return sorted(picking.picked(what, given, self._names))
            return picking.picked(what, given, self._names)

        chosen = range(len(self)) if assets is None else places("assets", assets)
        unique_names([self._names[i] for i in chosen], "assets")
        left_out = set(() if exclude is None else places("exclude", exclude))
        if not (kept := [i for i in chosen if i not in left_out]):
            raise InputError("assets and exclude leave no asset. Keep at least one.")
        return self._only(kept)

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
            views: an asset's mean, or for a pair how far the first beats the second; both for this
                market's period, or as "8%/y".
            confidence: from 0 to 1, for all views or for each: how far it alone would be followed.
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
        if not hasattr(views, "items"):
            raise InputError("views must be a mapping, as in {'A': 0.08, ('A', 'B'): 0.02}.")
        views, prior = dict(views.items()), self._mean
        values = self._yardstick.amount("view", list(views.values()))
        if weights is not None:
            held = checks.finite("weights", by_asset("weights", weights, self._names, 0))
            riskless = self._yardstick.one_amount("riskless_rate", riskless_rate)
            prior = _views.implied_means(prior, self._risk, held, risk_aversion, riskless)
        elif risk_aversion is not None or riskless_rate:
            raise InputError("risk_aversion and riskless_rate are for weights. Give those.")
        held_views = _views.picks(views, self._names), values, _views.confidences(confidence, views)
        tau = checks.scalar("tau", checks.non_negative("tau", tau))
        market = self._like(*_views.blended(prior, self._risk, *held_views, tau))
        if self._outcomes is not None:
            if tau:
                raise InputError("A view moves scenarios, but tau cannot widen them. Leave it out.")
            moved = self._outcomes.by_asset.T + (market.mean - self._mean)
            market._outcomes = Outcomes.of(moved, self._outcomes.chances)
        return market

    def _like(self, mean: Floats, risk: factors.Risk, factor: float = 1) -> Market:
        """A normal market of other moments for these assets, over `factor` of these periods."""
        market = Market._of(mean, risk, self._names, **self._facts(factor))
        market._doubted = self._doubted
        return market

    def _only(self, assets: list[int]) -> Market:
        risk, names = factors.only(self._risk, np.array(assets)), [self._names[i] for i in assets]
        listed = self._outcomes and Outcomes.of(
            self._outcomes.by_asset[assets].T, self._outcomes.chances
        )
        market = Market._of(self._mean[assets], risk, names, listed, **self._facts())
        market._doubted = self._doubted
        return market

    def _facts(self, factor: float = 1) -> dict[str, Any]:
        horizon = self._period.times(factor).horizon
        return {
            "horizon": horizon,
            "observations": self.observations,
            "periods_per_year": self.periods_per_year,
        }

    def _doubts(self) -> plausible.Doubts:
        """The assets that are not like any investment, by these moments or by their history."""
        row = self._mean / self.horizon, self.volatility / self.horizon**0.5
        found = plausible.of_moments(self._names, *row, self.periods_per_year, self.observations)
        return found | {x: self._doubted[x] for x in self._names if x in self._doubted}

    @property
    def _yardstick(self) -> Yardstick:
        return Yardstick(self._period, lambda: (self._mean, self.volatility))

    def _explain_no_loan(self, is_none: Callable[[], Any]) -> None:
        if self._period.is_a_day and is_none():
            warn(f"No loan suits both sides. {self._period.hint(self.volatility)}", DataWarning)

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
        return as_market(_reading.returns_of(prices, hints, names), horizon, how, cls)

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
        return as_market(_reading.returns_of(returns, hints, names), horizon, how, cls)

    def save(self, path: PathLike) -> None:
        """Write the market as JSON, which `popl_jax.load` reads back exactly.

        Examples:
            >>> pj.load("port0").save("market.json")
            >>> pj.load("market.json").mean
            array([0.05, 0.06, 0.07, 0.08])
        """
        risk = self._risk if isinstance(self._risk, factors.Factors) else None
        is_small_estimate = (
            risk is not None and risk.returns is not None and len(self) <= MAX_ASSETS
        )
        _reading.write_market(self, None if is_small_estimate else risk, path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy is read-only too.
        parts = self._mean, self._risk, self._names, self._outcomes
        state = {"_doubted": dict(self._doubted)} if self._doubted else None
        return partial(self._of, **self._facts()), parts, state

    def __len__(self) -> int:
        return self._mean.size

    def _repr_html_(self) -> str:
        said = quantities.count(len(self), "asset")
        if self._outcomes is not None:
            said += f", in {quantities.count(self._outcomes.chances.size, 'scenario')}"
        if self.observations:
            said += f", from {self.observations:,} rows of data"
        columns = {"asset": self._names, "mean": self._mean, "volatility": self.volatility}
        return display.page("Market:", f"{said}.", display.table(columns, str(self._period)))

    def __repr__(self) -> str:
        sigma, per = self.volatility, "" if self._period == Period() else f", per {self._period}"
        count = "" if self._outcomes is None else f"; {self._outcomes.chances.size:,} scenarios"
        return (
            f"Market({len(self)} asset{'s' * (len(self) > 1)}: {listed(self._names, most=4)}; "
            f"mean {self._mean.min():.3g} to {self._mean.max():.3g}, "
            f"volatility {sigma.min():.3g} to {sigma.max():.3g}{per}{count})"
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
    found: Market | pd.DataFrame,
    horizon: float | str,
    estimator: Estimator,
    cls: type[Market] = Market,
) -> Market:
    """The market that was read, or the estimate from the clean returns that were."""
    if not isinstance(found, Market):
        frame = found = _reading.without_failed(found)
        estimator = Estimator.of(estimator, None, found)
        estimator.doubt(*found.shape)
        facts = {"observations": len(found), "periods_per_year": found.attrs["periods_per_year"]}
        returns, names = found.to_numpy(), list(found.columns)
        doubts = _reading.fact(found, "doubts") or {}
        checks.asset_count(len(names), "The history", estimator.shrinks and len(names) > len(found))
        found = cls._of(*estimator(returns), names, **facts)
        found._doubted = doubts
        estimator.doubt_variances(frame, found.volatility**2)
        horizon = estimator.own_horizon if horizon == 1 else horizon
    elif not estimator.is_plain:
        what = "shrinkage" if str(estimator) == "sample" else "estimator"
        raise InputError(f"{what} needs a history, and this is a mean and covariance. Drop it.")
    elif not isinstance(horizon, str) and 1 not in (horizon, found.horizon) and not found._outcomes:
        _warn_of_scaling_again(found, horizon)
        return found._like(found.mean * horizon, found._risk * horizon, horizon)
    return found.scaled(horizon)


def period_of(found: Market | pd.DataFrame) -> Period:
    """That of a market, or of one row of clean returns."""
    if isinstance(found, Market):
        return found._period
    return Period(per_year=found.attrs["periods_per_year"])


def yardstick_of(found: Market | pd.DataFrame, horizon: float | str = 1) -> Yardstick:
    """That of a market or of clean returns over `horizon`, which needs no covariance."""
    factor = (own := period_of(found)).factor(horizon)

    @cache
    def scaled_moments() -> tuple[Floats, Floats]:
        if isinstance(found, Market):
            return found.mean * factor, found.volatility * factor**0.5
        mean, risk = (x.dropna().to_numpy() for x in (found.mean(), found.std(ddof=0)))
        return mean * factor, risk * factor**0.5

    return Yardstick(own.times(factor), scaled_moments)


def complete_returns(
    returns: pd.DataFrame | ArrayLike, periods_per_year: float | None = None
) -> pd.DataFrame:
    """The rows that all assets have."""
    hints = _reading.Hints(kind="returns", periods_per_year=periods_per_year, has_options=False)
    return _reading.returns_of(returns, hints)


def history(returns: pd.DataFrame | ArrayLike) -> pd.DataFrame:
    """The rows and the assets that an estimate uses."""
    return _reading.without_failed(complete_returns(returns))


def market_or_history(
    source: Any, periods_per_year: float | None = None, kind: str | None = "returns"
) -> Market | _reading.History:
    """From a file or a table: the market that it states, or every row of its history."""
    paths = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        hints = _reading.Hints(periods_per_year=periods_per_year, keep_gaps=True)
        try:
            source = _reading.read(source, hints, Market)
        except InputError as error:
            if not re.search(r"\w=.*\(--", str(error)):
                raise
            where = (
                "That option is one of load_returns: read the file with it, and pass the result."
            )
            raise InputError(f"{error} {where}") from None
    if isinstance(source, Market):
        return source
    return _reading.with_gaps(source, periods_per_year, kind)


def history_with_gaps(source: Any, periods_per_year: float | None = None) -> _reading.History:
    if isinstance(found := market_or_history(source, periods_per_year), Market):
        raise InputError("A mean and covariance hold no crisis. Give a history of returns.")
    return found


def realised_returns(source: Any) -> pd.DataFrame:
    """As `history`, but a halt costs no rows, since these returns are to be earned."""
    found = history_with_gaps(source)
    return _reading.while_all_are_listed(_reading.without(found, found.failed | (found.end == 0)))
