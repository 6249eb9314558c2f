"""The portfolio as an optimisation estimator for skfolio."""

from __future__ import annotations

from typing import Any

from popl_jax._market.constraints.constraints import Constraints
from popl_jax._portfolio.fitting import FitsPortfolio
from popl_jax._util import InputError, missing_extra
from popl_jax._util.argument_types import EstimatorLike, Rate, RiskMeasure, Shrinkage

try:
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError:
    raise ImportError(str(missing_extra("popl_jax.skfolio", "skfolio"))) from None

__all__ = ["Kataoka"]


class Kataoka(FitsPortfolio, BaseOptimization):
    """The portfolio with the highest α-quantile of return (Kataoka 1963), for skfolio's tools.

    `predict` gives a skfolio `Portfolio`, so it works with `cross_val_predict` and the scorers. The
    parameters are those of `popl_jax.sklearn.Portfolio`, and then skfolio's own. With a loan the
    weights sum to more than 1, and its interest is charged as the portfolio's `management_fees`.

    Examples:
        >>> from skfolio.model_selection import WalkForward, cross_val_predict
        >>> from popl_jax.skfolio import Kataoka
        >>> returns, folds = pj.load_returns("made-up-prices"), WalkForward(260, 520)
        >>> len(cross_val_predict(Kataoka(alpha=0.1), returns, cv=folds))
        3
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
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        previous_weights: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.alpha, self.rate, self.limit, self.horizon = alpha, rate, limit, horizon
        self.estimator, self.shrinkage, self.constraints = estimator, shrinkage, constraints
        self.periods_per_year, self.risk, self.short_fee = periods_per_year, risk, short_fee

    def fit(self, X: Any, y: Any = None) -> Kataoka:
        """X is simple returns, periods by assets. `y` is there for skfolio, and is not used."""
        if (self.limit or self.short_fee is not None) and "management_fees" in (
            self.portfolio_params or {}
        ):
            raise InputError(
                "A loan's interest is charged as management_fees. Leave those out of "
                "portfolio_params, or set limit=0."
            )
        self.__dict__.pop("solution_", None)
        validate_data(self, X, skip_check_array=True)
        self._fit(X)
        return self

    @property
    def management_fees(self) -> float:
        """The fee that `predict` charges on each unit that is held, which is the interest for one
        row.
        """
        return self._interest / (1 + self.loan_) if hasattr(self, "solution_") else 0.0
