"""`Constraints` as a JAX pytree. Its numbers and masks are leaves; what names or counts is not."""

import pickle
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_FIXED = ("sectors", "max_assets", "min_position", "time_limit")


@jax.tree_util.register_static
class _Fixed:
    """A part that `jit` compiles for, and so compares by its contents."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, pickle.dumps(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _is_labelled(value: Any) -> bool:
    return isinstance(value, str) or type(value).__module__.startswith(("pandas", "polars"))


def _numbers(value: Any) -> Any:
    if isinstance(value, Mapping):  # in its own order, since JAX would sort the keys
        return _Entries(tuple(value), tuple(map(_numbers, value.values())))
    return _Fixed(value) if _is_labelled(value) else value


def _members(assets: Any) -> Any:
    """A group's members for the pytree. Positions and names are static, and masks may be traced."""
    is_places = isinstance(assets, np.ndarray) and assets.dtype != bool
    is_list = isinstance(assets, list | tuple | set | range | Mapping) and not any(
        isinstance(x, jax.Array) for x in assets
    )
    return _Fixed(assets) if is_places or is_list or _is_labelled(assets) else assets


@jax.tree_util.register_pytree_node_class
class _Entries:
    def __init__(self, keys: tuple, values: tuple) -> None:
        self.keys, self.values = keys, values

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return self.values, self.keys

    @classmethod
    def tree_unflatten(cls, keys: tuple, values: tuple) -> "_Entries":
        return cls(keys, values)


def _restored(part: Any) -> Any:
    if isinstance(part, _Entries):
        return dict(zip(part.keys, map(_restored, part.values), strict=True))
    if isinstance(part, tuple):
        return tuple(map(_restored, part))
    return part.value if isinstance(part, _Fixed) else part


def _part(name: str, value: Any) -> Any:
    if name in _FIXED:
        return _Fixed(value)
    if name in ("groups", "linear") and isinstance(value, Mapping):
        first = _members if name == "groups" else _numbers
        rules = tuple((first(x), *map(_numbers, ends)) for x, *ends in value.values())
        return _Entries(tuple(value), rules)
    return _numbers(value)


def register(kind: type) -> None:
    names = tuple(kind.__dataclass_fields__)  # type: ignore[attr-defined]

    def flatten(rules: Any) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(x), _part(x, getattr(rules, x))) for x in names], None

    def unflatten(_: None, parts: Any) -> Any:
        # JAX fills trees with placeholders, which the constructor would refuse.
        rules: Any = object.__new__(kind)
        rules.__dict__.update(zip(names, map(_restored, parts), strict=True))
        return rules

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
