"""The arguments of `core.solve`. Their numbers may be traced, so only their form is checked."""

from typing import Any

import jax
import jax.numpy as jnp

from .._base import InputError, naming, picking
from .._base.groups import groups_of
from ._problem import Rules, Scalar, Vector


def one_number(dtype: Any, name: str, value: Any) -> Scalar:
    if isinstance(value, str):
        raise InputError(
            f"{name}={value!r} is text, and core knows no period. Give a number, as from "
            "market.per_period."
        )
    if (array := jnp.asarray(value, dtype)).ndim:
        raise InputError(
            f"{name} has shape {array.shape}, but core solves one point. "
            "Use jax.vmap, or popl_jax.solve."
        )
    return array


def for_each_asset(what: str, given: Any, default: float, mean: Vector) -> Vector:
    """One number, one for each asset, or a mapping from positions, as one for each."""
    if picking.is_labelled(given := naming.as_pandas(given), what):
        known = picking.entries(what, given, range(mean.size))
        given = [known.get(i, default) for i in range(mean.size)]
    array = jnp.asarray(default if given is None else given, mean.dtype)
    if array.shape not in ((), mean.shape):
        raise InputError(f"{what} has shape {array.shape}; give one number or {mean.size}.")
    return jnp.broadcast_to(array, mean.shape)


def _pick(what: str, assets: Any, places: range) -> Any:
    """Their places; or a traced mask as it is."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(assets)):
        return picking.picked(what, assets, places)
    if (mask := jnp.asarray(assets)).dtype != bool or mask.shape != (len(places),):
        raise InputError(f"{what} is traced, so it must be a mask of {len(places)} booleans.")
    return mask


def traced_rules(constraints: Any, mean: Vector) -> Rules:
    if not hasattr(constraints, "groups"):
        raise InputError("constraints must be a popl_jax.Constraints.")
    if constraints.max_assets is not None or constraints.min_position is not None:
        raise InputError("max_assets and min_position need a search. Use popl_jax.solve for them.")
    places = range(mean.size)
    groups = groups_of(constraints, places, _pick)

    def row(members: Any) -> Any:
        if not isinstance(members, list):
            return members
        return jnp.asarray(list(map(set(members).__contains__, places)))

    return Rules(
        for_each_asset("min_share", constraints.min_share, 0, mean),
        for_each_asset("max_share", constraints.max_share, 1, mean),
        jnp.array([row([*places]), *(row(group.members) for group in groups)], mean.dtype),
        jnp.array([1, *(group.least for group in groups)], mean.dtype),
        jnp.array([1, *(group.most for group in groups)], mean.dtype),
    )
