"""Which assets an argument means: by name, by position, or by a mask. All arguments come here.

Text is always a name. A whole number is a name if an asset is so called, and otherwise a position.
"""

from collections.abc import Iterable, Mapping, Sequence, Set, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np

from . import checks, naming
from .checks import Floats
from .errors import DataWarning, InputError, listed, warn

Names = Sequence[str] | range  # a range where the assets have no names, as in `core.solve`

_NO_NAMES = (
    "core.solve has no names: give positions from 0, or a plain array in the order of the assets."
)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def _on_host(what: str, given: Any) -> Any:
    """A list, a mapping or a series."""
    given = naming.as_pandas(given)
    if len(shape := getattr(given, "shape", ())) > 1:
        if shape[1:] != (1,) or not hasattr(given, "iloc"):
            raise InputError(f"{what} has shape {shape}; give one column, as a list or a series.")
        return given.iloc[:, 0]
    return np.asarray(given).tolist() if shape and not hasattr(given, "items") else given


def _position(key: Any, count: int) -> int | None:
    is_number = isinstance(key, Real) and not isinstance(key, bool)
    return int(key) if is_number and 0 <= key < count and key % 1 == 0 else None


def _warn_if_ambiguous(what: str, keys: list[Any], named: list[Any], placed: list[Any]) -> None:
    """Warn of numbers that are one asset's name and another asset's position."""
    readings = list(zip(keys, named, placed, strict=True))
    if not (both := [key for key, i, j in readings if None not in (i, j) and i != j]):
        return
    hint = "Write names as text, as in '1'; the asset at position i is market.names[i]."
    if positions := [key for key, i, j in readings if i is None and j is not None]:
        raise InputError(
            f"{what} has {listed(positions)}, which can only be a position, beside {listed(both)}, "
            f"which is also the name of another asset. {hint}"
        )
    if all(j is not None for key, _, j in readings if not isinstance(key, str)):
        warn(f"{what}: {listed(both)} was taken as a name, not a position. {hint}", DataWarning)


def places_of(what: str, keys: Iterable[Any], names: Names, wider: bool = False) -> list[Any]:
    """The position of each key. If `wider` is set, a key that the market lacks gives None."""
    keys, has_names = [_plain(key) for key in keys], not isinstance(names, range)
    by_name = {name: i for i, name in enumerate(names)} if has_names else {}
    named = [by_name.get(str(key)) for key in keys]
    placed = [_position(key, len(names)) for key in keys]
    if wider and has_names and (None, None) in zip(named, placed, strict=True):
        placed = [None] * len(keys)  # a wider list is of names, though some may be small numbers
    _warn_if_ambiguous(what, keys, named, placed)
    places = [j if i is None else i for i, j in zip(named, placed, strict=True)]
    if None in places and not (wider and has_names):
        lacking = listed(key for key, i in zip(keys, places, strict=True) if i is None)
        known = f"It has {listed(names)}." if has_names else _NO_NAMES
        raise InputError(f"{what} names {lacking}, which the market lacks. {known}")
    return places


def is_labelled(given: Any, what: str, names: Names = ()) -> bool:
    return isinstance(given, Mapping) or naming.labels_of(given, "index", what, names) is not None


def entries(what: str, given: Any, names: Names, wider: bool = False) -> dict[int, Any]:
    """The values of a mapping or a labelled series, by the places of their assets."""
    keys, found = list(given.keys()), dict[int, Any]()
    for place, (_, value) in zip(places_of(what, keys, names, wider), given.items(), strict=True):
        if place in found:
            raise InputError(f"{what} has {names[place]!r} twice. Keep one.")
        if place is not None:
            found[place] = value
    return found


def for_each(what: str, given: Any, names: Names) -> list[Any]:
    """One value for every asset: in their order, or by labels that may cover other assets too."""
    given = _on_host(what, given)
    values = [value for _, value in given.items()] if hasattr(given, "items") else list(given)
    if not is_labelled(given, what, names):
        if len(values) != len(names):
            raise InputError(
                f"{what} has {len(values):,} entries for {len(names):,} assets. Give one for "
                "each, or label them with the assets' names."
            )
        return values
    found = entries(what, given, names, wider=True)
    if not found and len(values) == len(names) and names == naming.default_names(len(names)):
        return values  # the market has no names of its own to go by
    if lacking := [name for i, name in enumerate(names) if i not in found]:
        raise InputError(
            f"{what} has no entry for {listed(lacking)}. Add each asset of the market."
        )
    return [found[i] for i in range(len(names))]


