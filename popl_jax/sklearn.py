"""The portfolio as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.empirical import is_cvar, worst_share
from popl_jax._market.normal import risk_multiple
from popl_jax._portfolio.fitting import FitsPortfolio
from popl_jax._util.argument_types import EstimatorLike, Rate, RiskMeasure, Shrinkage

from . import _io
from ._util import DataWarning, Floats, InputError, checks, missing_extra, naming, warn

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError(str(missing_extra("popl_jax.sklearn", "sklearn"))) from None

__all__ = ["Portfolio"]


class Portfolio(FitsPortfolio, BaseEstimator):
    """A scikit-learn estimator: `fit` finds the portfolio, `predict` its returns, `score` their γ.

    X is simple returns, periods by assets. The parameters are those of `load` and `solve`; `rate`
    is for the `horizon`. Once fitted it has `weights_`, `loan_`, `market_` and the whole
    `solution_`. Each `alpha` has its own γ, so scores at different α cannot be compared. A grid
    search may vary a field of the constraints, such as `constraints__max_share`.

    Examples:
        >>> from popl_jax.sklearn import Portfolio
        >>> returns = pj.load_returns("made-up-prices")
        >>> fitted = Portfolio(alpha=0.1, horizon="1y").fit(returns[:1000])
        >>> round(fitted.score(returns[1000:]), 3)
        0.025
    """

    def __init__(
        self,
        alpha: float = 0.1,
        rate: Rate = 0.0,
        limit: float = 0.0,
        *,
        horizon: float | str = 1,
        estimator: EstimatorLike = None,
        shrinkage: Shrinkage = None,
        constraints: Constraints | None = None,
        periods_per_year: float | None = None,
        risk: RiskMeasure = "var",
        short_fee: Any = None,
    ) -> None:
        self.alpha, self.rate, self.limit, self.horizon = alpha, rate, limit, horizon
        self.estimator, self.shrinkage, self.constraints = estimator, shrinkage, constraints
        self.periods_per_year, self.risk, self.short_fee = periods_per_year, risk, short_fee

    def fit(self, X: Any, y: Any = None) -> Portfolio:
        """`y` is there for scikit-learn, and is not used."""
        self.n_features_in_ = len(names := self._fit(X))
        titles = getattr(naming.as_pandas(X), "columns", [0])
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(title, str) for title in titles):
            self.feature_names_in_ = np.array(names, object)
        self._names = names
        return self

    @property
    def _assets(self) -> list[str]:
        return getattr(self, "_names", self.market_.names)  # one pickled by 0.5 has only those

    def _values(self, X: Any) -> Floats:
        """The returns in the order of the fitted assets, with the rows in the order given."""
        if hasattr(X := naming.as_pandas(X), "select_dtypes"):
            X = X.select_dtypes(exclude=["datetime", "datetimetz"])
        values = np.atleast_2d(checks.numbers("X", X))
        checks.refuse("X", values, np.isinf(values), "is not a finite number; replace it.")
        if (
            (known := values[~np.isnan(values)]).size
            and known.min() >= 0
            and np.median(known) > 0.5
        ):
            raise InputError(
                "X looks like prices, or 1 + return. Give simple returns, as from load_returns or "
                "prices.pct_change(fill_method=None)."
            )
        checks.refuse("X", values, values < -1, "is under -100%. If 1.5 means 1.5%, divide by 100.")
        names = self._assets
        labels = naming.labels_of(X, "columns", "X", names) or naming.default_names(values.shape[1])
        return values[:, naming.order_by_name(names, labels, "X")]

    def predict(self, X: Any) -> Floats:
        """The return on own capital in each row, after interest, if the weights are kept.

        It is NaN in a row that is blank, as the first of `pct_change` is. Other gaps are filled as
        in a backtest.
        """
        check_is_fitted(self)
        values, held = self._values(X), np.flatnonzero(self.weights_)
        rows, earned = ~np.isnan(values).all(axis=1), np.full(len(values), np.nan)
        if np.isnan(returns := values[rows][:, held]).any():
            history = _io.History.of(
                pd.DataFrame(values[rows], columns=self._assets), self.market_.periods_per_year
            )
            returns, _, proxied, _ = history.filled(held)
            for note in history.assumptions(held) + history.proxy_note(held, proxied):
                warn(note, DataWarning)
        earned[rows] = returns @ self.weights_[held] - self._interest
        return earned

    def score(self, X: Any, y: Any = None) -> float:
        """The γ over the horizon, from the mean and the deviation of `predict`.

        With risk="cvar" it is the mean of the worst α of every run of `horizon` rows.
        """
        earned, rows = self.predict(X), self.market_.horizon
        earned = earned[~np.isnan(earned)]
        checks.whole("The number of rows in X", earned.size, 2)
        if is_cvar(self.risk):
            checks.whole("The number of rows in X", earned.size, round(rows))
            runs = (
                np.lib.stride_tricks.sliding_window_view(1 + earned, round(rows)).prod(axis=1) - 1
            )
            return worst_share(
                runs, np.full(runs.size, 1 / runs.size), float(self.solution_.alpha)
            )[1]
        k = risk_multiple(self.solution_.alpha.ravel())[0]
        return float(rows * earned.mean() - k * rows**0.5 * earned.std(ddof=1))
