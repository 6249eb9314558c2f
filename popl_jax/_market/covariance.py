"""Covariance matrices: checking one, estimating one, and taking its root."""

from contextlib import nullcontext, suppress

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, serial_blas, thread_map, warn
from popl_jax._util.memory import empty
from popl_jax.core._problem import AnyArray

_THREADS_HINDER = range(100, 1000)  # assets: BLAS starts its threads, and they do not yet pay
_EPS = float(np.finfo(float).eps)
# Correlations printed to six decimals, or held in float32, are off by up to this much.
_ROUNDING = 1e-6
# Quieter assets are judged against this share of the largest volatility, not against their own.
_QUIETEST = 1e-4
_PROJECTIONS = 200
_CACHED = 2**16  # numbers


def _cushion(n: int) -> float:
    """The factor on the variances that lets a valid but singular matrix factorise."""
    return 1 + 16 * n * _EPS


def _factorises(cov: Floats) -> bool:
    """Whether `cov` is positive semi-definite to float64 rounding: a tenth the cost of `eigh`."""
    variances = np.diagonal(cov)
    riskless = variances <= 0
    if riskless.any() and cov[riskless].any():
        return False
    padded = cov.copy()
    np.fill_diagonal(padded, np.where(riskless, 1, variances * _cushion(len(cov))))
    with serial_blas() if len(cov) in _THREADS_HINDER else nullcontext():
        try:
            return np.linalg.cholesky(padded.T) is not None
        except np.linalg.LinAlgError:
            return False


def checked(cov: Floats, label: str = "cov") -> Floats:
    """`cov` itself if it is valid, or the nearest valid matrix if only rounding is at fault."""
    symmetric = np.array_equal(cov, cov.T)
    if symmetric and _factorises(cov):
        return cov
    sigma = np.sqrt(np.abs(np.diagonal(cov)))
    unit = np.maximum(sigma, _QUIETEST * sigma.max() or np.sqrt(np.abs(cov).max()))
    scaled = cov / unit / unit[:, None]
    if not symmetric:
        skew = np.abs(scaled - scaled.T)
        i, j = np.unravel_index(np.argmax(skew), skew.shape)
        if skew[i, j] > _ROUNDING:
            raise InputError(
                f"{label} is not symmetric: [{i}, {j}] = {cov[i, j]:.9g} but [{j}, {i}] = "
                f"{cov[j, i]:.9g}. Give both triangles the same values."
            )
        return checked((cov + cov.T) / 2, label)
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -_ROUNDING * np.sqrt(len(cov)):
        i = np.argmin(np.diagonal(cov))
        if cov[i, i] < 0:
            raise InputError(f"{label}[{i}, {i}] = {cov[i, i]:.6g} is a negative variance.")
        raise InputError(
            f"{label} is not positive semi-definite: its correlations have the eigenvalue "
            f"{values[0]:.3g}, so some portfolio has a negative variance. Estimate it from "
            "periods that all assets share; or if rounding is the cause, pass nearest_valid=True."
        )
    factor = unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    factor[sigma == 0] = 0
    return factor @ factor.T


def checked_stack(cov: Floats) -> Floats:
    """A copy in which each matrix is `checked`; a cacheful at a time, on all cores."""
    (count, n), stack = cov.shape[:2], empty(cov.shape, cov.dtype)
    size, suspects = max(_CACHED // n**2, 1), list[int]()

    def screen(start: int) -> None:
        stack[start : start + size] = padded = cov[start : start + size].copy()
        np.einsum("sii->si", padded)[...] *= _cushion(n)
        with suppress(np.linalg.LinAlgError):
            if np.array_equal(padded, turned := padded.swapaxes(1, 2)):
                np.linalg.cholesky(turned)
                return
        suspects.extend(range(start, min(start + size, count)))

    with serial_blas():
        thread_map(screen, range(0, count, size))
    for i in sorted(suspects):
        stack[i] = checked(stack[i], f"cov[{i}]")
    return stack


def nearest_valid(cov: Floats) -> Floats:
    """The nearest valid matrix with these variances (Higham 2002), and a word on how far it is."""
    if (np.diagonal(cov) < 0).any() or not np.allclose(cov, cov.T, rtol=_ROUNDING, atol=0):
        return cov  # no rounding does that; `checked` says what is wrong
    if _factorises(cov := (cov + cov.T) / 2):
        return cov
    sigma = np.sqrt(np.diagonal(cov))
    unit = np.where(sigma > 0, sigma, np.inf)
    given = current = cov / np.outer(unit, unit)
    correction = np.zeros_like(cov)
    for _ in range(_PROJECTIONS):  # Dykstra's: onto the valid matrices, then onto a diagonal of 1
        values, vectors = np.linalg.eigh(current - correction)
        factor = vectors * np.sqrt(np.maximum(values, 0))
        valid = factor @ factor.T
        correction, current = valid - (current - correction), valid.copy()
        np.fill_diagonal(current, 1)
        if np.abs(np.diagonal(valid) - 1).max() < 1e-10:
            break
    factor *= ((sigma > 0) / np.linalg.norm(factor, axis=1))[:, None]
    moved = np.abs(factor @ factor.T - given).max()
    warn(f"The covariance was made valid: a correlation moved by at most {moved:.2g}.", DataWarning)
    return (sigma[:, None] * factor) @ (sigma[:, None] * factor).T


def correlation(cov: Floats) -> Floats:
    """A riskless asset has 0, even with itself."""
    sigma = np.sqrt(np.diagonal(cov))
    unit = np.where(sigma > 0, sigma, 1)
    return cov / unit / unit[:, None]


def root(cov: Floats) -> Floats:
    """A square A with AAᵀ = cov, singular or not.

    It is the symmetric root of the correlations, which is unique, so a seed draws the same
    scenarios whatever signs the machine's eigensolver picks.
    """
    sigma = np.sqrt(np.diagonal(cov))
    values, vectors = np.linalg.eigh(correlation(cov))
    values = np.where(values > 8 * _EPS * values[-1], values, 0)
    return sigma[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)


def wants_shrinkage(shrinkage: str | bool | None) -> bool:
    if not (shrinkage is None or isinstance(shrinkage, bool) or shrinkage == "ledoit-wolf"):
        raise InputError(f"shrinkage={shrinkage!r} is unknown; use 'ledoit-wolf' or None.")
    return bool(shrinkage)


def smaller_products(centred: Floats) -> Floats:
    """XXᵀ or XᵀX, over the periods. `shrinkage` takes either."""
    few = centred if len(centred) < centred.shape[1] else centred.T
    return few @ few.T / len(centred)


def market_scale(mean: Floats, cov: AnyArray) -> float:
    """max(|μᵢ|, σᵢ), or 1 if that is 0."""
    return float(max(np.abs(mean).max(), np.sqrt(cov.diagonal().max()))) or 1.0
