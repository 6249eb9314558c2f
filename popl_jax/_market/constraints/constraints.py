"""Rules on the mix."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import DataWarning, InputError, checks, listed, picking, warn
from popl_jax.core._arguments import traced_rules
from popl_jax.core._problem import Rules, Vector

from . import pytree


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """What a portfolio may hold, as shares of the money invested. Assets are names or positions.

    It is a JAX pytree, so it can be passed through `jit` and mapped over by `vmap`.

    Args:
        max_share, min_share: one number, one for each asset, or a mapping from assets. A negative
            `min_share` allows short positions.
        groups: names mapped to (assets or a mask, lowest share, highest share). They may overlap.
        sectors: the sector of each asset: a list, or a mapping that may have other assets too.
        max_sector, min_sector: one number for every sector, or a mapping from sectors.
        max_assets: the most assets that may be held.
        min_position: the smallest share of an asset that is held at all.
        time_limit: seconds that the search for those two may take, for each α and market.
        max_short: the most that the short positions may add up to: 0.3 for a 130/30 portfolio. With
            no `min_share`, any asset may be sold short.
        linear: names mapped to (coefficients, lower bound, upper bound), such as a range for beta.
            Coefficients are one for each asset, a mapping from some, or a table with a column for
            each constraint. It may also be one table of assets by constraints, with two more rows
            called "min" and "max".
        benchmark, max_tracking_error: the benchmark's weights, and the largest tracking error
            against them: for the market's period, or as "3%/y".
        previous, max_turnover: the weights that are held now, and the largest turnover, which is
            half the sum of the absolute changes from them. A backtest takes each period's
            `previous` from its own drifted holdings.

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
    max_short: Any = None
    linear: Any = None
    benchmark: Any = None
    max_tracking_error: Any = None
    previous: Any = None
    max_turnover: Any = None

    def __post_init__(self) -> None:
        if self.max_assets is not None:
            checks.whole("max_assets", self.max_assets)
        if self.min_position is not None:
            checks.fraction("min_position", self.min_position)
        checks.positive("time_limit", self.time_limit)
        groups = {} if self.groups is None else self.groups
        if not _are_rules(groups):
            raise InputError(
                "groups must map names to (assets, min, max), as in {'banks': (['JPM', 'BAC'], "
                "0.0, 0.25)}. A map from assets to sectors goes in sectors=, with max_sector=."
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
        if (self.benchmark is None) != (self.max_tracking_error is None):
            raise InputError(
                "benchmark= and max_tracking_error= go together. Give both, or neither."
            )
        if self.previous is not None and self.max_turnover is None:
            raise InputError(
                "previous= applies only to max_turnover=. Give that too, or leave it out."
            )
        if not (self.linear is None or hasattr(self.linear, "columns") or _are_rules(self.linear)):
            raise InputError(
                "linear must map names to (coefficients, min, max), as in {'beta': (betas, 0.9, "
                "1.1)}. None leaves a side open."
            )

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Constraints({', '.join(given)})"


pytree.register(Constraints)


def _are_rules(given: Any) -> bool:
    return isinstance(given, Mapping) and all(map(_is_group, given.values()))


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
            raise InputError(
                f"The {what} {first!r} and {label!r} would be counted separately. Spell them the "
                "same way."
            )


def _sector_bounds(name: str, given: Any, known: set[str]) -> Callable[[str], Any]:
    """`min_sector` or `max_sector` as a function of the sector's name."""
    if not hasattr(given, "items"):
        return lambda sector: given
    bounds = {_label(sector): share for sector, share in given.items()}
    if unknown := [sector for sector in bounds if sector not in known]:
        raise InputError(
            f"{name} names {listed(unknown)}, which is not a sector. The sectors are "
            f"{listed(sorted(known))}."
        )
    return bounds.get


def _sectors(constraints: Constraints, names: picking.Names) -> Iterator[Group]:
    """A group for each sector that has a bound."""
    given, members = constraints.sectors, dict[str, list[int]]()
    for place, sector in enumerate(picking.for_each("sectors", given, names)):
        members.setdefault(_label(sector), []).append(place)
    if "" in members:
        lacking = listed(names[i] for i in members[""])
        raise InputError(
            f"sectors gives no sector for {lacking}. Give each asset one, such as 'Other'."
        )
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
    """A bound that is open is None."""
    found = []
    for name, (assets, least, most) in (constraints.groups or {}).items():
        members = pick(f"The group {name!r}", assets, names)
        if not len(members):
            warn(f"The group {name!r} has no asset. Check its mask or its names.", DataWarning)
        found.append(Group(f"the group {name!r}", members, least, most))
    if constraints.sectors is not None:
        found += _sectors(constraints, names)
    check_count(len(found))
    return found


def check_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise InputError(
            f"There are {count:,} groups; the limit is {MAX_GROUPS:,}. Merge some, and bound "
            "single assets with max_share= and min_share= instead."
        )


# So that `core.solve` can take constraints without importing this package.
@traced_rules.register(Constraints)
def _as_core_rules(constraints: Constraints, mean: Vector) -> tuple[Rules, bool]:
    from .traced import rules_of

    return rules_of(constraints, mean)
