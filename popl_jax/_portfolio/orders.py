"""From a portfolio to a list of what to buy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from popl_jax._market import factors
from popl_jax._market.empirical import worst_share
from popl_jax._market.market import data_of
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._results import display, points, quantities
from popl_jax._util import DataWarning, InputError, checks, warn

from .rounding import checked_prices, in_money, loan_and_cash, warn_of_rounding, whole_shares

if TYPE_CHECKING:
    import pandas as pd

_NOTICED = 1.001


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Orders:
    """The orders that buy a portfolio, largest first.

    Amounts are in money, and a negative one is a short sale. `shares` and `prices` are NaN where no
    price is known. `amounts` and `cash` sum to `capital` and `loan`; `gamma` is that of these
    holdings.
    """

    names: list[str]
    amounts: np.ndarray
    shares: np.ndarray
    prices: np.ndarray
    capital: float
    loan: float
    cash: float
    gamma: float
    _time_unit: str = "period"

    def to_frame(self) -> pd.DataFrame:
        """One row for each asset to buy.

        Examples:
            >>> pj.solve(pj.load("port0"), 0.2).orders(10_000, 100).to_frame()["shares"].tolist()
            [44.0, 23.0, 23.0, 10.0]
        """
        import pandas as pd

        columns = {"asset": self.names, "amount": self.amounts}
        return pd.DataFrame(columns | {"shares": self.shares, "price": self.prices})

    def _table(self) -> dict[str, Any]:
        columns = {"asset": self.names, "amount": quantities.sums(self.amounts)}
        return columns | quantities.priced(self.shares, self.prices)

    def _totals(self) -> str:
        return (
            f"Capital {self.capital:,.2f}, loan {self.loan:,.2f}, cash {self.cash:,.2f}. "
            f"As bought, gamma is {self.gamma:.3%} per {self._time_unit}."
        )

    def _repr_html_(self) -> str:
        return display.page("Orders:", self._totals(), display.table(self._table(), whole=True))

    def __repr__(self) -> str:
        money = f"{self.amounts.sum():,.2f} in {len(self.names)} assets, loan {self.loan:,.2f}"
        return f"Orders({money}, cash {self.cash:,.2f}; gamma {self.gamma:.4g})"


def _invested(solution: Any) -> np.ndarray:
    """The weights in float64, with exactly the loan: in float32 they can sum to more."""
    weights = solution.weights.ravel().astype(float)
    total = 1 + min(float(solution.loan.item()), solution.limit.item())
    return weights * (total / weights.sum()) if weights.any() else weights


def _warn_of_tracking_error(solution: Any, held: np.ndarray, amounts: np.ndarray) -> None:
    if (rules := solution._rules) is None or rules.benchmark is None or not amounts.sum() > 0:
        return
    active = -rules.benchmark
    active[held] += amounts / amounts.sum()
    error = max(factors.variances(data_of(solution._market).risk, active[None])[0], 0) ** 0.5
    if error > _NOTICED * rules.max_tracking_error + 1e-8:
        warn(
            f"In whole shares the tracking error is {error:.4g}, above its limit of "
            f"{rules.max_tracking_error:.4g}. Buy fractions of shares, or solve with a lower "
            "limit.",
            DataWarning,
        )


def orders_for(solution: Any, capital: float, prices: Any) -> Orders:
    """`Solution.orders`: one solution in money, and in whole shares where priced."""
    market, capital = solution._market, checks.positive("capital", capital)
    if solution.gamma.size != 1:
        raise InputError("Orders are for one portfolio. Solve for a single alpha, rate and limit.")
    if not np.isfinite(solution.weights).all():
        raise InputError("No portfolio was found, so there is nothing to buy. See its warning.")
    weights = _invested(solution)
    held = points.held(weights, 0)
    known, wanted = checked_prices(prices, market.names), capital * weights[held]
    bounds = in_money(solution._rules, solution._cap, held, capital, wanted, wanted.sum())
    shares = whole_shares(wanted, known[held], bounds)
    amounts = np.where(np.isnan(shares), wanted, shares * known[held])
    missed = bounds.missed(amounts).max(initial=0) if bounds else 0.0
    names = [solution.names[i] for i in held]
    warn_of_rounding(names, wanted, amounts, known[held], missed, np.zeros(held.size))
    alpha, cov = solution.alpha.ravel(), factors.block(data_of(market).risk, held)
    k = risk_multiple(quantile_like_tail(alpha) if solution.risk == "cvar" else alpha)[0]

    rules = solution._rules

    def gamma(x: np.ndarray) -> float:
        rate = solution.rate.item() if x.sum() > 1 else solution._deposit_rate or 0
        paid = rate * (x.sum() - 1) + (0 if rules is None else rules.only(held).fee(x))
        if (listed := data_of(market).scenarios) is not None and solution.risk == "cvar":
            earned = x @ listed.by_asset[held] - paid
            return worst_share(earned, listed.chances, alpha.item())[1]
        return market.mean[held] @ x - paid - k * np.sqrt(max(x @ cov @ x, 0))

    _warn_of_tracking_error(solution, held, amounts)
    bought = amounts != 0
    return Orders(
        names=[solution.names[i] for i in held[bought]],
        amounts=amounts[bought],
        shares=shares[bought],
        prices=known[held][bought],
        capital=capital,
        _time_unit=solution._time_unit,
        **loan_and_cash(amounts.sum(), capital),
        # As a change, so that a calibrated γ stays calibrated.
        gamma=float(solution.gamma.item() + gamma(amounts / capital) - gamma(weights[held])),
    )
