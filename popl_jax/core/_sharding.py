"""Solving inside `shard_map`, and under `vmap` over lanes that are sharded on explicit axes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array


def _explicit_mesh(arguments: Any) -> Any:
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def in_their_mesh(arguments: Any) -> AbstractContextManager[Any]:
    """A context in which constants can be batched beside arguments that are sharded."""
    mesh = _explicit_mesh(arguments)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def _over_lanes(mesh: Any, flat: Callable[..., Any], specs: list[tuple], lanes: tuple) -> Any:
    """`specs` and `lanes` name the mesh's axis for each vmap so far, by argument and in all."""

    @custom_vmap
    def run(*leaves: Array) -> Any:
        given, out = tuple(PartitionSpec(*spec) for spec in specs), PartitionSpec(*lanes)
        with jax.sharding.use_abstract_mesh(mesh):
            leaves = jax.sharding.reshard(leaves, tuple(NamedSharding(mesh, x) for x in given))
            if not any(lanes):
                return flat(*leaves)
            local = jax.shard_map(flat, mesh=mesh, in_specs=given, out_specs=out, check_vma=False)
            return local(*leaves)

    @run.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
        leading = (jax.typeof(x).sharding.spec[0] for x in compress(leaves, batched))
        axis = next(filter(None, leading), None)
        wider = [(axis, *spec) if has else spec for spec, has in zip(specs, batched, strict=True)]
        mapped = jax.vmap(flat, tuple(0 if has else None for has in batched))
        result = _over_lanes(mesh, mapped, wider, (axis, *lanes))(*leaves)
        return result, jax.tree.map(lambda _: True, result)

    return run


def _is_inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(inputs: Any, values: Any) -> Any:
    """Inside `shard_map`, the `values` typed as differing between devices wherever `inputs` do."""
    if not _is_inside_shard_map():
        return values
    differs = jnp.stack([jnp.any(x != x) for x in jax.tree.leaves(inputs)]).any()
    return jax.tree.map(lambda x: jnp.where(differs, x, x), values)


def on_own_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`; where vmap's lanes are sharded, each device runs its own alone.

    On a mesh with explicit axes, JAX cannot type a loop over lanes that lie on several devices.
    Inside `shard_map`, it cannot type a loop that starts from constants, so that check is put
    aside. The function must not be differentiated.
    """
    if _is_inside_shard_map():
        whole = PartitionSpec()

        def unchecked(*given: Any) -> Any:  # any operation here drops an argument's old type
            return function(*varying_like(given, given))

        local = jax.shard_map(unchecked, in_specs=whole, out_specs=whole, check_vma=False)
        return varying_like(arguments, jax.jit(local)(*arguments))
    if (mesh := _explicit_mesh(arguments)) is None:
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)

    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    return jax.jit(_over_lanes(mesh, flat, [()] * len(leaves), ()))(*leaves)
