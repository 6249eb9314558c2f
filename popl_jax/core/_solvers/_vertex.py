"""The best mean under the rules, by the dual simplex method. The frontier starts there.

The variables are the n shares and the m sums of the rows. Each has both bounds, so any basis is
dual feasible and no first phase is needed. A violated bound that nothing can repair proves that the
rules conflict.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import repeat_while
from .._problem import Flag, Index, Rules, Vector

Variables = Float[Array, " n+m"]
_LEAST_PIVOT = {64: 1e-9, 32: 1e-4}  # by precision; a row's largest entry is 1


class Vertex(NamedTuple):
    basis: Int[Array, " m"]
    tableau: Float[Array, "m n+m"]  # a basic variable falls by this for each unit of another
    costs: Variables  # reduced
    at_upper: Bool[Array, " n+m"]
    possible: Flag
    steps: Index

    @property
    def is_basic(self) -> Bool[Array, " n+m"]:
        return jnp.any(self.basis[:, None] == jnp.arange(self.costs.size)[None], axis=0)

    def basic_values(self, low: Variables, high: Variables) -> Float[Array, " m"]:
        return -self.tableau @ jnp.where(self.is_basic, 0, jnp.where(self.at_upper, high, low))


def bounds(rules: Rules) -> tuple[Variables, Variables]:
    return jnp.concatenate([rules.lower, rules.least]), jnp.concatenate([rules.upper, rules.most])


def cheapest_vertex(costs: Vector, rules: Rules) -> Vertex:
    """The vertex with the lowest cost, by the dual simplex method. Costs must not be negative."""
    (m, n), (low, high) = rules.rows.shape, bounds(rules)

    def violations(vertex: Vertex) -> tuple[Array, Array]:
        values = vertex.basic_values(low, high)
        under, over = low[vertex.basis] - values, values - high[vertex.basis]
        return jnp.maximum(under, over), over > under

    def unfinished(vertex: Vertex) -> Flag:
        violated = jnp.max(violations(vertex)[0]) > rules.rounding / 8
        return violated & vertex.possible & (vertex.steps < 4 * (n + m))

    def pivot(vertex: Vertex) -> Vertex:
        sizes, is_over = violations(vertex)
        i = jnp.argmax(sizes)
        row = vertex.tableau[i]
        helps = (
            jnp.where(is_over[i] == vertex.at_upper, -row, row)
            > _LEAST_PIVOT[jnp.finfo(row.dtype).bits]
        )
        helps &= ~vertex.is_basic & (high > low)
        j = jnp.argmin(jnp.where(helps, jnp.abs(vertex.costs / row), jnp.inf))
        row = row / jnp.where(helps[j], row[j], 1)
        return Vertex(
            vertex.basis.at[i].set(j.astype(vertex.basis.dtype)),
            (vertex.tableau - jnp.outer(vertex.tableau[:, j], row)).at[i].set(row),
            vertex.costs - vertex.costs[j] * row,
            vertex.at_upper.at[vertex.basis[i]].set(is_over[i]),
            helps[j],
            vertex.steps + 1,
        )

    start = Vertex(
        n + jnp.arange(m),
        jnp.concatenate([-rules.rows, jnp.eye(m, dtype=costs.dtype)], axis=1),
        jnp.pad(costs, (0, m)),
        jnp.zeros(n + m, bool),
        jnp.all(low <= high),
        jnp.array(0),
    )
    return repeat_while(unfinished, pivot, start, block=8)
