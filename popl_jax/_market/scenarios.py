"""Markets that might be the true one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax import _io
from popl_jax._util import DataWarning, InputError, checks, naming, warn
from popl_jax._util.argument_types import EstimatorLike, Rates, Shrinkage

from . import covariance, factors, scenario_sources
from .estimators import Estimator
from .market import Market, data_of, market_of, period_of
from .period import ASSUMED_OBSERVATIONS
from .rates import has_text
from .scenario_set import ScenarioSet

if TYPE_CHECKING:
    import pandas as pd

_SHOCKS = ("mean_shift", "volatility_factor", "correlation_shift")


def _warn_if_rows_were_meant(market: Market, observations: int) -> None:
    """`observations` counts the market's periods; a history's length counts its rows."""
    years = data_of(market).period.years or float(market.horizon >= 12)
    if market.observations is None:
        too_many = observations * years > 100
    else:
        too_many = observations * market.horizon > 1.5 * market.observations
    if market.horizon > 1 and too_many:
        hint = "Leave observations out"
        if market.observations is None:
            hint = (
                f"Make the scenarios from the unscaled market, and use .scaled({market.horizon:g})"
            )
        warn(
            f"observations = {observations:,} counts periods of {market.horizon:g} rows each. If "
            f"you meant rows, the errors are {market.horizon**0.5:.3g} times too small. {hint}.",
            DataWarning,
        )


def _labelled(mean: Any, cov: Any) -> tuple[Any, Any]:
    """Convert to pandas where possible, and put a labelled stack of covariances in the mean's
    order.
    """
    mean, cov = naming.as_pandas(mean), naming.as_pandas(cov)
    order = naming.labels_of(mean, "columns" if hasattr(mean, "columns") else "index", "mean")
    for dim in getattr(cov, "dims", ())[1:]:
        if order and dim in cov.indexes:
            cov = cov.isel({dim: naming.positions(order, list(map(str, cov.indexes[dim])), "cov")})
    return mean, cov


class Scenarios:
    """A sequence of markets: given as stacks, or generated on demand by the class methods.

    Args:
        mean: S × n, or n if only the covariance varies. A DataFrame's columns name the assets.
        cov: S × n × n, or one n × n for all.
        names: the assets. Named scenarios are aligned with the base market by name.

    Examples:
        >>> scenarios = pj.Scenarios([[0.05, 0.09], [0.03, -0.02]], [[0.01, 0], [0, 0.04]])
        >>> len(scenarios), scenarios[1].mean
        (2, array([ 0.03, -0.02]))
    """

    _data: ScenarioSet

    def __init__(self, mean: ArrayLike, cov: ArrayLike, names: Iterable[Any] | None = None) -> None:
        mean, cov = _labelled(mean, cov)
        means, covs = checks.finite("mean", mean), checks.finite("cov", cov)
        if means.ndim == 1:
            labels = naming.labels_of(mean, "index", "mean's index")
            means = np.tile(means, (len(covs) if covs.ndim == 3 else 1, 1))
        else:
            labels = naming.labels_of(mean, "columns", "mean's columns")
        count, n = means.shape if means.ndim == 2 else (0, 0)
        if not count * n or covs.shape not in ((n, n), (count, n, n)):
            raise InputError(
                f"mean has shape {means.shape} and cov {covs.shape}; they must be (S, n) and "
                "(S, n, n), or (n, n) for one shared covariance."
            )
        checks.asset_count(n)
        if rows := naming.labels_of(cov, "columns", "cov's columns"):
            import pandas as pd

            labels = labels or rows
            covs = Market(pd.Series(means[0], labels), cov).cov
        given = naming.given_names(names, n)
        covs = covariance.checked(covs.copy()) if covs.ndim == 2 else covariance.checked_stack(covs)
        keeps_labels = labels and given and set(labels) == set(given)
        source = scenario_sources.Explicit(means.copy(), covs)
        names = labels if keeps_labels else given or labels
        self._data = ScenarioSet(source, np.arange(count), n, names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Before 0.6, the fields of the set were attributes of this object.
        earlier = {name.removeprefix("_"): value for name, value in state.items()}
        self._data = state["_data"] if "_data" in state else ScenarioSet(**earlier)

    @classmethod
    def _of(cls, data: ScenarioSet) -> Scenarios:
        scenarios = cls.__new__(cls)
        scenarios._data = data
        return scenarios

    @classmethod
    def shocks(
        cls,
        market: Market,
        mean_shift: Rates = 0.0,
        volatility_factor: ArrayLike = 1.0,
        correlation_shift: ArrayLike = 0.0,
        *,
        count: int | None = None,
        seed: int = 0,
    ) -> Scenarios:
        """Every combination of the shocks; or, with `count`, draws uniform over their ranges.

        Args:
            mean_shift: added to every mean: for the market's period, or as "-2%/y".
            volatility_factor: multiplies every volatility.
            correlation_shift: in [−1, 1]; moves correlations that share of the way to 1 if
                positive, and to 0 if negative.

        Examples:
            >>> shocked = pj.Scenarios.shocks(pj.load("port0"), [0, -0.02], [1, 2])
            >>> len(shocked), shocked[3].volatility
            (4, array([0.2, 0.4, 0.3, 0.5]))
        """
        base = data_of(market).mean, factors.whole_if_small(data_of(market).risk)
        pull = checks.finite("correlation_shift", correlation_shift)
        checks.refuse("correlation_shift", pull, np.abs(pull) > 1, "must be within [-1, 1].")
        if has_text(mean_shift):  # a number gets no warning, since a shock is meant to be unusual
            mean_shift = data_of(market).converter.amount("mean_shift", mean_shift)
        given = (
            checks.finite("mean_shift", mean_shift),
            checks.non_negative("volatility_factor", volatility_factor),
            pull,
        )
        axes = [checks.axis(name, values) for name, values in zip(_SHOCKS, given, strict=True)]
        if count is not None:
            low, high = np.array([(x.min(), x.max()) for x in axes]).T
            source = scenario_sources.RandomShocks(checks.seed(seed), 0, *base, low, high)
            return cls._of(ScenarioSet.of(source, count, market))
        checks.fits_in_memory(48 * prod(map(len, axes)), "Give fewer shocks, or a count.")
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        data = ScenarioSet.of(scenario_sources.ShockGrid(*base, grid), len(grid), market)
        return cls._of(replace(data, details=dict(zip(_SHOCKS, grid.T, strict=True))))

    @classmethod
    def estimation_error(
        cls, market: Market, observations: int | None = None, count: int = 1000, *, seed: int = 0
    ) -> Scenarios:
        """Resampled estimates, each from `observations` periods that are drawn from `market`.

        By default they are as many rows of data as the market was itself estimated from.

        Examples:
            >>> pj.Scenarios.estimation_error(pj.load("port0"), observations=60)[0].mean.round(3)
            array([0.052, 0.051, 0.082, 0.079])
        """
        if observations is None:
            if data_of(market).observations is None:
                raise InputError(
                    "The market does not record how many observations it was estimated from. Pass "
                    "observations=."
                )
            return estimates_from_rows(market, market.observations, count=count, seed=seed)
        observations = checks.whole("observations", observations, 2)
        _warn_if_rows_were_meant(market, observations)
        seed, risk = checks.seed(seed), factors.whole_if_small(data_of(market).risk)
        source = scenario_sources.EstimationError(seed, 0, market.mean, risk, observations)
        return cls._of(ScenarioSet.of(source, count, market, observations))

    @classmethod
    def bootstrap(
        cls,
        returns: pd.DataFrame | ArrayLike,
        count: int = 1000,
        *,
        block: int | None = None,
        seed: int = 0,
        shrinkage: Shrinkage = None,
        estimator: EstimatorLike = None,
    ) -> Scenarios:
        """Estimates from the history resampled in blocks, by default ∛periods long.

        Examples:
            >>> returns = pj.load_returns("made-up-prices")
            >>> len(pj.Scenarios.bootstrap(returns, count=200).scaled("1y"))
            200
        """
        frame = _io.estimation_rows(returns)
        block = checks.block_length(block, len(frame))
        if block >= len(frame):
            raise InputError(
                f"block = {block} must be under the {len(frame)} periods of the history."
            )
        how = Estimator.of(estimator, shrinkage, frame)
        source = scenario_sources.Bootstrap(checks.seed(seed), 0, frame.to_numpy(), block, how)
        how.warn_of_inflated_variances(frame)
        return cls._of(ScenarioSet.of(source, count, frame, len(frame)).scaled(how.own_horizon))

    @classmethod
    def rolling(
        cls,
        returns: pd.DataFrame | ArrayLike,
        window: int | str,
        step: int | str = 1,
        *,
        shrinkage: Shrinkage = None,
        estimator: EstimatorLike = None,
    ) -> Scenarios:
        """Estimates from each run of `window` periods, `step` apart.

        Examples:
            >>> returns = pj.load_returns("made-up-prices")
            >>> len(pj.Scenarios.rolling(returns, window="10y", step="1y"))
            20
        """
        frame = _io.estimation_rows(returns)
        rows = period_of(frame).whole_rows
        window, step = rows("window", window, 2), rows("step", step)
        if window > len(frame):
            raise InputError(f"window = {window} exceeds the {len(frame)} periods of the history.")
        ends = frame.index[window - 1 :: step]
        how = Estimator.of(estimator, shrinkage, frame)
        source = scenario_sources.Rolling(frame.to_numpy(), window, step, how)
        data = ScenarioSet.of(source, len(ends), frame, window).scaled(how.own_horizon)
        how.warn_of_inflated_variances(frame.iloc[-window:])
        return cls._of(replace(data, details={"window_end": labels_for(ends)}))

    def scaled(self, horizon: float | str) -> Scenarios:
        """Every scenario over `horizon` periods, or over a duration, as `Market.scaled`.

        Examples:
            >>> pj.Scenarios.shocks(pj.load("port0"), -0.01).scaled(2)[0].mean
            array([0.08, 0.1 , 0.12, 0.14])
        """
        return self._of(self._data.scaled(horizon))

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, index: int) -> Market:
        position = range(len(self))[index]
        if not isinstance(position, int):
            raise InputError("Scenarios are taken one at a time, as in scenarios[0].")
        return self._data.market(position)

    def __repr__(self) -> str:
        source = type(self._data.source).__name__
        return f"Scenarios({len(self):,} markets of {self._data.n} assets, {source})"


def set_of(scenarios: object, name: str = "scenarios") -> ScenarioSet:
    """The data inside `Scenarios`. Anything else is refused, so this also checks an argument."""
    if not isinstance(scenarios, Scenarios):
        raise InputError(
            f"{name} must be Scenarios, not {type(scenarios).__name__}. "
            "Try Scenarios.estimation_error(market, observations=60)."
        )
    return scenarios._data


def estimates_from_rows(market: Market, rows: int | None = None, **draws: int) -> Scenarios:
    """Estimation error from `rows` of data, however many of them the market's period spans."""
    if rows is None:
        rows = market.observations or ASSUMED_OBSERVATIONS
    one_row = market_of(data_of(market).times(1 / market.horizon))
    return Scenarios.estimation_error(one_row, rows, **draws).scaled(market.horizon)


def labels_for(index: pd.Index) -> np.ndarray:
    """Dates or period numbers as a plain array; a time zone's own clock is kept."""
    return np.asarray(index.tz_localize(None) if getattr(index, "tz", None) else index)
