"""`Constraints` from the command's options."""

from itertools import product
from typing import Any

from popl_jax import _io
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._util import InputError

from ._numbers import by_asset, number, whole

_BY_ASSET, _BY_SECTOR = ("max_share", "min_share"), ("max_sector", "min_sector")
_OPTIONS = (
    *_BY_ASSET,
    *_BY_SECTOR,
    "groups",
    "sectors",
    "max_assets",
    "min_position",
    "time_limit",
)


_COUNTS = ("max_assets",)
_VARIABLE = (*_BY_ASSET, *_BY_SECTOR, *_COUNTS, "min_position")


def _values(text: str) -> tuple[str, list[Any]]:
    """One --vary, such as max-share=5%,10%,none."""
    flag, _, listed = text.partition("=")
    try:
        if (name := flag.strip("- ").replace("-", "_")) not in _VARIABLE:
            raise ValueError
        read = whole if name in _COUNTS else number
        return name, [None if x.strip() == "none" else read(x) for x in listed.split(",")]
    except ValueError:
        known = ", ".join(x.replace("_", "-") for x in _VARIABLE)
        raise InputError(
            f"--vary {text} is not like max-share=5%,10%,none. It takes {known}."
        ) from None


def _varied(given: dict[str, Any], typed: tuple[str, ...]) -> dict[str, Constraints]:
    """Every combination of the values, each beside the `given` rules."""
    if len(lists := dict(map(_values, typed))) < len(typed) or lists.keys() & given.keys():
        raise InputError("A rule is given twice. List all its values in one --vary.")
    found = {}
    for values in product(*lists.values()):
        own = {name: x for name, x in zip(lists, values, strict=True) if x is not None}
        rules = given | own
        if not rules.keys() & set(_BY_SECTOR) and lists.keys() & set(_BY_SECTOR):
            rules.pop("sectors", None)
        found[", ".join(f"{name}={x:g}" for name, x in own.items()) or "none"] = Constraints(
            **rules
        )
    return found


def take_constraints(options: dict[str, Any], names: list[str]) -> Any:
    """Remove the constraints' options from `options`, and return the one or several sets that they
    state."""
    given = {name: x for name in _OPTIONS if (x := options.pop(name, None)) is not None}
    if "time_limit" in given and not {"max_assets", "min_position"} & set(given):
        raise InputError("--time-limit is for --max-assets and --min-position. Drop it.")
    if "groups" in given:
        given["groups"] = _io.read_groups(given["groups"], names)
    if "sectors" in given:
        given["sectors"] = _io.read_sectors(given["sectors"], names)
    sectors = [x for x in map(given.get("sectors", {}).get, names) if x]
    for rules, keys in ((_BY_ASSET, names), (_BY_SECTOR, sectors)):
        given |= {name: by_asset(given[name], keys) for name in rules if name in given}
    if typed := options.pop("vary", None):
        return _varied(given, typed)
    return Constraints(**given) if given else None
