"""From a history and a scenario to the model of the paths between the scenario's dates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from popl_jax._io.history.proxies import AVERAGE
from popl_jax._lending.limits.margins import places_of
from popl_jax._util import DataWarning, Floats, InputError, listed, warn
from popl_jax.core._scenario import PathModel

from .collateral import Collateral
from .scenario import StressScenario

_LOG_OF_RUIN = np.log(1e-6)
_LARGEST_FITTED = np.log(2)  # a failure says nothing of a firm's beta
_LEAST_ROWS = 30
_KNOTS = 16  # volatilities at which the residuals' mean is computed
_WEEKDAYS, _YEAR = 261, 365.25


def _logs(returns: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log1p(returns), _LOG_OF_RUIN)


def _index_returns(held: Collateral, index: str | None) -> Floats:
    """The returns of the named asset, or of all the history's assets in equal weights."""
    history = held.whole_history
    if index is None or (index == AVERAGE and AVERAGE not in history.names):
        return history.average
    places = places_of(history.names)
    if (place := places.get(str(index), places.get(str(index).casefold()))) is None:
        raise InputError(
            f"index={index!r:.40} is not in the history. Name one of {listed(history.names)}, or "
            "leave it out for their average."
        )
    if history.delisted[place]:
        raise InputError(f"The index must cover the history, and {history.fate(place)}.")
    return history.filled([place]).returns[:, 0]


class Exposures(NamedTuple):
    """Each asset's log return as beta times the index's, plus a residual."""

    index_steps: Floats  # with a standard deviation of 1
    residuals: Floats  # on the same scale
    beta: Floats
    volatility: float  # of the index, for one row

    @classmethod
    def of(cls, held: Collateral, index: str | None, per_year: float) -> "Exposures":
        market, logs = _logs(_index_returns(held, index)), _logs(held.returns)
        market -= market.mean()
        if len(market) < _LEAST_ROWS or not (volatility := float(market.std())) > 1e-12:
            raise InputError(
                f"Betas need a history of {_LEAST_ROWS} returns or more, in which the index moves."
            )
        # A crisis is scaled down first, or the scenario's volatility would count it twice.
        quarter = max(round(per_year / 4), 5)
        local = pd.Series(market**2).rolling(quarter, min_periods=1, center=True).mean() ** 0.5
        scale = np.maximum(local.to_numpy(), volatility)
        scale *= (market / scale).std()
        beta, residuals = np.empty(logs.shape[1]), np.empty(logs.shape)
        for i, end in enumerate(held.ends()):
            x, y = market[:end], logs[:end, i]
            fitted_x, fitted_y = (
                v.clip(-_LARGEST_FITTED, _LARGEST_FITTED) for v in (x, y - np.median(y))
            )
            fitted_x = fitted_x - fitted_x.mean()
            beta[i] = fitted_x @ fitted_y / ((fitted_x @ fitted_x) or 1)
            own = y - beta[i] * x
            # A series that ends is repeated, since today's holding has not ended.
            residuals[:, i] = np.resize((own - own.mean()) / scale[:end], len(market))
        return cls((steps := market / scale) - steps.mean(), residuals, beta, volatility)

    def _drift(self, volatility: Floats) -> Floats:
        """Steps by assets. Without it, a larger residual would raise an asset's mean return."""
        knots = np.unique(volatility)
        knots = knots if knots.size <= _KNOTS else np.linspace(knots[0], knots[-1], _KNOTS)
        means = [special.logsumexp(x * self.residuals, 0, 1 / len(self.residuals)) for x in knots]
        return -np.column_stack([np.interp(volatility, knots, x) for x in np.transpose(means)])

    def model(self, course: "Course", rows: int) -> PathModel:
        """The model of the paths for `rows` steps, which run past the scenario's end."""
        moves = np.append(np.diff(np.log(course.scenario.index.to_numpy())), 0)
        volatility = np.full(rows, self.volatility)
        if (yearly := course.scenario.volatility) is not None:
            volatility = course.by_row(yearly, rows) / course.per_year**0.5
        volatility = volatility * course.volatility_factor
        shares = np.append(1 / np.diff(course.rows), 0)
        bridge = volatility, self._drift(volatility), course.segment(rows), moves, shares
        return PathModel(self.index_steps, self.residuals, self.beta, *bridge)  # type: ignore[arg-type]


class Course(NamedTuple):
    """A scenario, in the rows of a history."""

    scenario: StressScenario
    rows: np.ndarray  # the step at which each of its dates is reached, from 0
    per_year: float
    volatility_factor: float

    @classmethod
    def of(cls, scenario: StressScenario, per_year: float, volatility_factor: float) -> "Course":
        dates = scenario.index.index.to_numpy("datetime64[D]")
        years = (dates - dates[0]).astype(float) / _YEAR
        if 200 <= per_year <= 270:  # a weekend takes no time
            years = np.busday_count(dates[0] + 1, dates + 1) / _WEEKDAYS
        rows = np.append(0, np.maximum(np.diff(np.round(years * per_year)), 1).cumsum()).astype(int)
        if rows[-1] > 1.1 * years[-1] * per_year + 1:
            warn(
                "The scenario's dates are closer together than the history's rows. Each was given "
                "a row, which stretches it. Use a daily history, or fewer dates.",
                DataWarning,
            )
        return cls(scenario, rows, per_year, volatility_factor)

    @property
    def steps(self) -> int:
        return int(self.rows[-1])

    def segment(self, rows: int) -> np.ndarray:
        return np.searchsorted(self.rows[1:], np.arange(rows), "right")

    def by_row(self, values: pd.Series, rows: int) -> Floats:
        """The values by row.

        A date's value holds for the period that ends on it, and the last date's holds from then on.
        """
        return values.to_numpy()[np.minimum(self.segment(rows) + 1, len(values) - 1)]
