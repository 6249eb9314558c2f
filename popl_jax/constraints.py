"""Rules on the mix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ._base import InputError, checks

__all__ = ["Constraints"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """What a portfolio may hold, as shares of the money invested. Assets go by name or position.

    Args:
        max_share, min_share: one number, one for each asset, or a mapping from assets.
        groups: a mapping from names to (assets, least share, most share). Groups may overlap.
        max_assets: the most assets that may be held.
        min_position: the least share of an asset that is held at all.
        time_limit: seconds that the search for those two may take, for each α and market.
    """

    max_share: Any = None
    min_share: Any = None
    groups: Mapping[str, tuple[Sequence[Any], Any, Any]] | None = None
    max_assets: int | None = None
    min_position: float | None = None
    time_limit: float = 60.0

    def __post_init__(self) -> None:
        if self.max_assets is not None:
            checks.whole("max_assets", self.max_assets)
        if self.min_position is not None:
            checks.scalar("min_position", checks.within_unit("min_position", self.min_position))
        checks.positive("time_limit", self.time_limit)
        groups = {} if self.groups is None else self.groups
        if not isinstance(groups, Mapping) or not all(map(_is_group, groups.values())):
            raise InputError(
                "groups must map names to (assets, least, most), as in "
                "{'banks': (['JPM', 'BAC'], 0.0, 0.25)}."
            )

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Constraints({', '.join(given)})"


def _is_group(group: Any) -> bool:
    if not isinstance(group, tuple | list) or len(group) != 3:
        return False
    return hasattr(group[0], "__len__") and not isinstance(group[0], str)
