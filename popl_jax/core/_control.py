"""Control flow that stays cheap under `vmap`, on a CPU and on an accelerator."""

from collections.abc import Callable
from functools import partial, wraps
from math import isqrt
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])
Flags = Bool[Array, "*lanes"]


def standard_promotion(function: Function) -> Function:
    """Use standard type promotion in every entry to `core`, and every rule that JAX may call later.

    The solvers multiply numbers by booleans, which a caller's strict promotion would refuse.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)


def select(flag: Flags, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


@jax.custom_jvp
def with_no_slope(value: Array, inputs: Array) -> Array:
    """The value, with a derivative of NaN in the `inputs`, where a silent 0 would be wrong."""
    return value


with_no_slope.defjvps(None, lambda change, value, *_: jnp.nan * change + 0 * value)


def _by_platform(operand: Any, cpu: Callable[[Any], Tree], other: Callable[[Any], Tree]) -> Tree:
    return lax.platform_dependent(operand, cpu=cpu, default=other)


def repeat_while(
    going: Callable[[Tree], Flags], step: Callable[[Tree], Tree], start: Tree, block: int
) -> Tree:
    """`lax.while_loop`, which off the CPU takes `block` turns between looks at its condition.

    An accelerator waits for the host at each look. Turns past the end change nothing.
    """
    step = jax.jit(step)  # traced once for all three loops

    def turns(state: Tree) -> Tree:
        return lax.fori_loop(0, block, lambda _, now: select(going(now), step(now), now), state)

    return _by_platform(
        start,
        cpu=lambda state: lax.while_loop(going, step, state),
        other=lambda state: lax.while_loop(going, turns, turns(state)),
    )


def in_turn_on_cpu(function: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """Under vmap, run the lanes one after another on a CPU, and all at once elsewhere.

    It is for lanes that each own a matrix, which then stays in the cache. It also keeps clear of
    batched LAPACK calls, two of which at once can deadlock the thread pool of jaxlib 0.10. Lanes
    that share the first `shared` arguments own no matrix, and run at once.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @standard_promotion
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda has_lanes: 0 if has_lanes else None, batched))
        together = jax.vmap(function, axes)
        if shared and not any(jax.tree.leaves(batched[:shared])):
            result = in_turn_on_cpu(together, shared)(*arguments)
        else:

            def lane(i: Array) -> Any:
                own = jax.tree.map(lambda x, has: x[i] if has else x, list(arguments), batched)
                return function(*own)

            result = _by_platform(
                (), lambda _: lax.map(lane, jnp.arange(size)), lambda _: together(*arguments)
            )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@custom_vmap
def _anywhere(flags: Flags) -> Flags:
    return jnp.any(flags)


_anywhere.def_vmap(lambda size, batched, flags: (_anywhere(flags), False))


@custom_vmap
def largest_over_lanes(values: Array) -> Array:
    """Under vmap, the largest of all the lanes' values, which they then share."""
    return values


largest_over_lanes.def_vmap(lambda size, batched, x: (largest_over_lanes(x.max(axis=0)), False))


def in_sorted_blocks(function: Callable[..., Any], block: int) -> Callable[..., Any]:
    """Under vmap on a CPU, run `block` lanes at a time, in the order of the first argument.

    A block stays in the cache, and waits only for its own slowest lane.
    """
    wrapped = custom_vmap(function := jax.jit(function))

    @wrapped.def_vmap
    @standard_promotion
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        together = jax.vmap(function, tuple(jax.tree.map(lambda has: 0 if has else None, batched)))

        def some(lanes: Array) -> Any:
            return together(
                *jax.tree.map(lambda x, has: x[lanes] if has else x, [*arguments], batched)
            )

        def in_blocks(_: None) -> Any:
            order, count = jnp.argsort(jnp.broadcast_to(arguments[0], size)), -(-size // block)
            blocks = jnp.pad(order, (0, -size % count), "edge").reshape(count, -1)
            back = jnp.argsort(order)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[back], lax.map(some, blocks))

        if size < 2 * block:
            result = together(*arguments)
        else:
            result = _by_platform((), in_blocks, lambda _: together(*arguments))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _retry_lanes(retry: Callable[[Tree, Any], Tree], needed: Flags, old: Tree, given: Any) -> Tree:
    """Retry the needed lanes, √lanes at a time. A leading axis of `given` may have length 1."""
    depth, block = needed.ndim, isqrt(needed.size)
    own = jax.tree.map(lambda x: x.shape[:depth] != (1,) * depth or needed.size == 1, given)
    axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, own)

    def turn(carry: tuple[Flags, Tree]) -> tuple[Flags, Tree]:
        left, results = carry
        # A short last block repeats the first lane that is left.
        (flat,) = jnp.nonzero(left.ravel(), size=block, fill_value=jnp.argmax(left))
        at = jnp.unravel_index(flat, left.shape)

        def pick(x: Array, has_lanes: bool) -> Array:
            return x.at[at].get(mode="clip") if has_lanes else x[(0,) * depth]

        before = jax.tree.map(lambda x: x[at], results)
        after = jax.vmap(retry, (0, axes))(before, jax.tree.map(pick, given, own))
        return left.at[at].set(False), jax.tree.map(lambda x, y: x.at[at].set(y), results, after)

    return lax.while_loop(lambda carry: jnp.any(carry[0]), turn, (needed, old))[1]


def only_where(needed: Flags, retry: Callable[[Tree, Any], Tree], old: Tree, given: Any) -> Tree:
    """`retry(old, given)` if `needed`, else `old`; and under any vmaps, only in those lanes.

    `lax.cond` would run it in every lane. Outside `jit` it is not even compiled until needed.
    """
    known = _anywhere(needed) if isinstance(needed, jax.core.Tracer) else needed
    if not isinstance(known, jax.core.Tracer) and not known:
        return old
    return _only_where(retry, needed, old, given)


@partial(jax.jit, static_argnums=0)
def _only_where(retry: Callable[[Tree, Any], Tree], needed: Flags, old: Tree, given: Any) -> Tree:
    @custom_vmap
    def run(needed: Flags, old: Tree, given: Any) -> Tree:
        work = partial(_retry_lanes, retry, needed) if needed.ndim else retry
        # Without the `cond`, XLA would move what all lanes share ahead of the loop, and run it.
        return lax.cond(jnp.any(needed), work, lambda old, _: old, old, given)

    @run.def_vmap
    @standard_promotion
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        *results, given = jax.tree.map(lambda x, has: x if has else x[None], [*arguments], batched)
        needed, old = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), results)
        return run(needed, old, given), jax.tree.map(lambda _: True, old)

    return run(needed, old, given)
