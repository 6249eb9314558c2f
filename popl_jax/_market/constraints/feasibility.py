"""From `Constraints` to `MixRules` for one market, or to the reason why no mix can keep them."""

from dataclasses import replace
from typing import Any

import numpy as np

from popl_jax._util import InputError, checks, listed
from popl_jax._util.picking import by_asset

from .constraints import Constraints, Group, groups_of
from .mix_rules import ROUNDING, MixRules

_TYPED_ROUNDING = 1e-3  # of a bound such as 0.333

Stated = dict[str, Any]  # each rule under its title in a message


def _stated(constraints: Constraints, names: list[str]) -> Stated:
    """Each rule that the user gave, checked, under the title that errors use."""
    stated: Stated = {}
    for rule, default in (("max_share", 1), ("min_share", 0)):
        if (given := getattr(constraints, rule)) is not None:
            stated[rule] = checks.within_unit(rule, by_asset(rule, given, names, default))
    for rule in ("max_assets", "min_position"):
        if (given := getattr(constraints, rule)) is not None:
            stated[rule] = given
    for group in groups_of(constraints, names):
        ends = checks.within_unit(f"The bounds of {group.title}: share", group[2:])
        stated[group.title] = Group(group.title, group.members, *ends)
    return stated


def _arrays(stated: Stated, n: int, time_limit: float) -> MixRules:
    """The stated rules as bounds on each asset and on each group's sum."""
    groups = [rule for rule in stated.values() if isinstance(rule, Group)]
    size = 24 * len(groups) * (n + 4 * len(groups))
    checks.fits_in_memory(size, "Use fewer groups.", "So many groups")
    rows, sums = np.zeros((1 + len(groups), n)), np.ones((2, 1 + len(groups)))
    rows[0] = 1
    for i, group in enumerate(groups, 1):
        rows[i, group.members], sums[:, i] = 1, group[2:]
    lower, upper = stated.get("min_share", np.zeros(n)), stated.get("max_share", np.ones(n))
    least = float(stated.get("min_position", 0))
    most = int(min(stated.get("max_assets", n), (1 + ROUNDING) // least if least else n))
    lower, upper = np.where(lower > 0, np.maximum(lower, least), 0), upper * (upper >= least)
    max_assets = most if most < n else None
    return MixRules(lower, upper, rows, sums[0], sums[1], max_assets, least, time_limit)


def _is_possible(rules: MixRules) -> bool:
    ordered = bool((rules.least <= rules.most).all())
    return ordered and (rules.is_simplex or rules.some_mix() is not None)


def _conflict(stated: Stated, n: int, time_limit: float) -> Stated:
    """Rules that cannot all hold, though any fewer of them can. Halves are dropped at a time."""
    untried = [list(stated)]
    while untried:
        titles = untried.pop()
        dropped = set(titles)
        fewer = {title: rule for title, rule in stated.items() if title not in dropped}
        if not _is_possible(_arrays(fewer, n, time_limit)):
            stated = fewer
        elif half := len(titles) // 2:
            untried += [titles[half:], titles[:half]]
    return stated


def _eased(stated: Stated) -> Stated:
    """The rules, loosened by the rounding of typed numbers such as 0.333."""
    up, down = 1 + _TYPED_ROUNDING, 1 - _TYPED_ROUNDING
    factors = {"max_share": up, "min_share": down, "min_position": down, "max_assets": 1}
    return {
        title: rule._replace(least=rule.least * down, most=rule.most * up)
        if isinstance(rule, Group)
        else rule * factors[title]
        for title, rule in stated.items()
    }


def constraints_among(
    constraints: Constraints | None, names: list[str], kept: np.ndarray
) -> Constraints | None:
    """The same rules for the assets that are marked `kept`, as if no other could be held."""
    if not isinstance(constraints, Constraints) or kept.all():
        return constraints
    stated, groups = _stated(constraints, names), {}
    for rule in stated.values():
        if isinstance(rule, Group):
            members = [names[i] for i in rule.members if kept[i]]
            if members or rule.least:
                title = rule.title.removeprefix("the group ").strip("'")
                groups[title] = members, rule.least, rule.most
    shares = {rule: stated[rule][kept] for rule in ("max_share", "min_share") if rule in stated}
    return replace(
        constraints, **shares, groups=groups or None, sectors=None, max_sector=None, min_sector=None
    )


def checked_rules(constraints: Constraints | None, names: list[str]) -> MixRules | None:
    """None if they allow every mix."""
    if constraints is None:
        return None
    if not isinstance(constraints, Constraints):
        raise InputError(f"constraints must be a Constraints, not {type(constraints).__name__}.")
    stated, size = _stated(constraints, names), (len(names), constraints.time_limit)
    if _is_possible(rules := _arrays(stated, *size)):
        return rules if rules.needs_search else rules.linear()
    conflict, hint = _conflict(stated, *size), "Relax one of them."
    if _is_possible(_arrays(_eased(conflict), *size)):
        hint = "They miss by a rounding: round caps up and floors down, as 0.3334 for a third."
    named = " and ".join(conflict) if len(conflict) < 6 else listed(conflict, str)
    raise InputError(
        f"No mix of these {len(names):,} assets with shares that sum to 1 can keep {named}. {hint}"
    )
