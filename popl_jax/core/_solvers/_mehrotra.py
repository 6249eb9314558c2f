"""The rules of Mehrotra's predictor and corrector, for one period and for a plan.

A step's `shrinkage` is 1 over the longest share of it that stays inside.
"""

import jax.numpy as jnp

from .._problem import Scalar, Vector
from ._cone import Point, Turn

CENTRING = 0.3  # step counts change little between 0.1 and 1
_FAR = 0.8  # the share of the way to the boundary that a blocked step may go


def central_risk(tail: Vector, level: Scalar) -> Point:
    """The point with this tail on the central path, where the cone's product is `level`."""
    return Point(level / 2 + jnp.hypot(level / 2, jnp.linalg.norm(tail)), tail)


def reach(primal_shrinkage: Scalar, dual_shrinkage: Scalar) -> Scalar:
    return 1 / jnp.maximum(jnp.maximum(primal_shrinkage, dual_shrinkage), 1)


def next_level(average: Scalar, reached: Scalar) -> Scalar:
    """The product to aim at, after a predictor that could go that far."""
    return average * (1 - reached) ** 2 * (1 - (1 - CENTRING) * reached)


def corrected(square: Point, guess: Turn, level: Scalar, trust: Scalar) -> Point:
    """The change that takes the cone's product from `square` to `level`."""
    bias = guess.scaled_risk.times(guess.scaled_witness)
    return Point(level - square.head - trust * bias.head, -square.tail - trust * bias.tail)


def step_lengths(primal: Scalar, dual: Scalar, near: float) -> tuple[Scalar, Scalar]:
    """The primal and dual step lengths.

    A free step goes the share `near` of the way to the boundary. A blocked one stays further off,
    or the iterates jam against the cone.
    """
    approach = _FAR + (near - _FAR) * reach(primal, dual)
    return approach / jnp.maximum(primal, approach), approach / jnp.maximum(dual, approach)
