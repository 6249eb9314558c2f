"""How rows of returns become a mean and a covariance: by a named rule, or by the user's own."""

import copy
import threading
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, get_args

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn
from popl_jax._util.argument_types import EstimatorName
from popl_jax.core import _estimates as estimates
from popl_jax.core._problem import AnyArray

from . import covariance, moments
from .factors import MOST_TRACED_WHOLE, Factors, Risk

RULES = get_args(EstimatorName)
_INFLATED = 3  # a factor on a volatility
_one_at_a_time = threading.RLock()  # the user's code need not be safe for threads


@dataclass(frozen=True)
class NamedEstimator:
    """A built-in estimator for NumPy or JAX arrays. It is hashable, so its code compiles once."""

    means: str = "sample"
    risk: str = "sample"  # or "ledoit-wolf", or "correlations" to keep the variances

    def __call__(self, returns: AnyArray, rows: Any = slice(None)) -> Any:
        return estimates.estimated(returns[rows], self.means, self.risk)

    def as_factors(self, returns: Floats) -> tuple[Floats, Factors]:
        """The same, as a factor for each row. With more assets than rows nothing is n × n."""
        mean, centred, periods = estimates.centre(returns)
        variance = (centred**2).sum(axis=0) / (periods - 1)
        if self.risk == "correlations":
            scaled = centred / estimates.units(variance)
            weight = estimates.shrinkage(scaled, covariance.smaller_products(scaled), periods)[0]
            risk = Factors(centred.T * np.sqrt((1 - weight) / (periods - 1)), weight * variance)
        elif self.risk == "sample":
            risk = Factors(centred.T / np.sqrt(periods - 1), 0 * variance)
        else:
            risk = Factors.shrunk(returns)
        if self.means == "bayes-stein":
            ridge = estimates.RIDGE * estimates.units(risk.diagonal().mean()) ** 2
            return estimates.bayes_stein(
                mean, lambda x: risk.solve(x, ridge), periods, self.risk == "sample"
            ), risk
        return mean if self.means == "sample" else estimates.toward_average(mean, variance), risk


