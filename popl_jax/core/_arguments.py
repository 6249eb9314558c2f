"""The arguments of `core.solve`. Their numbers may be traced, so only their form is checked."""

from functools import singledispatch
from typing import Any

import jax.numpy as jnp
from jax.typing import DTypeLike

from popl_jax._util import InputError, naming, picking

from ._problem import Rules, Scalar, Vector


def one_number(dtype: DTypeLike, name: str, value: Any) -> Scalar:
    """As a scalar array of this type."""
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


@singledispatch
def traced_rules(constraints: object, mean: Vector) -> tuple[Rules, bool]:
    """The arrays that a `constraints` argument stands for, and whether they have linear rules.

    `Constraints` registers its own way.
    """
    raise InputError("constraints must be a popl_jax.Constraints.")


def rules_with_fee(constraints: object, short_fee: Any, mean: Vector) -> tuple[Rules | None, bool]:
    """The rules, and whether only the general solver can give their derivatives."""
    if constraints is None:
        if short_fee is not None:
            raise InputError("short_fee is for short positions. Allow some with constraints=.")
        return None, False
    rules, has_coefficients = traced_rules(constraints, mean)
    if short_fee is not None:
        rules = rules._replace(short_fee=for_each_asset("short_fee", short_fee, 0, mean))
    return rules, has_coefficients or rules.has_kinks or rules.benchmark is not None
