"""The groups and sectors of `Constraints` as one list. Their bounds are passed on unchecked."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import picking
from .errors import DataWarning, InputError, listed, warn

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
    if not hasattr(given, "items"):
        return lambda sector: given
    bounds = {_label(sector): share for sector, share in given.items()}
    if unknown := [sector for sector in bounds if sector not in known]:
        raise InputError(
            f"{name} names {listed(unknown)}, which is no sector. They are {listed(sorted(known))}."
        )
    return bounds.get


def _sectors(constraints: Any, names: picking.Names) -> Iterator[Group]:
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


def groups_of(constraints: Any, names: picking.Names, pick: Any = picking.picked) -> list[Group]:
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
            "single assets with max_share and min_share (--max-share, --min-share)."
        )