@dataclass(frozen=True, eq=False)
class Estimator:
    rule: NamedEstimator = field(default_factory=NamedEstimator)
    own: Any = None  # a function, or an object with skfolio's prior interface
    labels: tuple[Any, Any] = (None, None)  # the history's dates and assets, for `own`

    @classmethod
    def of(cls, estimator: Any, shrinkage: Any, history: Any = None) -> "Estimator":
        """The estimator for the public arguments. A user's own is given the history's labels."""
        shrink = covariance.wants_shrinkage(shrinkage)
        labels = getattr(history, "index", None), getattr(history, "columns", None)
        if isinstance(estimator, Estimator):
            return cls(estimator.rule, estimator.own, labels)
        if estimator is None or isinstance(estimator, str):
            if (name := "sample" if estimator is None else estimator) not in RULES:
                raise InputError(
                    f"estimator={name!r} is unknown; use {listed(RULES)} or a function."
                )
            return cls(NamedEstimator(name, estimates.covariance_rule(name, shrinkage)))
        if isinstance(estimator, type) or not (hasattr(estimator, "fit") or callable(estimator)):
            raise InputError(
                f"estimator={estimator!r} must be {listed(RULES)}, a function from returns to "
                "(mean, cov), or an instance of a skfolio prior."
            )
        if shrink:
            raise InputError("Your estimator gives its own covariance. Leave shrinkage out.")
        return cls(own=estimator, labels=labels)

    @property
    def is_plain(self) -> bool:
        """Whether it is all that a stated mean and covariance can be asked for."""
        return self.own is None and self.rule == NamedEstimator()

    @property
    def shrinks(self) -> bool:
        return self.rule.risk != "sample"

    def warn_if_singular(self, periods: int, n: int) -> None:
        if periods <= n and self.own is None and not self.shrinks:
            warn(
                f"With {periods:,} returns for {n:,} assets the covariance is singular and "
                "understates risk. Consider shrinkage='ledoit-wolf'.",
                DataWarning,
            )

    def warn_of_inflated_variances(self, frame: Any, shrunk: Floats | None = None) -> None:
        """Ledoit and Wolf pull every variance toward the average, which makes a bill look risky."""
        if self.own is not None or self.rule.risk != "ledoit-wolf":
            return
        own = frame.to_numpy().var(axis=0, ddof=1)
        shrunk = Factors.shrunk(frame.to_numpy()).diagonal() if shrunk is None else shrunk
        per_year = frame.attrs.get("periods_per_year")

        def change(i: int) -> str:
            before, after = (100 * (x[i] * (per_year or 1)) ** 0.5 for x in (own, shrunk))
            return f"{frame.columns[i]!r} from {before:.2g}% to {after:.2g}%"

        if (inflated := np.flatnonzero(shrunk > _INFLATED**2 * own)).size:
            warn(
                f"Shrinking the covariance raises the {'yearly ' * bool(per_year)}volatility of "
                f"{listed(inflated, change, most=3)}, so a safe asset looks risky. "
                "estimator='shrunk' with no shrinkage option keeps each "
                "asset's own volatility.",
                DataWarning,
            )

    @cached_property
    def own_horizon(self) -> float:
        """The rows that a skfolio prior's figures are for: its `investment_horizon`, or 1."""
        options = self.own.get_params() if hasattr(self.own, "get_params") else {}
        stated = [x for name, x in options.items() if name.endswith("investment_horizon") and x]
        if len(set(stated)) > 1:
            raise InputError(
                "The parts of the prior differ in investment_horizon. Give them all the same one."
            )
        return checks.positive("investment_horizon", stated[0]) if stated else 1

    def _fitted(self, frame: Any) -> Any:
        """The estimates of the user's function or skfolio prior from these returns."""
        if not hasattr(self.own, "fit"):
            return self.own(frame)
        try:
            (prior := copy.deepcopy(self.own)).fit(frame)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{type(self.own).__name__} could not be fitted to the returns alone: {error}. If "
                "it needs more, such as factors, wrap it in a function from the rows to (mean, "
                "cov): fit it with prior.fit(rows, factors=factors.loc[rows.index]), and return "
                "the mu and the covariance of its return_distribution_."
            ) from error
        found = getattr(prior, "return_distribution_", getattr(prior, "prior_model_", None))
        if found is None:
            raise InputError(
                f"{type(prior).__name__} has no return_distribution_ once fitted. Give a skfolio "
                "prior, or wrap it in a function from returns to (mean, cov)."
            )
        return found.mu / self.own_horizon, found.covariance / self.own_horizon

    def by_user(self, returns: Floats, rows: Any = slice(None)) -> tuple[Floats, Floats]:
        """The mean and covariance that the user's estimator gives for these rows."""
        import pandas as pd

        index, names = self.labels
        with _one_at_a_time:
            found = self._fitted(pd.DataFrame(returns[rows].copy(), index[rows], names))
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise InputError(f"The estimator must return (mean, cov), not {type(found).__name__}.")
        try:
            mean, cov, labels = moments.aligned(found[0], found[1], None)
            order = naming.order_by_name(list(names), labels, "its mean")
            return mean[order], covariance.checked(cov[np.ix_(order, order)])
        except InputError as error:
            span = " to ".join(str(x).removesuffix(" 00:00:00") for x in index[rows][[0, -1]])
            raise InputError(f"The estimator, on rows {span}: {error}") from None

    def __call__(self, returns: Floats) -> tuple[Floats, Risk]:
        if self.own is not None:
            return self.by_user(returns)
        is_wide = self.shrinks and returns.shape[1] > len(returns)
        return self.rule.as_factors(returns) if is_wide else self.rule(returns)

    def on_rows(self, returns: Floats, rows: Any, horizon: float) -> tuple[Floats, Risk]:
        """The market of some rows over a horizon, in the form that the solvers take."""
        if self.own is not None:
            mean, risk = self.by_user(returns, rows)
        elif returns.shape[1] > MOST_TRACED_WHOLE:
            mean, risk = self.rule.as_factors(returns[rows])  # type: ignore[assignment]
        else:
            mean, risk = self.rule(returns, rows)
        return mean * horizon, risk * horizon

    def identity(self, returns: Floats) -> Any:
        """The value that a store compares.

        A user's own estimator is identified by its estimates from all the rows and from half of
        them.
        """
        if self.own is not None:
            half = slice(max(len(returns) // 2, 2))
            return [*self.by_user(returns), *self.by_user(returns, half)]
        return self.shrinks if self.rule.means == "sample" else [self.rule.means, self.rule.risk]

    def __str__(self) -> str:
        if self.own is None:
            return self.rule.means
        return getattr(self.own, "__name__", type(self.own).__name__)
