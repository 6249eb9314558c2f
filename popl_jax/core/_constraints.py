"""`Constraints` for `core.solve`. Their numbers may be traced, so only their form is checked."""

from typing import Any

import jax.numpy as jnp

from .._base import InputError
from ._problem import Rules, Vector


def traced_rules(constraints: Any, mean: Vector) -> Rules:
    if not hasattr(constraints, "groups"):
        raise InputError("constraints must be a popl_jax.Constraints.")
    if constraints.max_assets is not None or constraints.min_position is not None:
        raise InputError("max_assets and min_position need a search. Use popl_jax.solve for them.")
    n, by_position = mean.size, "core.solve has no names: give assets by position, from 0 to n - 1."

    def place(asset: Any) -> int:
        if isinstance(asset, str) or not 0 <= asset < n:
            raise InputError(f"constraints name the asset {asset!r}. {by_position}")
        return int(asset)

    def shares(given: Any, default: float) -> Vector:
        if hasattr(given, "items"):
            given = {place(asset): share for asset, share in given.items()}
            given = [given.get(i, default) for i in range(n)]
        array = jnp.asarray(default if given is None else given, mean.dtype)
        if array.shape not in ((), (n,)):
            raise InputError(f"A bound on the shares has shape {array.shape}; give one or {n}.")
        return jnp.broadcast_to(array, (n,))

    groups = [(range(n), 1, 1), *(constraints.groups or {}).values()]
    members = [set(map(place, assets)) for assets, _, _ in groups]
    return Rules(
        shares(constraints.min_share, 0),
        shares(constraints.max_share, 1),
        jnp.array([[i in group for i in range(n)] for group in members], mean.dtype),
        jnp.array([0 if least is None else least for _, least, _ in groups], mean.dtype),
        jnp.array([1 if most is None else most for _, _, most in groups], mean.dtype),
    )
