"""The relaxation that bounds a mix of at most K assets.

A mix beats the level ν only if its Sharpe ratio at ν exceeds k. With a = μ − ν, the square of the
greatest such ratio is max 2a·x − xᵀCx over x ≥ 0: there is no budget. Split C = Q + diag(d). With r
places left for the undecided assets, and hᵢ = max(a − Qx, 0)ᵢ²/dᵢ, any x gives the bound

    Sharpe² ≤ xᵀQx + Σ_held h + the r largest h of the undecided.

The best x solves the perspective relaxation, in which an undecided asset pays d·x²/z, with z in
[0, 1] summing to r. This finds it by accelerated proximal steps in v = √d·x. Then z = min(v/θ, 1)
for one number θ, which Newton's method follows without a sort.
"""

import jax.numpy as jnp
from jax import lax

from .._problem import Mask, Matrix, Scalar, Vector

_STEPS = 40


def relax(
    q: Matrix, gain: Vector, held: Mask, undecided: Mask, places: Scalar, v: Vector
) -> Vector:
    """A better v for `q` = Q/√(d·dᵀ) and `gain` = a/√d. Any v is valid, so float32 will do."""
    allowed = held | undecided
    # Each row's weighted sum bounds the curvature, so steps lengthen as assets are ruled out.
    weight = jnp.where(allowed, v / (jnp.max(v) + 1e-30) + 0.25, 0)
    reach = jnp.where(allowed, weight / (weight @ jnp.abs(q) + 1e-6), 0)

    def sharpen(ahead: Vector, sharpness: Scalar) -> Scalar:
        z = ahead * sharpness - reach
        slope = jnp.sum(jnp.where((z > 0) & (z < 1), ahead, 0))
        newton = sharpness + (places - jnp.sum(jnp.clip(z, 0, 1))) / (slope + 1e-30)
        return jnp.clip(newton, sharpness / 1.5, jnp.minimum(sharpness * 1.5, 1e12))

    def step(i: int, state: tuple[Vector, Vector, Scalar]) -> tuple[Vector, Vector, Scalar]:
        v, lookahead, sharpness = state  # the last is 1/θ
        ahead = jnp.where(allowed, jnp.maximum(lookahead + reach * (gain - lookahead @ q), 0), 0)
        sharpness = sharpen(jnp.where(undecided, ahead, 0), sharpness)
        new = ahead / (1 + reach)
        new = jnp.where(undecided, jnp.maximum(jnp.minimum(new, ahead - reach / sharpness), 0), new)
        momentum = jnp.minimum(i / (i + 3), 0.8).astype(v.dtype)
        return new, new + momentum * (new - v), sharpness

    v = jnp.where(allowed, v, 0)
    sharpness = jnp.maximum(places, 0.5) / (jnp.sum(jnp.where(undecided, v, 0)) + 1e-3)
    return lax.fori_loop(0, _STEPS, step, (v, v, sharpness))[0]
