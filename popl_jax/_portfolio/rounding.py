"""Whole shares for given amounts of money: near them, for no more in all, and within the rules."""

from typing import Any, NamedTuple

import numpy as np

from popl_jax._results import points
from popl_jax._util import DataWarning, Floats, checks, listed, warn
from popl_jax._util.picking import by_asset

_REACH = 2  # shares from the amount wanted
_BREACH_COST = 1000  # for each unit of money, where straying from the optimum costs 1
_MOST_NODES = 200  # and no time limit, so that the same inputs give the same orders
_ROUNDING = 1e-9
_NOTICED = 1e-4  # of the portfolio: a smaller miss is less than a price moves in a minute


class Bounds(NamedTuple):
    """Bounds in money on sums of the holdings, with a row for each asset and for each group."""

    rows: Floats
    least: Floats
    most: Floats

    def missed(self, amounts: Floats) -> Floats:
        sums = self.rows @ amounts
        return np.maximum(np.maximum(self.least - sums, sums - self.most), 0)


def _nearest_first(wanted: Floats, prices: Floats) -> Floats:
    """Round shares down, and then up again, nearest first, while the money saved pays for it."""
    shares = np.floor(wanted / prices + _ROUNDING)
    short = wanted / prices - shares
    saved = np.nansum(short * prices)
    for i in np.argsort(-np.nan_to_num(short)):
        if short[i] > 0.5 and prices[i] <= saved:
            shares[i], saved = shares[i] + 1, saved - prices[i]
    return shares


def _within(bounds: Bounds, wanted: Floats, prices: Floats, start: Floats) -> Floats:
    """The least breach, and then the least distance. The unknowns are the changes from `start`,
    each asset's distance from its amount, and each row's breach."""
    from scipy import optimize, sparse

    priced, n, m = ~np.isnan(prices), prices.size, len(bounds.rows)
    unit, held = np.nanmedian(prices), np.where(priced, start * prices, wanted)
    cost = sparse.diags_array(np.where(priced, prices, 0) / unit)
    sums, now = sparse.csr_array(bounds.rows) @ cost, bounds.rows @ held
    each, every = sparse.eye_array(n), sparse.eye_array(m)
    blocks = [
        ([cost, -each, None], wanted - held),
        ([-cost, -each, None], held - wanted),
        ([sums, None, -every], bounds.most - now),
        ([-sums, None, -every], now - bounds.least),
        ([sparse.csr_array(cost.diagonal()[None]), None, None], [np.sum(wanted - held)]),
    ]
    matrix, spare = (
        sparse.block_array([x for x, _ in blocks]),
        np.concatenate([x for _, x in blocks]),
    )
    found = optimize.milp(
        np.repeat([0, 1, _BREACH_COST], [n, n, m]),
        constraints=optimize.LinearConstraint(matrix, ub=spare / unit),
        integrality=np.repeat([1, 0], [n, n + m]),
        bounds=optimize.Bounds(
            np.pad(-np.fmin(np.where(wanted < 0, _REACH, start), _REACH) * priced, (0, n + m)),
            np.append(
                np.fmin(np.where(wanted < 0, -start, _REACH), _REACH) * priced,
                np.full(n + m, np.inf),
            ),
        ),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.01},
    )
    if found.x is None:
        return start
    shares = start + found.x[:n].round()
    overspent = np.nansum(shares * prices - wanted) > _ROUNDING * wanted.sum()
    return start if overspent else shares


def whole_shares(wanted: Floats, prices: Floats, bounds: Bounds | None) -> Floats:
    """Whole numbers of shares.

    They are NaN where there is no price, and that amount is not rounded.
    """
    shares = _nearest_first(wanted, prices)
    if bounds is None or np.isnan(prices).all():
        return shares
    missed = bounds.missed(np.where(np.isnan(prices), wanted, shares * prices))
    kept = missed.max(initial=0) <= _ROUNDING * wanted.sum()
    return shares if kept else _within(bounds, wanted, prices, shares)


def checked_prices(prices: Any, names: list[str]) -> Floats:
    known = by_asset("prices", prices, names, np.nan, wider=True)
    wrong = (known <= 0) | np.isinf(known)
    checks.refuse("prices", known, wrong, "is not a valid price; it must be above 0.")
    return known


def in_money(
    rules: Any, cap: Any, held: np.ndarray, capital: float, wanted: Floats, total: float
) -> Bounds | None:
    """The rules in money, near the amounts `wanted`. Shares are of the `total` that is invested."""
    if rules is None and cap is None:
        return None
    each, sign = np.eye(held.size), np.where(wanted < 0, -1, 1)
    cap = np.full(held.size, np.inf) if cap is None else capital * cap[held]
    if rules is None:
        return Bounds(each, np.zeros(held.size), cap)
    lower = np.maximum(rules.lower[held], rules.min_position or -np.inf)
    rows = [each, rules.rows[1:, held]]
    least = [np.maximum(total * lower, -cap), total * rules.least[1:]]
    most = [np.minimum(total * rules.upper[held], cap), total * rules.most[1:]]
    if rules.max_short is not None:
        rows, most = [*rows, np.minimum(sign, 0)[None]], [*most, [total * rules.max_short]]
    if rules.max_turnover is not None:
        before = total * rules.previous
        side, sold = (
            np.sign(np.round((wanted - before[held]) / total, 9)),
            np.abs(before).sum() - np.abs(before[held]).sum(),
        )
        rows, most = (
            [*rows, side[None]],
            [*most, [2 * total * rules.max_turnover - sold + side @ before[held]]],
        )
    far = np.full(len(most) - 2, -4 * (np.abs(wanted).sum() + total))
    return Bounds(np.vstack(rows), np.concatenate([*least, far]), np.concatenate(most))


def loan_and_cash(spent: float, capital: float) -> dict[str, Any]:
    owed = round(float(spent - capital), 8 - int(np.log10(capital)))
    return {"loan": max(0.0, owed), "cash": max(0.0, -owed)}


def warn_of_rounding(
    names: list[str], wanted: Floats, amounts: Floats, prices: Floats, missed: float, today: Floats
) -> None:
    """Warn of assets too expensive to buy, and of bounds that whole shares miss."""
    total = wanted.sum()
    is_lost = (amounts == 0) & (np.abs(wanted) > points.HELD * total)
    for which, said, otherwise in (
        (
            today == 0,
            "Some assets were not bought, since one share costs more than their target",
            "leave those assets out",
        ),
        (
            today != 0,
            "Some assets are sold in full, since one share is worth more than their target",
            "accept that",
        ),
    ):
        if (lost := np.flatnonzero(is_lost & which)).size:
            named = listed(lost, lambda i: f"{names[i]!r} ({wanted[i]:,.2f}, at {prices[i]:,.6g})")
            warn(
                f"{said} amount: {named}. That is {np.abs(wanted[lost]).sum() / total:.1%} of the "
                f"portfolio. Trade fractions of shares, or {otherwise}.",
                DataWarning,
            )
    if missed > _NOTICED * total:
        warn(
            "No whole numbers of shares near the optimum satisfy all its bounds. These orders "
            f"miss one bound by {missed:,.2f}, or {missed / total:.2%} of the portfolio. Buy "
            "fractions of shares, or widen that bound.",
            DataWarning,
        )
