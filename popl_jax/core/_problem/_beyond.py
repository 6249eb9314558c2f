"""From a proof on some of the assets to one on them all.

A witness u that holds only assets of the set S has the exposure C[:, S]·u in the whole market. So
an exposure e = C[S, S]·u within the set is C[:, S]·C[S, S]⁺·e there: one product, for any solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._types import Flag, Scalar, Vector


class Spread(NamedTuple):
    matrix: Float[Array, "set n"]
    rounding: Vector  # what rounding could add to an asset's exposure
    sigma: Vector

    def exposure(self, within: Float[Array, " set"]) -> Vector:
        return within @ self.matrix - self.rounding


def judged_whole(own: Any, own_bound: Scalar, bound: Scalar, allowed: Scalar) -> tuple[Any, Flag]:
    """A set's solution or plan, with its gap to the whole market's `bound`; and whether a larger
    set could help, which it cannot where the solver has failed on this one already."""
    gap = own.gap + jnp.maximum(bound - jnp.maximum(own_bound, own.gamma), 0)
    proved = own.converged & (gap <= allowed)
    is_open = ~proved & (own.converged | (gap > 2 * own.gap))
    return own._replace(gap=gap, converged=proved), is_open


def scores(surplus: Vector, sigma: Vector, is_open: Flag) -> Vector:
    """Each asset's gain per unit of risk, scaled to at most 1; 0 if no more are wanted."""
    gains = jnp.nan_to_num(surplus / jnp.maximum(sigma, 1e-4 * jnp.max(sigma) + 1e-30), nan=-1e30)
    top = jnp.max(gains)
    return jnp.where(
        is_open & (top > 0), gains / jnp.where(gains > 0, top, 1), jnp.minimum(gains, 0)
    )
