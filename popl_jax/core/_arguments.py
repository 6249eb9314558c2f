"""The arguments of `core`'s functions. Their numbers may be traced, so only their form is
checked."""

from functools import singledispatch
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike

from popl_jax._util import InputError, naming, picking
from popl_jax._util.checks import unshared

from ._problem import Matrix, Rules, Scalar, Vector
from ._sharding import on_own_device


@jax.custom_jvp
def risk_multiple(alpha: Scalar) -> Scalar:
    return -on_own_device(ndtri, alpha)  # its loop cannot be batched over explicit axes


risk_multiple.defjvps(lambda change, k, _: -change * (2 * jnp.pi) ** 0.5 * jnp.exp(k**2 / 2))


def as_floats(*values: ArrayLike) -> list[jax.Array]:
    """The values as arrays in their common precision, which is at least float32."""
    arrays = [jnp.asarray(unshared(x)) for x in values]
    dtype = jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)
    return [x.astype(dtype) for x in arrays]


def market_arrays(mean: ArrayLike, cov: ArrayLike) -> tuple[Vector, Matrix]:
    mean, cov = as_floats(mean, cov)
    if mean.ndim != 1 or mean.size == 0 or cov.shape != 2 * mean.shape:
        raise InputError(
            f"mean has shape {mean.shape} and cov {cov.shape}; they must be (n,) and (n, n). "
            "Use jax.vmap for a stack of markets."
        )
    return mean, cov


def one_number(dtype: DTypeLike, name: str, value: Any) -> Scalar:
    """The value as a scalar array of this type."""
    if isinstance(value, str):
        raise InputError(
            f"{name}={value!r} is text, and core does not know the market's period. Give a number, "
            "as from market.per_period."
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
    array = jnp.asarray(default if given is None else unshared(given), mean.dtype)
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
            raise InputError(
                "short_fee applies only to short positions. Allow some with constraints=."
            )
        return None, False
    rules, has_coefficients = traced_rules(constraints, mean)
    if short_fee is not None:
        rules = rules._replace(short_fee=for_each_asset("short_fee", short_fee, 0, mean))
    return rules, has_coefficients or rules.has_kinks or rules.benchmark is not None
