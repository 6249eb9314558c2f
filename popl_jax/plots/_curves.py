"""Results as curves against α."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._base import InputError
from ..portfolio import Solution
from . import _style

_MOST_CURVES, _MOST_LIMITS = 8, 2


class Curve(NamedTuple):
    alpha: np.ndarray
    rate: np.ndarray
    limit: np.ndarray
    gamma: np.ndarray
    loan: np.ndarray

    def label(self) -> str:
        parts = []
        for symbol, values in (("L", self.rate), ("M", self.limit)):
            values = values[self.limit > 0]
            parts.append(f"{symbol} = {values[0]:.3g}" if np.ptp(values) == 0 else f"{symbol} by α")
        # Such a curve hides under the one with no loan.
        return ", ".join(parts) + ("" if self.loan.max() > 0 else " (never borrows)")


class Curves(NamedTuple):
    borrowing: list[Curve]
    no_loan: Curve | None
    separable: bool
    thinned: bool


def ceiling_of(gamma: np.ndarray, rate: np.ndarray, loan: np.ndarray) -> np.ndarray:
    """γ with no loan, by separation; it does not hold under caps."""
    borrowed = np.maximum(loan, 0)
    return (gamma + rate * borrowed) / (1 + borrowed)


def _of_sweep(result: xr.Dataset) -> tuple[list[Curve], bool]:
    limits = np.flatnonzero(result["limit"].values > 0)
    rates = _style.spread_out(
        result.sizes["rate"], _MOST_CURVES // max(min(limits.size, _MOST_LIMITS), 1)
    )
    shown = (
        limits[_style.spread_out(limits.size, _MOST_CURVES // rates.size)]
        if limits.size
        else limits
    )
    thinned = rates.size < result.sizes["rate"] or shown.size < limits.size
    pairs = [(r, m) for r in rates for m in shown]
    pairs += [(0, m) for m in np.flatnonzero(result["limit"].values == 0)[:1]]
    points = (result.isel(rate=r, limit=m) for r, m in pairs)
    return [
        Curve(*np.broadcast_arrays(*(p[name].values for name in Curve._fields))) for p in points
    ], thinned


def _of_solution(result: Solution) -> tuple[list[Curve], bool]:
    varying = [i for i in range(result.alpha.ndim) if np.ptp(result.alpha, axis=i).any()]
    if len(varying) != 1:
        raise InputError("This plot needs several values of alpha, along one axis of the result.")
    length = result.alpha.shape[varying[0]]
    rows = [
        np.moveaxis(getattr(result, f), varying[0], -1).reshape(-1, length) for f in Curve._fields
    ]
    order, shown = np.argsort(rows[0][0]), _style.spread_out(len(rows[0]), _MOST_CURVES)
    return [Curve(*(row[i, order] for row in rows)) for i in shown], shown.size < len(rows[0])


def curves(result: xr.Dataset | Solution) -> Curves:
    if isinstance(result, Solution):
        (found, thinned), separable = _of_solution(result), not result._capped
    else:
        result = _style.dataset(result, "sweep")
        (found, thinned), separable = _of_sweep(result), not result.attrs["capped"]
    no_loan = next((curve for curve in found if not curve.limit.any()), None)
    if no_loan is None and separable:
        alpha, rate, limit, gamma, loan = found[0]
        no_loan = Curve(alpha, rate, 0 * limit, ceiling_of(gamma, rate, loan), np.minimum(loan, 0))
    return Curves([curve for curve in found if curve.limit.any()], no_loan, separable, thinned)


def jumps(curve: Curve, separable: bool) -> list[tuple[int, float]]:
    """Each step after which the loan jumps, and the α at which it does."""
    change = np.abs(np.diff(curve.loan))
    if not separable:  # caps make the loan grow gradually, once it has jumped away from 0
        leaves_zero = (curve.loan[:-1] == 0) | (curve.loan[1:] == 0)
        change = change * leaves_zero * (change > 3 * np.append(change[1:], 0))
    margin = ceiling_of(curve.gamma, curve.rate, curve.loan) - curve.rate
    found = []
    for i in np.flatnonzero(change > 1e-6):
        crosses = separable and curve.rate[i] == curve.rate[i + 1] and margin[i] * margin[i + 1] < 0
        share = margin[i] / (margin[i] - margin[i + 1]) if crosses else 0.5
        found.append(
            (int(i), float(curve.alpha[i] + share * (curve.alpha[i + 1] - curve.alpha[i])))
        )
    return found
