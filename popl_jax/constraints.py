"""Rules on the mix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ._base import InputError, checks
from ._base.groups import check_count

__all__ = ["Constraints"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """What a portfolio may hold, as shares of the money invested. Assets go by name or position.

    Args:
        max_share, min_share: one number, one for each asset, or a mapping from assets.
        groups: names mapped to (assets or a mask, least share, most share). They may overlap.
        sectors: the sector of each asset: a list, or a mapping that may have other assets too.
        max_sector, min_sector: one number for every sector, or a mapping from sectors.
        max_assets: the most assets that may be held.
        min_position: the least share of an asset that is held at all.
        time_limit: seconds that the search for those two may take, for each α and market.

    Examples:
        >>> rules = pj.Constraints(max_share=0.4, groups={"wild": (["asset2", "asset4"], 0, 0.3)})
        >>> pj.solve(pj.load("port0"), 0.45, constraints=rules).weights.round(2)
        array([0.3 , 0.12, 0.4 , 0.18])
    """

    max_share: Any = None
    min_share: Any = None
    groups: Mapping[str, tuple[Sequence[Any], Any, Any]] | None = None
    sectors: Any = None
    max_sector: Any = None
    min_sector: Any = None
    max_assets: int | None = None
    min_position: float | None = None
    time_limit: float = 60.0

    def __post_init__(self) -> None:
        if self.max_assets is not None:
            checks.whole("max_assets", self.max_assets)
        if self.min_position is not None:
            checks.fraction("min_position", self.min_position)
        checks.positive("time_limit", self.time_limit)
        groups = {} if self.groups is None else self.groups
        if not isinstance(groups, Mapping) or not all(map(_is_group, groups.values())):
            raise InputError(
                "groups must map names to (assets, least, most), as in "
                "{'banks': (['JPM', 'BAC'], 0.0, 0.25)}. A map from assets to sectors goes in "
                "sectors=, with max_sector=."
            )
        check_count(len(groups))
        if (self.sectors is None) != (self.max_sector is None and self.min_sector is None):
            raise InputError(
                "sectors (--sectors) goes with max_sector or min_sector (--max-sector, "
                "--min-sector). Give both the map and a bound."
            )
        for name in ("max_sector", "min_sector"):
            if _is_collection(bound := getattr(self, name)) and not hasattr(bound, "items"):
                raise InputError(f"{name} must be one number, or numbers by the sector's name.")
        if self.sectors is not None and not _is_collection(self.sectors):
            raise InputError("sectors must map assets to sectors, as in {'JPM': 'banks'}.")

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Constraints({', '.join(given)})"


def _is_group(group: Any) -> bool:
    if not isinstance(group, tuple | list) or len(group) != 3:
        return False
    return _is_collection(group[0])


def _is_collection(given: Any) -> bool:
    return bool(
        hasattr(given, "__len__") and getattr(given, "ndim", 1) and not isinstance(given, str)
    )
