"""The change in the root of some conditions, as their inputs change.

Most unknowns are weights at a bound, whose condition only says where that is. The others are
`live`, and they are few, so the matrix that is factorised is theirs alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from ._control import in_turn_on_cpu

Unknowns = Float[Array, " size"]
Live = Bool[Array, " size"]
Linear = Callable[[Unknowns], Unknowns]

_FEW = 32


def _least_norm(apply: Linear, target: Unknowns) -> Unknowns:
    """The least-norm solution, for an optimum that is not unique, as with duplicate assets."""
    matrix = jax.vmap(apply, out_axes=1)(jnp.diag(jnp.ones_like(target)))
    return jnp.linalg.pinv(matrix, rtol=32 * jnp.finfo(target.dtype).eps) @ target


def _among(size: int, apply: Linear, live: Live, target: Unknowns, otherwise: Any) -> Unknowns:
    """Solve on a block of `size` unknowns, if it holds the live ones and is far from singular."""
    count, dtype = jnp.sum(live), target.dtype
    places, is_used = jnp.nonzero(live, size=size, fill_value=0)[0], jnp.arange(size) < count
    units = (places[:, None] == jnp.arange(live.size)[None]) & is_used[:, None]
    block = jax.vmap(apply, out_axes=1)(units.astype(dtype))[places]
    factors = lu_factor(
        jnp.where(is_used[:, None] & is_used[None], block, jnp.eye(size, dtype=dtype))
    )
    pivots = jnp.abs(jnp.diagonal(factors[0]))
    is_regular = jnp.min(pivots) > jnp.finfo(dtype).eps ** 0.6 * jnp.max(pivots)

    def solved() -> Unknowns:
        # The first product is needed by the matrix, and the second by its transpose.
        found = jnp.where(live, 0, target)
        rest = jnp.where(is_used, (target - apply(found))[places], 0)
        found = found.at[places].add(lu_solve(factors, rest))
        return found + jnp.where(live, 0, target - apply(found))

    return lax.cond((count <= size) & is_regular, solved, otherwise)


def _solve(conditions: Callable, transposed: bool, point: Any, target: Unknowns) -> Unknowns:
    """Solve the linearised conditions, or their transpose, for `target`."""
    root, others, live = point
    apply = jax.linearize(lambda unknowns: conditions(unknowns, *others), root)[1]
    if transposed:
        transpose = jax.linear_transpose(apply, root)
        apply = lambda x: transpose(x)[0]  # noqa: E731
    solve = partial(_least_norm, apply, target)
    for size in sorted({min(_FEW, root.size), root.size}, reverse=True):
        solve = partial(_among, size, apply, live, target, solve)
    return solve()


def change_of_root(
    conditions: Callable, root: Unknowns, inputs: Any, tangents: Any, facts: Any, live: Live
) -> Unknowns:
    """The change in the root of `conditions(unknowns, inputs, facts)`, by implicit differentiation.

    Each unknown that is not live has a row of the identity in those conditions.
    """
    drift = jax.jvp(lambda inputs: conditions(root, inputs, facts), (inputs,), (tangents,))[1]
    response = jax.linearize(lambda unknowns: conditions(unknowns, inputs, facts), root)[1]
    point = lax.stop_gradient((root, (inputs, facts), live))

    def solver(transposed: bool) -> Callable[[Linear, Unknowns], Unknowns]:
        in_turn = in_turn_on_cpu(partial(_solve, conditions, transposed), shared=1)
        return lambda _, target: in_turn(point, target)

    # As one linear operation, it is skipped whole where only γ is differentiated.
    return lax.custom_linear_solve(response, -drift, solver(False), solver(True))
