"""Rules on the mix."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from popl_jax._util import DataWarning, InputError, checks, listed, picking, warn
from popl_jax.core._arguments import for_each_asset, traced_rules
from popl_jax.core._problem import Rules, Vector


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
                "sectors= needs max_sector= or min_sector= beside it. Give the map and a bound."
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


MAX_GROUPS = 10_000


class Group(NamedTuple):
    title: str
    members: Any
    least: Any
    most: Any


def _label(sector: Any) -> str:
    text = str(sector).strip()
    return "" if text in ("None", "nan", "<NA>") else text


def refuse_misspelt(what: str, labels: Iterable[str]) -> None:
    """Tech and TECH would each get the whole cap."""
    spellings: dict[str, str] = {}
    for label in labels:
        letters = re.sub(r"[\s._-]", "", unicodedata.normalize("NFKC", label).casefold())
        if (first := spellings.setdefault(letters, label)) != label:
            raise InputError(f"The {what} {first!r} and {label!r} would be two. Spell them alike.")


def _sector_bounds(name: str, given: Any, known: set[str]) -> Callable[[str], Any]:
    """`min_sector` or `max_sector` as a function of the sector's name."""
    if not hasattr(given, "items"):
        return lambda sector: given
    bounds = {_label(sector): share for sector, share in given.items()}
    if unknown := [sector for sector in bounds if sector not in known]:
        raise InputError(
            f"{name} names {listed(unknown)}, which is no sector. They are {listed(sorted(known))}."
        )
    return bounds.get


def _sectors(constraints: Constraints, names: picking.Names) -> Iterator[Group]:
    """A group for each sector that has a bound."""
    given, members = constraints.sectors, dict[str, list[int]]()
    for place, sector in enumerate(picking.for_each("sectors", given, names)):
        members.setdefault(_label(sector), []).append(place)
    if "" in members:
        lacking = listed(names[i] for i in members[""])
        raise InputError(f"sectors has none for {lacking}. Give each asset one, such as 'Other'.")
    refuse_misspelt("sectors", members)
    elsewhere = given.values() if isinstance(given, Mapping) else np.ravel(given)
    known = {*members, *map(_label, elsewhere)} - {""}
    least = _sector_bounds("min_sector", constraints.min_sector, known)
    most = _sector_bounds("max_sector", constraints.max_sector, known)
    if hasattr(constraints.min_sector, "items"):  # a floor by name holds even with no asset here
        members |= {x: [] for x in sorted(known - set(members)) if least(x) is not None}
    for sector, places in members.items():
        if least(sector) is not None or most(sector) is not None:
            yield Group(f"the sector {sector!r}", places, least(sector), most(sector))


def groups_of(
    constraints: Constraints, names: picking.Names, pick: Any = picking.picked
) -> list[Group]:
    """With 0 and 1 for the bounds that are open."""
    found = []
    for name, (assets, least, most) in (constraints.groups or {}).items():
        members = pick(f"The group {name!r}", assets, names)
        if not len(members):
            warn(f"The group {name!r} has no asset. Check its mask or its names.", DataWarning)
        found.append(Group(f"the group {name!r}", members, least, most))
    if constraints.sectors is not None:
        found += _sectors(constraints, names)
    check_count(len(found))
    return [
        Group(title, members, 0 if least is None else least, 1 if most is None else most)
        for title, members, least, most in found
    ]


def check_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise InputError(
            f"There are {count:,} groups; the limit is {MAX_GROUPS:,}. Merge some, and bound "
            "single assets with max_share= and min_share= instead."
        )


def _picked_or_traced(what: str, assets: Any, places: range) -> Any:
    """The places of these assets; or a traced mask as it is."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(assets)):
        return picking.picked(what, assets, places)
    if (mask := jnp.asarray(assets)).dtype != bool or mask.shape != (len(places),):
        raise InputError(f"{what} is traced, so it must be a mask of {len(places)} booleans.")
    return mask


@traced_rules.register(Constraints)
def _as_core_rules(constraints: Constraints, mean: Vector) -> Rules:
    """For `core`, where assets go by position, and numbers and masks may be traced."""
    if constraints.max_assets is not None or constraints.min_position is not None:
        raise InputError("max_assets and min_position need a search. Use popl_jax.solve for them.")
    places = range(mean.size)
    groups = groups_of(constraints, places, _picked_or_traced)

    def row(members: Any) -> Any:
        if not isinstance(members, list):
            return members
        return jnp.asarray(list(map(set(members).__contains__, places)))

    return Rules(
        for_each_asset("min_share", constraints.min_share, 0, mean),
        for_each_asset("max_share", constraints.max_share, 1, mean),
        jnp.array([row([*places]), *(row(group.members) for group in groups)], mean.dtype),
        jnp.array([1, *(group.least for group in groups)], mean.dtype),
        jnp.array([1, *(group.most for group in groups)], mean.dtype),
    )
