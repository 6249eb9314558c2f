"""From a portfolio to a list of what to buy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._base import InputError, checks, factors, risk_multiple
from ._base.per_asset import by_asset

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Orders"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Orders:
    """The assets to buy, largest first, in money. `shares` and `prices` are NaN where no price is
    known. `amounts` and `cash` sum to `capital` and `loan`; `gamma` is that of these holdings."""

    names: list[str]
    amounts: np.ndarray
    shares: np.ndarray
    prices: np.ndarray
    capital: float
    loan: float
    cash: float
    gamma: float

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"asset": self.names, "amount": self.amounts}
        return pd.DataFrame(columns | {"shares": self.shares, "price": self.prices})

    def __repr__(self) -> str:
        money = f"{self.amounts.sum():,.2f} in {len(self.names)} assets, loan {self.loan:,.2f}"
        return f"Orders({money}, cash {self.cash:,.2f}; gamma {self.gamma:.4g})"


def _whole_shares(wanted: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Rounded down; then up, nearest first, while the money saved pays for it."""
    shares = np.floor(wanted / prices + 1e-9)
    short = wanted / prices - shares
    saved = np.nansum(short * prices)
    for i in np.argsort(-np.nan_to_num(short)):
        if short[i] > 0.5 and prices[i] <= saved:
            shares[i], saved = shares[i] + 1, saved - prices[i]
    return shares


def orders_for(solution: Any, capital: float, prices: Any) -> Orders:
    market, capital = solution._market, checks.positive("capital", capital)
    if solution.gamma.size != 1:
        raise InputError("Orders are for one portfolio. Solve for a single alpha, rate and limit.")
    weights = solution.weights.ravel().astype(float)
    held = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if hasattr(prices, "items"):  # a list of quotes may cover more than this market
        prices = {name: x for name, x in prices.items() if str(name) in set(market.names)} or prices
    known = by_asset("prices", prices, market.names, np.nan)
    checks.refuse(
        "prices", known, (known <= 0) | np.isinf(known), "is no price; it must be above 0."
    )
    shares = _whole_shares(capital * weights[held], known[held])
    amounts = np.where(np.isnan(shares), capital * weights[held], shares * known[held])
    k, cov = risk_multiple(solution.alpha.ravel())[0], factors.block(market._risk, held)

    def gamma(x: np.ndarray) -> float:
        rate = solution.rate.item() if x.sum() > 1 else solution._deposit_rate or 0
        return market.mean[held] @ x - rate * (x.sum() - 1) - k * np.sqrt(max(x @ cov @ x, 0))

    owed = round(float(amounts.sum() - capital), 8 - int(np.log10(capital)))
    bought = amounts > 0
    return Orders(
        names=[solution.names[i] for i in held[bought]],
        amounts=amounts[bought],
        shares=shares[bought],
        prices=known[held][bought],
        capital=capital,
        loan=max(0.0, owed),
        cash=max(0.0, -owed),
        # As a change, so that a calibrated γ stays calibrated.
        gamma=float(solution.gamma.item() + gamma(amounts / capital) - gamma(weights[held])),
    )
