"""`Constraints` from the command's options."""

import math
import re
from typing import Any

from .. import _reading
from .._base import InputError
from ..constraints import Constraints
from ._numbers import by_asset

OPTIONS = ("max_share", "min_share", "groups", "max_assets", "min_position", "time_limit")


def _groups(path: str, names: list[str]) -> dict[str, Any]:
    """A group may take one row or several, and needs its bounds in only one of them."""
    members: dict[str, list[str]] = {}
    bounds: dict[str, list[float | None]] = {}
    for group, assets, *shares in _reading.read_records(path, 2, ("group", "assets", "min", "max")):
        parts = [
            part.strip() for part in ([assets] if assets in names else re.split("[;,|]", assets))
        ]
        members.setdefault(group, []).extend(
            x for part in parts for x in ([part] if part in names else part.split())
        )
        known = bounds.setdefault(group, [None, None])
        for i, share in enumerate(shares):
            if not math.isnan(share):
                if known[i] not in (None, share):
                    raise InputError(f"{path}: the group {group!r} has two bounds. Keep one.")
                known[i] = share
    if empty := [group for group, assets in members.items() if not assets]:
        raise InputError(f"{path}: the group {empty[0]!r} has no assets. Name them, or remove it.")
    return {group: (assets, *bounds[group]) for group, assets in members.items()}


def take_constraints(options: dict[str, Any], names: list[str]) -> Constraints | None:
    given = {name: x for name in OPTIONS if (x := options.pop(name, None)) is not None}
    if "time_limit" in given and not {"max_assets", "min_position"} & set(given):
        raise InputError("--time-limit is for --max-assets and --min-position. Drop it.")
    if "groups" in given:
        given["groups"] = _groups(given["groups"], names)
    return Constraints(**{name: by_asset(x, names) for name, x in given.items()}) if given else None
