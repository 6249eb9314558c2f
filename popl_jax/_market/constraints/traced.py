"""`Constraints` for `core`, where assets go by position, and numbers and masks may be traced."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from popl_jax._util import InputError, picking
from popl_jax.core._arguments import for_each_asset, one_number
from popl_jax.core._problem import Rules, Vector, most_short

from .constraints import Constraints, groups_of


def _picked_or_traced(what: str, assets: Any, places: range) -> Any:
    """The places of these assets; or a traced mask as it is."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(assets)):
        return picking.picked(what, assets, places)
    if (mask := jnp.asarray(assets)).dtype != bool or mask.shape != (len(places),):
        raise InputError(f"{what} is traced, so it must be a mask of {len(places)} booleans.")
    return mask


def rules_of(constraints: Constraints, mean: Vector) -> tuple[Rules, bool]:
    """The constraints as arrays, and whether any row has general coefficients."""
    if constraints.max_assets is not None or constraints.min_position is not None:
        raise InputError(
            "max_assets and min_position need a combinatorial search, which cannot be traced. Use "
            "popl_jax.solve for them."
        )
    if constraints.max_turnover is not None and constraints.previous is None:
        raise InputError("max_turnover needs previous=, the weights that are held now.")
    if hasattr(constraints.linear, "columns"):
        raise InputError("core has no names, so linear must map names to (coefficients, min, max).")
    places, number = range(mean.size), partial(one_number, mean.dtype)
    more: dict[str, Any] = {
        name: number(name, x)
        for name in ("max_short", "max_turnover", "max_tracking_error")
        if (x := getattr(constraints, name)) is not None
    }
    more |= {
        name: for_each_asset(name, x, 0, mean)
        for name in ("previous", "benchmark")
        if (x := getattr(constraints, name)) is not None
    }
    given = (
        -more["max_short"]
        if constraints.min_share is None and "max_short" in more
        else constraints.min_share
    )
    lower = for_each_asset("min_share", given, 0, mean)
    lower = jnp.maximum(lower, -more.get("max_short", jnp.inf))
    short = jax.lax.stop_gradient(most_short(lower, more.get("max_short")))
    # A bound that is not given must never bind, or it would have a derivative.
    reach = 1 + 2 * short
    upper = for_each_asset("max_share", constraints.max_share, jnp.inf, mean)
    rules = [(jnp.ones_like(mean), number("", 1), number("", 1))]
    for title, members, least, most in groups_of(constraints, places, _picked_or_traced):
        mask = [*map(set(members).__contains__, places)] if isinstance(members, list) else members
        ends = (
            number(title, -2 * short if least is None else least),
            number(title, reach if most is None else most),
        )
        rules.append((jnp.asarray(mask, mean.dtype), *ends))
    for name, (coefficients, least, most) in (constraints.linear or {}).items():
        row = for_each_asset(title := f"The rule {name!r}", coefficients, 0, mean)
        size = jax.lax.stop_gradient(jnp.where(jnp.any(row != 0), jnp.max(jnp.abs(row)), 1))
        ends = (
            side * 2 * reach if x is None else number(title, x) / size
            for side, x in ((-1, least), (1, most))
        )  # type: ignore[assignment]
        rules.append((row / size, *ends))  # type: ignore[arg-type]
    rows, least, most = map(jnp.stack, zip(*rules, strict=True))
    least, most = jnp.maximum(least, -4 * reach), jnp.minimum(most, 4 * reach)
    upper = jnp.where(jnp.isinf(upper), reach, upper)
    return Rules(lower, upper, rows, least, most, **more), bool(constraints.linear)
