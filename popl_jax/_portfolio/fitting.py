"""What the estimators for scikit-learn and for skfolio share. It imports neither."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._io.inputs import as_market, complete_returns
from popl_jax._market import rates
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import constraints_among
from popl_jax._market.empirical import is_cvar
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market
from popl_jax._util import InputError, checks, listed
from popl_jax._util.argument_types import EstimatorLike, Rate, RiskMeasure, Shrinkage

from .solve import solve

_PREFIX = "constraints__"


class FitsPortfolio:
    """A mixin, which goes before the library's own base class."""

    alpha: float
    rate: Rate
    limit: float
    horizon: float | str
    estimator: EstimatorLike
    shrinkage: Shrinkage
    constraints: Constraints | None
    # These are missing from what earlier releases pickled.
    periods_per_year: float | None = None
    risk: RiskMeasure = "var"
    short_fee: Any = None

    def _fit(self, X: Any) -> list[str]:
        """Set `market_`, `solution_`, `weights_` and `loan_`, and return the assets' names."""
        alpha, limit = (checks.scalar(x, getattr(self, x)) for x in ("alpha", "limit"))
        checks.scalar("rate", rates.as_yearly("rate", self.rate))
        how, returns = (
            Estimator.of(self.estimator, self.shrinkage),
            complete_returns(X, self.periods_per_year),
        )
        if not is_cvar(self.risk):
            self.market_ = as_market(returns, self.horizon, how)
        elif how.is_plain:
            self.market_ = Market.from_scenarios(_io.without_failed(returns), horizon=self.horizon)  # type: ignore[arg-type]
        else:
            raise InputError(
                "risk='cvar' uses the rows themselves as scenarios. Leave out estimator and "
                "shrinkage."
            )
        names = list(returns.columns)
        kept = np.isin(names, self.market_.names)  # a firm that failed is not in the market
        rules = constraints_among(self.constraints, names, kept)
        self.solution_ = solve(
            self.market_,
            alpha,
            self.rate,
            limit,
            constraints=rules,
            risk=self.risk,
            short_fee=self.short_fee,
        )
        self.weights_, self.loan_ = np.zeros(len(names)), float(self.solution_.loan)
        self.weights_[kept] = self.solution_.weights
        return names

    @property
    def _interest(self) -> float:
        """The interest and any short fees, for one row and one unit of own capital."""
        found = self.solution_
        return (
            float(found.weights @ self.market_.mean - found.expected_return) / self.market_.horizon
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, each field of the constraints is a parameter, as
        `constraints__max_share`."""
        found = super().get_params(deep)  # type: ignore[misc]
        if deep and isinstance(self.constraints, Constraints):
            found |= {_PREFIX + name: value for name, value in vars(self.constraints).items()}
        return found

    def set_params(self, **params: Any) -> Any:
        """Setting a field of the constraints replaces them, and so changes no other estimator's."""
        nested = {
            x.removeprefix(_PREFIX): params.pop(x) for x in [*params] if x.startswith(_PREFIX)
        }
        known = [field.name for field in fields(Constraints)]
        if unknown := [name for name in nested if name not in known]:
            raise InputError(
                f"Constraints has no {listed(unknown)}. It has {listed(known, most=20)}."
            )
        super().set_params(**params)  # type: ignore[misc]
        if nested:
            self.constraints = replace(self.constraints or Constraints(), **nested)
        return self
