"""Algebra of the second-order cone {(head, tail): head ≥ ‖tail‖}, for the interior points.

The Nesterov-Todd scaling W of a primal s and a dual λ is the symmetric map with Wλ = W⁻¹s.
It is η times a hyperbolic rotation by a point w of unit determinant.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._problem import Scalar, Vector


class Point(NamedTuple):
    head: Scalar
    tail: Vector

    def dot(self, other: "Point") -> Scalar:
        return self.head * other.head + self.tail @ other.tail

    def minus(self, other: "Point") -> "Point":
        return Point(self.head - other.head, self.tail - other.tail)

    def determinant(self) -> Scalar:
        length = jnp.linalg.norm(self.tail)
        return (self.head - length) * (self.head + length)

    def times(self, other: "Point") -> "Point":
        """The Jordan product, whose unit is (1, 0)."""
        return Point(self.dot(other), self.head * other.tail + other.head * self.tail)

    def over(self, divisor: "Point", determinant: Scalar) -> "Point":
        """The inverse of `times`; `determinant` is the divisor's."""
        head = (divisor.head * self.head - divisor.tail @ self.tail) / determinant
        return Point(head, (self.tail - head * divisor.tail) / divisor.head)

    def rotated(self, by: "Point", sign: int, factor: Scalar) -> "Point":
        along = by.tail @ self.tail
        tail = self.tail + (sign * self.head + along / (1 + by.head)) * by.tail
        return Point(factor * (by.head * self.head + sign * along), factor * tail)


class Turn(NamedTuple):
    """The cone's part of a Newton step, as it is and as scaled. The witness's head stays at 1."""

    risk: Point
    witness: Vector
    scaled_risk: Point
    scaled_witness: Point


class Scaling(NamedTuple):
    eta: Scalar
    axis: Point
    scaled: Point  # Wλ
    determinant: Scalar  # of `scaled`

    @classmethod
    def of(cls, primal: Point, dual: Point) -> "Scaling":
        """The Nesterov-Todd scaling of a primal and a dual point."""
        s, z = jnp.sqrt(primal.determinant()), jnp.sqrt(dual.determinant())
        half = jnp.sqrt((1 + primal.dot(dual) / (s * z)) / 2)
        p_head, d_head = primal.head / s, dual.head / z
        p_tail, d_tail = primal.tail / s, dual.tail / z
        axis = Point((p_head + d_head) / (2 * half), (p_tail - d_tail) / (2 * half))
        # Written out, since applying W to λ cancels badly near the boundary.
        tail = ((half + d_head) * p_tail + (half + p_head) * d_tail) / (p_head + d_head + 2 * half)
        size = jnp.sqrt(s * z)
        return cls(jnp.sqrt(s / z), axis, Point(size * half, size * tail), s * z)

    def apply(self, point: Point) -> Point:
        return point.rotated(self.axis, 1, self.eta)

    def invert(self, point: Point) -> Point:
        return point.rotated(self.axis, -1, 1 / self.eta)

    @property
    def bend(self) -> Scalar:
        return 2 / (1 + 2 * self.axis.tail @ self.axis.tail)

    def response(self, tail: Vector) -> Vector:
        """How far the witness moves for a move of the risk's tail: (I − bend·wwᵀ)/η²."""
        return (tail - self.bend * (self.axis.tail @ tail) * self.axis.tail) / self.eta**2

    def wanted(self, product: Point) -> tuple[Point, Point]:
        """The sum of the scaled moves that gives this change in the Jordan product, and W of that
        sum.
        """
        scaled_sum = product.over(self.scaled, self.determinant)
        return scaled_sum, self.apply(scaled_sum)

    def turn(self, scaled_sum: Point, aim: Point, d_tail: Vector) -> Turn:
        """The rest of the step, from what was `wanted` and the move of the risk's tail."""
        axis, missed = self.axis, aim.tail - d_tail
        risk = Point(aim.head - self.bend * axis.head * (axis.tail @ missed), d_tail)
        scaled_risk = self.invert(risk)
        return Turn(risk, self.response(missed), scaled_risk, scaled_sum.minus(scaled_risk))

    def shrinkage(self, scaled_move: Point) -> Scalar:
        """1/t for the largest t that keeps `scaled` + t·move in the cone; ≤ 0 if all do."""
        size = jnp.sqrt(self.determinant)
        unit = Point(self.scaled.head / size, self.scaled.tail / size)
        relative = scaled_move.rotated(unit, -1, 1 / size)
        return jnp.linalg.norm(relative.tail) - relative.head