def is_mask(what: str, given: Any) -> bool:
    return any(isinstance(value, bool) for value in _values(_on_host(what, given)))


def _values(given: Any) -> list[Any]:
    return [_plain(x) for x in (given.values() if isinstance(given, Mapping) else given)]


def has_numbers(given: Any) -> bool:
    """Whether `given` is a list of positions, or a mapping to numbers."""
    if hasattr(given, "items") and any(isinstance(x, Real) for x in _values(given)):
        return True
    return any(isinstance(x, Integral) for x in given)


def marked_by_numbers(what: str, given: Any, names: Names) -> Any:
    """The assets that a mapping to 0 and 1 marks with 1. Anything else is returned as it is."""
    if not hasattr(given, "items") or is_mask(what, given):
        return given
    by_asset = isinstance(given, Mapping) or all(
        isinstance(label, str) and label in names for label in given.index
    )
    if not by_asset or not any(isinstance(x, Real) for x in _values(given)):
        return given
    places_of(what, given.keys(), names)  # a misspelt name is refused even if it has 0
    if weighted := [(key, x) for key, x in given.items() if _plain(x) not in (0, 1)]:
        numbers = listed(weighted, lambda pair: f"{pair[0]!r} the number {pair[1]}", most=3)
        raise InputError(
            f"{what} gives {numbers}, but an asset is either in it or not, and cannot be "
            "weighted. Give a list of the assets, or True and False. For a weighted sum of "
            "holdings, use Constraints(linear=...)."
        )
    return [key for key, x in given.items() if x]


def picked(what: str, given: Any, names: Names) -> list[int]:
    """The places of the assets in a list of names or positions, or of those that a mask marks."""
    if is_mask(what, given := _on_host(what, given)):
        flags = [_plain(flag) for flag in for_each(what, given, names)]
        if unclear := [x for x, flag in zip(names, flags, strict=True) if type(flag) is not bool]:
            raise InputError(f"{what} is neither True nor False for {listed(unclear)}. Fill it in.")
        return np.flatnonzero(flags).tolist()
    keys = [_plain(key) for key in marked_by_numbers(what, given, names)]
    if len(set(keys)) < len(keys) >= len(names) and set(keys) <= {0, 1}:
        raise InputError(
            f"{what} has only 0 and 1, which would be two positions. For a mask, give True and "
            "False, as with .astype(bool)."
        )
    return places_of(what, keys, names)


def selected(assets: Any, exclude: Any, names: list[str]) -> list[int]:
    """The positions of `assets`, by default all, in their order and without those in `exclude`."""

    def places(what: str, given: Any) -> list[int]:
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        given = [given] if is_one else given if isinstance(given, Sized) else list(given)
        if what == "assets" and isinstance(given, Set):  # whose own order changes by run
            return sorted(picked(what, given, names))
        return picked(what, given, names)

    chosen = range(len(names)) if assets is None else places("assets", assets)
    naming.unique_names([names[i] for i in chosen], "assets")
    left_out = set(() if exclude is None else places("exclude", exclude))
    if not (kept := [i for i in chosen if i not in left_out]):
        raise InputError("assets and exclude leave no asset. Keep at least one.")
    return kept


def by_asset(
    what: str, given: Any, names: list[str], default: float, wider: bool = False
) -> Floats:
    """One number for each asset, from a single number, a list, or a mapping from some assets.

    If `wider` is set, a mapping may have other assets too, as long as it has one of these.
    """
    given = naming.as_pandas(given)
    values = np.full(len(names), default, float)
    if is_labelled(given, what, names):
        known = entries(what, given, names, wider) or entries(what, given, names)
        values[list(known)] = checks.numbers(what, list(known.values()))
    elif given is not None:
        if (numbers := checks.numbers(what, given)).shape not in ((), values.shape):
            raise InputError(
                f"{what} has shape {numbers.shape}; give one number, {len(names)} numbers, "
                "or a mapping from asset names."
            )
        values[:] = numbers
    return values


def trading_costs(cost: Any, names: list[str]) -> Floats:
    costs = by_asset("cost", cost, names, np.nan)
    if np.isnan(costs).any():
        lacking = listed(names[i] for i in np.flatnonzero(np.isnan(costs)))
        raise InputError(f"cost has no number for {lacking}. Give one for every asset.")
    return checks.within_unit("cost", costs)
