"""Results as curves against what varies: α if it does, else the rate, else the limit."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from popl_jax._portfolio.solve import Solution
from popl_jax._util import InputError

from . import style

_MOST_CURVES, _MOST_LIMITS = 8, 2
_AXES = ("alpha", "rate", "limit")


class Curve(NamedTuple):
    alpha: np.ndarray
    rate: np.ndarray
    limit: np.ndarray
    gamma: np.ndarray
    loan: np.ndarray

    def label(self, across: str) -> str:
        parts = [] if across == "alpha" else [f"α = {self.alpha[0]:.3g}"]
        for name, symbol in (("rate", "L"), ("limit", "M")):
            values = getattr(self, name)[self.limit > 0]
            if name != across:
                parts.append(f"{symbol} by α" if np.ptp(values) else f"{symbol} = {values[0]:.3g}")
        # Such a curve hides under the one with no loan. NaN is what `where` filtered out.
        return ", ".join(parts) + " (never borrows)" * bool((self.loan <= 0).all())


class Curves(NamedTuple):
    borrowing: list[Curve]
    no_loan: Curve | None
    separable: bool
    thinned: bool
    across: str
    x_label: str


def ceiling_of(gamma: np.ndarray, rate: np.ndarray, loan: np.ndarray) -> np.ndarray:
    """γ with no loan, by separation; it does not hold under caps."""
    borrowed = np.maximum(loan, 0)
    return (gamma + rate * borrowed) / (1 + borrowed)


def _across(sizes: list[int]) -> str:
    return next((name for name, size in zip(_AXES, sizes, strict=True) if size > 1), "alpha")


def _of_sweep(result: xr.Dataset) -> tuple[list[Curve], bool]:
    """A few curves from a grid, and whether others were left out."""
    limits = np.flatnonzero(result["limit"].values > 0)
    rates = style.spread_out(
        result.sizes["rate"], _MOST_CURVES // max(min(limits.size, _MOST_LIMITS), 1)
    )
    shown = limits[style.spread_out(limits.size, _MOST_CURVES // rates.size)]
    thinned = rates.size < result.sizes["rate"] or shown.size < limits.size
    pairs = [(r, m) for r in rates for m in shown]
    pairs += [(0, m) for m in np.flatnonzero(result["limit"].values == 0)[:1]]
    points = (result.isel(rate=r, limit=m) for r, m in pairs)
    fields = ([point[name].values for name in Curve._fields] for point in points)
    return [Curve(*np.broadcast_arrays(*each)) for each in fields], thinned


def _along(fields: list[np.ndarray], across: str) -> tuple[list[Curve], bool]:
    """Curves along the one axis on which `across` varies, and whether any was left out."""
    x = fields[Curve._fields.index(across)]
    varying = [i for i in range(x.ndim) if np.ptp(x, axis=i).any()]
    if len(varying) != 1:
        raise InputError("This plot needs several values of alpha, rate or limit, along one axis.")
    rows = [np.moveaxis(f, varying[0], -1).reshape(-1, x.shape[varying[0]]) for f in fields]
    order = np.argsort(rows[Curve._fields.index(across)][0])
    shown = style.spread_out(len(rows[0]), _MOST_CURVES)
    return [Curve(*(row[i, order] for row in rows)) for i in shown], shown.size < len(rows[0])


def curves(result: xr.Dataset | Solution) -> Curves:
    """A solution or a sweep as the curves that a plot can show."""
    if isinstance(result, Solution):
        across = _across([np.unique(getattr(result, name)).size for name in _AXES])
        found, thinned = _along([getattr(result, f) for f in Curve._fields], across)
        separable = result._cap is None
    else:
        result = style.dataset(result, "sweep")
        across, separable = _across([result.sizes[x] for x in _AXES]), not result.attrs["capped"]
        if across == "alpha":
            found, thinned = _of_sweep(result)
        else:
            fields = xr.broadcast(*(result[name] for name in Curve._fields))
            found, thinned = _along([x.values for x in fields], across)
    no_loan = next((curve for curve in found if not curve.limit.any()), None)
    found = [curve for curve in found if curve.limit.any() and not np.isnan(curve.gamma).all()]
    if no_loan is None and separable and found:
        ceiling = np.fmax.reduce([ceiling_of(x.gamma, x.rate, x.loan) for x in found])
        no_loan = found[0]._replace(gamma=ceiling, loan=np.minimum(found[0].loan, 0))
    labels = {"alpha": style.ALPHA, "rate": style.rate_label(result), "limit": style.LIMIT}
    return Curves(found, no_loan, separable, thinned, across, labels[across])


def jumps(curve: Curve, separable: bool, across: str) -> list[tuple[int, float]]:
    """Each step after which the loan jumps, and the place at which it does."""
    if across == "limit":
        return []
    x = getattr(curve, across)
    change = np.abs(np.diff(curve.loan))
    if not separable:  # caps make the loan grow gradually, once it has jumped away from 0
        leaves_zero = (curve.loan[:-1] == 0) | (curve.loan[1:] == 0)
        change = change * leaves_zero * (change > 3 * np.append(change[1:], 0))
    margin = ceiling_of(curve.gamma, curve.rate, curve.loan) - curve.rate
    found = []
    for i in np.flatnonzero(change > 1e-6):
        steady = across == "rate" or curve.rate[i] == curve.rate[i + 1]
        crosses = separable and steady and margin[i] * margin[i + 1] < 0
        share = margin[i] / (margin[i] - margin[i + 1]) if crosses else 0.5
        found.append((int(i), float(x[i] + share * (x[i + 1] - x[i]))))
    return found
