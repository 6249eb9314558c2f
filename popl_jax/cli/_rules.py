"""`Constraints` from the command's options."""

from typing import Any

from .. import _reading
from .._base import InputError
from ..constraints import Constraints
from ._numbers import by_asset

OPTIONS = ("max_share", "min_share", "groups", "max_assets", "min_position", "time_limit")


def take_constraints(options: dict[str, Any], names: list[str]) -> Constraints | None:
    given = {name: x for name in OPTIONS if (x := options.pop(name, None)) is not None}
    if "time_limit" in given and not {"max_assets", "min_position"} & set(given):
        raise InputError("--time-limit is for --max-assets and --min-position. Drop it.")
    if "groups" in given:
        given["groups"] = _reading.read_groups(given["groups"], names)
    return Constraints(**{name: by_asset(x, names) for name, x in given.items()}) if given else None
