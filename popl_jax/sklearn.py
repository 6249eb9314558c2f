"""The portfolio as a scikit-learn estimator. No other module imports scikit-learn."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._base import Estimator, Floats, amounts, checks, missing_extra, naming, risk_multiple
from ._base.arguments import EstimatorLike, Rate, Shrinkage
from .constraints import Constraints
from .market import as_market, history
from .portfolio import solve

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError:
    raise ImportError(str(missing_extra("popl_jax.sklearn", "sklearn"))) from None

__all__ = ["Portfolio"]


class Portfolio(BaseEstimator):
    """`fit` solves on a history, `predict` gives what that earns, and `score` the γ of that.

    X is simple returns, periods by assets. The parameters are those of `load` and `solve`; `rate`
    is for the `horizon`. Once fitted it has `weights_`, `loan_`, `market_` and the whole
    `solution_`. Each `alpha` has its own γ, so scores at different ones do not compare.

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
    ) -> None:
        self.alpha, self.rate, self.limit, self.horizon = alpha, rate, limit, horizon
        self.estimator, self.shrinkage, self.constraints = estimator, shrinkage, constraints

    def fit(self, X: Any, y: Any = None) -> Portfolio:
        """`y` is there for scikit-learn, and is not used."""
        alpha, limit = (checks.scalar(x, getattr(self, x)) for x in ("alpha", "limit"))
        checks.scalar("rate", amounts.as_yearly("rate", self.rate))
        how = Estimator.of(self.estimator, self.shrinkage)
        self.market_ = as_market(history(X), self.horizon, how)
        self.solution_ = solve(self.market_, alpha, self.rate, limit, constraints=self.constraints)
        self.weights_, self.loan_ = self.solution_.weights, float(self.solution_.loan)
        self.n_features_in_ = len(self.market_)
        self.feature_names_in_ = np.array(self.market_.names, object)
        return self

    def predict(self, X: Any) -> Floats:
        """The return on own capital in each row, after interest, if the weights are kept."""
        check_is_fitted(self)
        names, X = self.market_.names, naming.as_pandas(X)
        if hasattr(X, "select_dtypes"):
            X = X.select_dtypes(exclude=["datetime", "datetimetz"])
        values = np.atleast_2d(checks.finite("X", X))
        labels = naming.labels_of(X, "columns", "X") or naming.default_names(values.shape[1])
        interest = self.loan_ * float(self.solution_.rate) / self.market_.horizon
        return values[:, naming.order_by_name(names, labels, "X")] @ self.weights_ - interest

    def score(self, X: Any, y: Any = None) -> float:
        """The γ over the horizon, from the mean and the deviation of `predict`."""
        earned, rows = self.predict(X), self.market_.horizon
        checks.whole("The number of rows in X", earned.size, 2)
        k = risk_multiple(self.solution_.alpha.ravel())[0]
        return float(rows * earned.mean() - k * rows**0.5 * earned.std(ddof=1))
