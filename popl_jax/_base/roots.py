"""The root of `covariance.root` for a factor market, with no n × n matrix.

With correlations D + UUᵀ and G = (t² + D)⁻¹U, Woodbury's identity turns the integral for a matrix's
square root into

    √(D + UUᵀ) = √D + (2/π)·∫ t²·G·(I + UᵀG)⁻¹·Gᵀ dt,

which the elliptic nodes of Hale, Higham and Trefethen (2008) sum to rounding in a few dozen terms.
"""

from dataclasses import dataclass

import numpy as np

from . import checks, covariance, factors
from .checks import MAX_ASSETS, Floats

_LEAST_SPECIFIC = 1e-9  # of the largest eigenvalue, under which the nodes lose their digits
_NODES_A_FOLD = 1.7  # for each e-fold of the spectrum's width


@dataclass(frozen=True, eq=False)
class _Root:
    sigma: Floats
    own: Floats
    shared: Floats

    def __matmul__(self, columns: Floats) -> Floats:
        product = (self.shared @ (self.shared.T @ columns)).T + self.own * columns.T
        return (self.sigma * product).T


def root_of(risk: factors.Risk) -> Floats | _Root:
    if not isinstance(risk, factors.Factors):
        return covariance.root(risk)
    from scipy.special import ellipj, ellipkm1

    sigma = np.sqrt(risk.diagonal())
    unit = np.where(sigma > 0, sigma, 1)
    own, loadings = np.where(sigma > 0, risk.specific / unit**2, 1), risk.loadings / unit[:, None]
    (n, count), least = loadings.shape, own.min()
    share = least / (own.max() + np.sum(loadings**2))
    nodes = int(np.ceil(_NODES_A_FOLD * (3 - np.log(max(share, _LEAST_SPECIFIC)))))
    if share < _LEAST_SPECIFIC or n <= min(nodes * count, MAX_ASSETS):
        return covariance.root(risk.matrix)
    checks.fits_in_memory(16 * n * nodes * count, "Use fewer factors.", "The covariance's root")
    step = ellipkm1(share) / nodes
    sn, cn, dn, _ = ellipj(step * (np.arange(nodes) + 0.5), 1 - share)
    weights, parts = 2 / np.pi * step * least**0.5 * dn / cn**2, []
    for square, weight in zip(least * (sn / cn) ** 2, weights, strict=True):
        damped = loadings / (square + own)[:, None]
        inner = np.linalg.cholesky(np.eye(count) + loadings.T @ damped)
        parts.append(damped @ np.linalg.inv(inner).T * (weight * square) ** 0.5)
    return _Root(sigma, np.sqrt(own), np.hstack(parts))
