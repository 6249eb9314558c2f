"""Control flow that stays cheap under `vmap`, on a CPU and on an accelerator."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import compress
from math import isqrt
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")
Flags = Bool[Array, "*lanes"]


def select(flag: Flags, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)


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


def _explicit_mesh(arguments: Any) -> Any:
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def in_their_mesh(arguments: Any) -> AbstractContextManager[Any]:
    """So that constants can be batched beside arguments that are sharded."""
    mesh = _explicit_mesh(arguments)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def on_own_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`; where vmap's lanes are sharded, each device runs its own alone.

    On a mesh with explicit axes, JAX cannot type a loop over lanes that lie on several devices.
    """
    if (mesh := _explicit_mesh(arguments)) is None:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)

    def over(flat: Callable[..., Any], specs: list[tuple], lanes: tuple) -> Callable[..., Any]:
        """`specs` and `lanes` name the mesh's axis for each vmap so far, by argument and in all."""

        @custom_vmap
        def run(*leaves: Array) -> Any:
            wanted = tuple(NamedSharding(mesh, PartitionSpec(*spec)) for spec in specs)
            ends: dict[str, Any] = {
                "in_specs": tuple(x.spec for x in wanted),
                "out_specs": PartitionSpec(*lanes),
            }
            with jax.sharding.use_abstract_mesh(mesh):
                local = jax.shard_map(flat, mesh=mesh, check_vma=False, **ends)
                return local(*jax.sharding.reshard(leaves, wanted))

        @run.def_vmap
        def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
            leading = (jax.typeof(x).sharding.spec[0] for x in compress(leaves, batched))
            axis = next(filter(None, leading), None)
            wider = [
                (axis, *spec) if has else spec for spec, has in zip(specs, batched, strict=True)
            ]
            mapped = jax.vmap(flat, tuple(0 if has else None for has in batched))
            result = over(mapped, wider, (axis, *lanes))(*leaves)
            return result, jax.tree.map(lambda _: True, result)

        return run

    return jax.jit(over(lambda *x: function(*jax.tree.unflatten(tree, x)), [()] * len(leaves), ()))(
        *leaves
    )


@custom_vmap
def _anywhere(flags: Flags) -> Flags:
    return jnp.any(flags)


_anywhere.def_vmap(lambda size, batched, flags: (_anywhere(flags), False))


def _mend_lanes(mend: Callable[[Tree, Any], Tree], needed: Flags, old: Tree, given: Any) -> Tree:
    """Mend the needed lanes, √lanes at a time. A leading axis of `given` may have length 1."""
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
        after = jax.vmap(mend, (0, axes))(before, jax.tree.map(pick, given, own))
        return left.at[at].set(False), jax.tree.map(lambda x, y: x.at[at].set(y), results, after)

    return lax.while_loop(lambda carry: jnp.any(carry[0]), turn, (needed, old))[1]


def only_where(needed: Flags, mend: Callable[[Tree, Any], Tree], old: Tree, given: Any) -> Tree:
    """`mend(old, given)` if `needed`, else `old`; and under any vmaps, only in those lanes.

    `lax.cond` would run it in every lane. Outside `jit` it is not even compiled until needed.
    """
    known = _anywhere(needed) if isinstance(needed, jax.core.Tracer) else needed
    if not isinstance(known, jax.core.Tracer) and not known:
        return old
    return _only_where(mend, needed, old, given)


@partial(jax.jit, static_argnums=0)
def _only_where(mend: Callable[[Tree, Any], Tree], needed: Flags, old: Tree, given: Any) -> Tree:
    @custom_vmap
    def run(needed: Flags, old: Tree, given: Any) -> Tree:
        work = partial(_mend_lanes, mend, needed) if needed.ndim else mend
        # Without the `cond`, XLA would move what all lanes share ahead of the loop, and run it.
        return lax.cond(jnp.any(needed), work, lambda old, _: old, old, given)

    @run.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        *results, given = jax.tree.map(lambda x, has: x if has else x[None], [*arguments], batched)
        needed, old = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape[1:])), results)
        return run(needed, old, given), jax.tree.map(lambda _: True, old)

    return run(needed, old, given)
