"""A block tridiagonal system, factored in one sweep over the periods."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem import Matrix, Scalar, Vector
from ._problem import ByPeriod, Holdings

_WHOLE_BLOCK = 24


def _inverted(lower: Matrix) -> Matrix:
    """Invert a triangular matrix by halves, which skips the zeros that a solve would visit."""
    if (n := len(lower)) <= _WHOLE_BLOCK:
        return lax.linalg.triangular_solve(lower, jnp.eye(n), left_side=True, lower=True)
    cut = n // 2
    first, second = _inverted(lower[:cut, :cut]), _inverted(lower[cut:, cut:])
    corner = -second @ (lower[cut:, :cut] @ first)
    return jnp.block([[first, jnp.zeros((cut, n - cut))], [corner, second]])


def factorised(
    gram: Float[Array, "periods n n"],
    weight: Scalar,
    own: Holdings,
    budget: ByPeriod,
    link: Holdings,
) -> Callable[[Holdings], Holdings]:
    """Solves weight·gram + diag(own) + budget·11ᵀ in each period, `link`ed to the one before."""
    eye, later = jnp.eye(own.shape[1]), jnp.pad(link[1:], ((0, 1), (0, 0)))

    def eliminate(
        before: Matrix, given: tuple[Matrix, Vector, Scalar, Vector]
    ) -> tuple[Matrix, Matrix]:
        gram, diagonal, budget, link = given
        block = weight * gram + budget + eye * diagonal[None] - before * jnp.outer(link, link)
        lower = lax.linalg.cholesky(block.T, symmetrize_input=False)
        # XLA's product of a transpose takes longer than the copy that the barrier forces.
        half = _inverted(lower)
        return (inverse := lax.optimization_barrier(half.T) @ half), inverse

    diagonal = own + link + later
    # A ridge at the level of rounding keeps the factorisation alive along flat directions.
    whole = diagonal + weight * jnp.diagonal(gram, 0, 1, 2) + budget[:, None]
    diagonal += 64 * jnp.finfo(own.dtype).eps * whole
    inverses = lax.scan(eliminate, 0 * eye, (gram, diagonal, budget, link))[1]

    def forward(before: Array, given: tuple[Matrix, Vector, Array]) -> tuple[Array, Array]:
        inverse, link, side = given
        return (solved := inverse @ (side + link * before)), solved

    def backward(after: Array, given: tuple[Matrix, Vector, Array]) -> tuple[Array, Array]:
        inverse, link, solved = given
        return (solved := solved + inverse @ (link * after)), solved

    def solve(side: Holdings) -> Holdings:
        halfway = lax.scan(forward, 0 * side[0], (inverses, link, side))[1]
        return lax.scan(backward, 0 * side[0], (inverses, later, halfway), reverse=True)[1]

    return solve
