"""A covariance of few factors, C = FFᵀ + diag(specific), which is never formed unless asked for.

Its square root needs no n × n matrix either. With correlations D + UUᵀ and G = (t² + D)⁻¹U,
Woodbury's identity turns the integral for a matrix's square root into

    √(D + UUᵀ) = √D + (2/π)·∫ t²·G·(I + UᵀG)⁻¹·Gᵀ dt,

which the elliptic nodes of Hale, Higham and Trefethen (2008) sum to rounding in a few dozen terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from popl_jax._util import MAX_ASSETS, Floats, checks
from popl_jax.core import _estimates as estimates

from . import covariance

MOST_TRACED_WHOLE = 512  # assets; a larger market is solved on a working set, from any factors


@dataclass(frozen=True, eq=False)
class Factors:
    loadings: Floats  # assets by uncorrelated factors of variance 1
    specific: Floats
    # An estimate keeps its recipe, so that its matrix is bit for bit the one that stores know.
    returns: Floats | None = None
    horizons: tuple[float, ...] = ()

    @classmethod
    def shrunk(cls, returns: Floats) -> "Factors":
        """Ledoit and Wolf's estimate from T rows is T factors, and needs only T × T products."""
        (rows, n), centred = returns.shape, returns - returns.mean(axis=0)
        weight, level = estimates.shrinkage(centred, covariance.smaller_products(centred), rows)
        loadings = np.ascontiguousarray(centred.T) * np.sqrt((1 - weight) / rows)
        return cls(loadings, np.full(n, weight * level), returns.copy())

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "matrix"}

    def __mul__(self, horizon: float) -> "Factors":
        scaled = replace(
            self, loadings=self.loadings * horizon**0.5, specific=self.specific * horizon
        )
        return replace(scaled, horizons=(*self.horizons, horizon))

    def diagonal(self) -> Floats:
        return np.einsum("nf,nf->n", self.loadings, self.loadings) + self.specific

    def block(self, assets: np.ndarray) -> Floats:
        some = self.loadings[assets]
        return some @ some.T + np.diag(self.specific[assets])

    def solve(self, columns: Floats, ridge: float) -> Floats:
        """(C + ridge)⁻¹·columns, by Woodbury's identity."""
        own = (self.specific + ridge)[:, None]
        scaled, eye = self.loadings / own, np.eye(self.loadings.shape[1])
        inner = np.linalg.solve(eye + self.loadings.T @ scaled, scaled.T @ columns)
        return columns / own - scaled @ inner

    @cached_property
    def matrix(self) -> Floats:
        """The whole covariance, read-only."""
        checks.asset_count(
            n := self.specific.size, "This needs the whole covariance, but the market"
        )
        if self.returns is None:
            matrix = self.block(np.arange(n))
        else:
            matrix = estimates.estimate(self.returns, shrink=True)[1]
            for horizon in self.horizons:
                matrix = matrix * horizon
        matrix.flags.writeable = False
        return matrix


Risk = Floats | Factors


def whole(risk: Risk) -> Floats:
    return risk.matrix if isinstance(risk, Factors) else risk


def block(risk: Risk, assets: np.ndarray) -> Floats:
    return risk.block(assets) if isinstance(risk, Factors) else risk[assets[:, None], assets[None]]


def only(risk: Risk, assets: np.ndarray) -> Risk:
    if isinstance(risk, Factors):
        return Factors(risk.loadings[assets], risk.specific[assets])
    return block(risk, assets)


def whole_if_small(risk: Risk) -> Risk:
    return whole(risk) if risk.diagonal().size <= MOST_TRACED_WHOLE else risk


def identity(risk: Risk) -> Floats | list[Floats]:
    """The value that a store of scenarios compares: the whole matrix, unless it is too large."""
    is_large = isinstance(risk, Factors) and risk.specific.size > MAX_ASSETS
    return [risk.loadings, risk.specific] if is_large else whole(risk)  # type: ignore[union-attr]


def times(risk: Risk, columns: Floats) -> Floats:
    if isinstance(risk, Factors):
        return risk.loadings @ (risk.loadings.T @ columns) + risk.specific[:, None] * columns
    return risk @ columns


def variances(risk: Risk, mixes: Floats) -> Floats:
    if isinstance(risk, Factors):
        return ((mixes @ risk.loadings) ** 2).sum(axis=1) + mixes**2 @ risk.specific
    return (mixes @ risk * mixes).sum(axis=1)


def outside(risk: Risk, assets: np.ndarray, mixes: Floats) -> tuple[Floats, Floats]:
    """Two matrices whose product is the covariance of mixes of `assets` with each other asset."""
    if isinstance(risk, Factors):
        return mixes @ risk.loadings[assets], risk.loadings.T
    return mixes, risk[assets]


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


def root_of(risk: Risk) -> Floats | _Root:
    """A square root of the covariance; for factors, one that forms no n × n matrix."""
    if not isinstance(risk, Factors):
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
