"""The loan's jump, smoothed so that a rate can be trained."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ._control import standard_promotion


@standard_promotion
def uptake(ceiling: ArrayLike, rate: ArrayLike, width: ArrayLike) -> jax.Array:
    """The share of borrowers who take a loan at `rate`, if their ceilings lie about `ceiling`.

    The spread is logistic, of scale `width`, in the rate's unit. At a width of 0 this is the exact
    jump, which has no slope: 1 below the ceiling, and otherwise 0. A negative width gives NaN.

    Examples:
        >>> print(pj.core.uptake(0.04, np.array([0.02, 0.04, 0.06]), width=0.01).round(2))
        [0.88 0.5  0.12]
    """
    margin, width = jnp.broadcast_arrays(jnp.subtract(*jnp.broadcast_arrays(ceiling, rate)), width)
    smooth = jax.nn.sigmoid(margin / jnp.where(width > 0, width, 1))
    return jnp.where(width > 0, smooth, jnp.where(width == 0, jnp.heaviside(margin, 0), jnp.nan))
