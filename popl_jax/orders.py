"""From a portfolio to a list of what to buy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ._base import (
    DataWarning,
    Floats,
    InputError,
    checks,
    factors,
    listed,
    results,
    risk_multiple,
    warn,
)
from ._base.per_asset import by_asset
from ._rounding import Bounds, whole_shares

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Orders"]

_NOTICED = (
    1e-4  # of the portfolio: a smaller miss of a bound is less than a price moves in a minute
)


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


def _invested(solution: Any) -> np.ndarray:
    """The weights in float64, with exactly the loan: in float32 they can sum to more."""
    weights = solution.weights.ravel().astype(float)
    total = 1 + min(float(solution.loan.item()), solution.limit.item())
    return weights * (total / weights.sum()) if weights.any() else weights


def _bounds(solution: Any, held: np.ndarray, capital: float, total: float) -> Bounds | None:
    """The rules in money. Shares are of the `total` that the optimum invests."""
    each, rules = np.eye(held.size), solution._rules
    if solution._cap is not None:
        return Bounds(each, np.zeros(held.size), capital * solution._cap[held])
    if rules is None:
        return None
    least = np.append(np.maximum(rules.lower[held], rules.min_position), rules.least[1:])
    most = np.append(rules.upper[held], rules.most[1:])
    return Bounds(np.vstack([each, rules.rows[1:, held]]), total * least, total * most)


def _warn_of_rounding(
    names: list[str], wanted: Floats, amounts: Floats, prices: Floats, bounds: Bounds | None
) -> None:
    total = wanted.sum()
    if (dear := np.flatnonzero((amounts == 0) & (wanted > results.HELD * total))).size:
        named = listed(dear, lambda i: f"{names[i]!r} ({wanted[i]:,.2f}, at {prices[i]:,.6g})")
        warn(
            f"Not bought, since one share costs more than its amount: {named}. That is "
            f"{wanted[dear].sum() / total:.1%} of the portfolio. Buy fractions of shares, or "
            "leave those assets out (--exclude) and solve again.",
            DataWarning,
        )
    if bounds is not None and (missed := bounds.missed(amounts).max(initial=0)) > _NOTICED * total:
        warn(
            f"No whole shares near the optimum keep all its bounds: these miss one by {missed:,.2f}"
            f", or {missed / total:.2%} of the portfolio. Buy fractions of shares, or widen it.",
            DataWarning,
        )


def orders_for(solution: Any, capital: float, prices: Any) -> Orders:
    market, capital = solution._market, checks.positive("capital", capital)
    if solution.gamma.size != 1:
        raise InputError("Orders are for one portfolio. Solve for a single alpha, rate and limit.")
    if not np.isfinite(solution.weights).all():
        raise InputError("No portfolio was found, so there is nothing to buy. See its warning.")
    weights = _invested(solution)
    held = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    known = by_asset("prices", prices, market.names, np.nan, wider=True)
    checks.refuse(
        "prices", known, (known <= 0) | np.isinf(known), "is no price; it must be above 0."
    )
    wanted = capital * weights[held]
    bounds = _bounds(solution, held, capital, wanted.sum())
    shares = whole_shares(wanted, known[held], bounds)
    amounts = np.where(np.isnan(shares), wanted, shares * known[held])
    _warn_of_rounding([solution.names[i] for i in held], wanted, amounts, known[held], bounds)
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
