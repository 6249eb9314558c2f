"""From what a public function was given as a history, to the rows that it works on."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from popl_jax import _io
from popl_jax._market.data import MarketData, warn_of_scaling_again
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, data_of, market_of
from popl_jax._util import InputError, checks

from .source import read
from .table import Hints

if TYPE_CHECKING:
    import pandas as pd

    from .history.gaps import History


def complete_returns(
    returns: pd.DataFrame | ArrayLike, periods_per_year: float | None = None
) -> pd.DataFrame:
    """The rows that all assets have."""
    hints = Hints(kind="returns", periods_per_year=periods_per_year, has_options=False)
    return _io.returns_of(returns, hints)


def estimation_rows(returns: pd.DataFrame | ArrayLike) -> pd.DataFrame:
    """The rows and the assets that an estimate uses."""
    return _io.without_failed(complete_returns(returns))


def market_or_history(
    source: Any, periods_per_year: float | None = None, kind: str | None = "returns"
) -> Market | History:
    """The market that a file or a table states, or otherwise every row of its history."""
    paths = source if isinstance(source, list | tuple) and source else [source]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        hints = Hints(periods_per_year=periods_per_year, keep_gaps=True)
        try:
            source = read(source, hints)
        except InputError as error:
            if not re.search(r"\w=.*\(--", str(error)):
                raise
            where = (
                "That option belongs to load_returns: read the file with it, and pass the result."
            )
            raise InputError(f"{error} {where}") from None
    if isinstance(source, Market):
        return source
    return _io.with_gaps(source, periods_per_year, kind)


def history_with_gaps(source: Any, periods_per_year: float | None = None) -> History:
    if isinstance(found := market_or_history(source, periods_per_year), Market):
        raise InputError(
            "A mean and covariance do not show what happens in a crisis. Give a history of returns."
        )
    return found


def realised_returns(source: Any) -> pd.DataFrame:
    """The returns of a history as they were earned, so that no row is dropped for a halt."""
    found = history_with_gaps(source)
    return _io.while_all_are_listed(_io.without(found, found.failed | (found.end == 0)))


def as_market(
    found: Market | pd.DataFrame,
    horizon: float | str,
    estimator: Estimator,
    cls: type[Market] = Market,
) -> Market:
    """The market that was read, or the estimate from the clean returns that were."""
    if not isinstance(found, Market):
        return _estimate(_io.without_failed(found), horizon, estimator, cls)
    if not estimator.is_plain:
        what = "shrinkage" if str(estimator) == "sample" else "estimator"
        raise InputError(
            f"{what} needs a history, and this is a mean and covariance. Leave it out."
        )
    data = data_of(found)
    if not isinstance(horizon, str) and 1 not in (horizon, found.horizon) and not data.scenarios:
        warn_of_scaling_again(data.period, horizon)
        return market_of(data.times(horizon))
    return found.scaled(horizon)


def _estimate(
    returns: pd.DataFrame, horizon: float | str, estimator: Estimator, cls: type[Market]
) -> Market:
    """The market that the estimator makes of clean returns, over `horizon`."""
    estimator, (rows, n) = Estimator.of(estimator, None, returns), returns.shape
    estimator.warn_if_singular(rows, n)
    checks.asset_count(n, "The history", estimator.shrinks and n > rows)
    data = MarketData.checked(
        *estimator(returns.to_numpy()),
        list(returns.columns),
        observations=rows,
        periods_per_year=returns.attrs["periods_per_year"],
        implausible=_io.fact(returns, "doubts") or {},
    )
    estimator.warn_of_inflated_variances(returns, data.risk.diagonal())
    return market_of(data, cls).scaled(estimator.own_horizon if horizon == 1 else horizon)
