"""`Constraints` from the command's options."""

from typing import Any

from popl_jax import _io
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._util import InputError

from ._numbers import by_asset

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


def take_constraints(options: dict[str, Any], names: list[str]) -> Constraints | None:
    """Remove the constraints' options from `options`, and return what they state."""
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
    return Constraints(**given) if given else None
