"""From `Constraints` to `MixRules` for one market, or to the reason why no mix can keep them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, warn
from popl_jax.core._problem import most_short

from .constraints import Constraints, Group
from .mix_rules import ROUNDING, MixRules
from .stated import Distance, Linear, Stated, allows_shorts, bounds_on_shares, stated_rules

_TYPED_ROUNDING = 1e-3  # of a bound such as 0.333
_DEEP = 100.0  # a short position that stands in for no bound, while a conflict is traced


def _lower_bounds(stated: Stated, n: int, floor: float) -> Floats:
    """An open one is closed by what the other rules allow."""
    lower = np.full(n, stated.get("min_share", -stated.get("max_short", -floor)))
    lower = np.maximum(lower, -stated.get("max_short", np.inf)) + 0
    if np.isinf(lower).any():
        upper, turnover = stated.get("max_share", np.full(n, np.inf)), stated.get("max_turnover")
        implied = np.full(n, -np.inf) if np.isinf(upper).any() else 1 - (upper.sum() - upper)
        if turnover is not None and turnover.weights is not None:
            implied = np.maximum(implied, turnover.weights - 2 * turnover.most)
        implied = np.maximum(implied, floor or -np.inf)
        lower = np.where(np.isinf(lower), np.minimum(implied, 0) - 1, lower)
    if np.isinf(lower).any():
        raise InputError(
            "These constraints put no bound on short positions, so there may be no optimal "
            "portfolio. Give a finite min_share, such as -0.1, or max_short."
        )
    return lower


def _arrays(stated: Stated, n: int, time_limit: float, floor: float = 0.0) -> MixRules:
    """The stated rules as arrays. `floor` is each asset's least share, if no rule gives one."""
    sums = [rule for rule in stated.values() if isinstance(rule, Group | Linear)]
    checks.fits_in_memory(
        24 * len(sums) * (n + 4 * len(sums)), "Use fewer groups.", "So many groups"
    )
    lower = _lower_bounds(stated, n, floor)
    short = float(most_short(lower, stated.get("max_short")))
    upper = np.minimum(stated.get("max_share", np.inf), np.full(n, 1 + short))
    rows, ends = np.zeros((1 + len(sums), n)), np.ones((2, 1 + len(sums)))
    rows[0] = 1
    for i, rule in enumerate(sums, 1):
        if isinstance(rule, Group):
            rows[i, rule.members], size, reach = 1, 1.0, (0 - short, 1 + short)
        else:
            size, far = np.abs(rule.coefficients).max() or 1, 2 + 2 * short
            rows[i], reach = rule.coefficients / size, (-far, far)
        least, most = (
            x if given is None else given / size for x, given in zip(reach, rule[-2:], strict=True)
        )
        ends[:, i] = max(least, min(reach[0], most)), min(most, max(reach[1], least))
    more = {"max_short": stated.get("max_short") if short else None, "stated": stated}
    for weights, name in (("previous", "max_turnover"), ("benchmark", "max_tracking_error")):
        if name in stated and stated[name].weights is not None:
            more[weights], more[name] = stated[name]
    if not (least := float(stated.get("min_position", 0))) and "max_assets" not in stated:
        return MixRules(lower, upper, rows, ends[0], ends[1], None, 0.0, time_limit, **more)  # type: ignore[arg-type]
    most = int(min(stated.get("max_assets", n), (1 + ROUNDING) // least if least else n))
    lower, upper = np.where(lower > 0, np.maximum(lower, least), 0), upper * (upper >= least)
    return MixRules(
        lower, upper, rows, ends[0], ends[1], most if most < n else None, least, time_limit
    )


def _is_possible(rules: MixRules) -> bool:
    ordered = bool((rules.least <= rules.most).all())
    return ordered and (rules.is_simplex or rules.some_mix() is not None)


def _conflict(stated: Stated, is_possible: Callable[[Stated], bool]) -> Stated:
    """Rules that cannot all hold, though any fewer of them can. Halves are dropped at a time."""
    untried = [list(stated)]
    while untried:
        titles = untried.pop()
        dropped = set(titles)
        fewer = {title: rule for title, rule in stated.items() if title not in dropped}
        if not is_possible(fewer):
            stated = fewer
        elif half := len(titles) // 2:
            untried += [titles[half:], titles[:half]]
    return stated


def _eased(stated: Stated) -> Stated:
    """The rules, loosened by the rounding of typed numbers such as 0.333."""

    def moved(bound: Floats | float | None, side: int) -> Floats | float | None:
        return None if bound is None else bound * (1 + side * np.sign(bound) * _TYPED_ROUNDING)

    eased = dict(stated)
    for title, rule in stated.items():
        if isinstance(rule, Group | Linear):
            eased[title] = rule._replace(least=moved(rule.least, -1), most=moved(rule.most, 1))  # type: ignore[arg-type]
        elif isinstance(rule, Distance):
            eased[title] = rule._replace(most=rule.most * (1 + _TYPED_ROUNDING))
        elif title != "max_assets":
            eased[title] = moved(rule, 1 if title.startswith("max") else -1)
    return eased


def _refusal(conflict: Stated, n: int, hint: str) -> InputError:
    named = " and ".join(conflict) if len(conflict) < 6 else listed(conflict, str)
    return InputError(
        f"No portfolio of these {n:,} assets with shares that sum to 1 can satisfy {named}. {hint}"
    )


def _fewer(whole: Stated, n: int, time_limit: float) -> Callable[[Stated], MixRules]:
    """A function from some of the constraints to arrays, which still allow any short positions."""
    return lambda some: _arrays(some, n, time_limit, -_DEEP * allows_shorts(whole))


def possible_rules(stated: Stated, n: int, time_limit: float) -> MixRules | None:
    """The constraints as arrays, checked to be feasible; None if they allow every mix.

    Tracking error is not checked, since that needs a market.
    """
    if _is_possible(rules := _arrays(stated, n, time_limit)):
        return rules if rules.needs_search else rules.linear()
    arrays = _fewer(stated, n, time_limit)
    conflict = _conflict(stated, lambda some: _is_possible(arrays(some)))
    hint = "Relax one of them." if len(conflict) > 1 else "Relax it."
    if _is_possible(arrays(_eased(conflict))):
        hint = (
            "They conflict only because of rounding: round upper bounds up and lower bounds down, "
            "as in 0.3334 for a cap of a third."
        )
    raise _refusal(conflict, n, hint)


def tracking_error_refusal(
    rules: MixRules, least: Callable[[MixRules], float]
) -> InputError | None:
    """The error to raise if the `least` achievable tracking error is above its limit, or None."""
    limit, n = rules.max_tracking_error, rules.lower.size
    if limit is None or not (reachable := least(rules)) > limit:
        return None
    stated = rules.stated or {}
    arrays = _fewer(stated, n, rules.time_limit)
    conflict = _conflict(
        stated, lambda some: "max_tracking_error" not in some or least(arrays(some)) <= limit
    )
    shown = f"{reachable * (1 + _TYPED_ROUNDING):.4g}"
    hint = (
        f"The least tracking error that the other constraints allow is {shown} a period, and the "
        f"limit is {limit:.4g}. Raise it, or relax a constraint."
    )
    return _refusal(conflict, n, hint)


def constraints_among(
    constraints: Constraints | None, names: list[str], kept: np.ndarray
) -> Constraints | None:
    """The same constraints for the assets that are marked `kept`, as if no other could be held.

    The benchmark is rescaled over those assets. Selling the others counts as turnover.
    """
    if not isinstance(constraints, Constraints) or kept.all():
        return constraints
    stated, groups, linear = stated_rules(constraints, names, Period(per_year=1)), {}, {}
    for title, rule in stated.items():
        if isinstance(rule, Group):
            members = [names[i] for i in rule.members if kept[i]]
            if members or rule.least:
                groups[title.removeprefix("the group ").strip("'")] = members, rule.least, rule.most
        elif isinstance(rule, Linear):
            linear[title.removeprefix("the rule ").strip("'")] = rule.coefficients[kept], *rule[1:]
    own: dict[str, Any] = {
        rule: stated[rule][kept] for rule in ("max_share", "min_share") if rule in stated
    }
    if constraints.benchmark is not None:
        weights = stated["max_tracking_error"].weights
        own["benchmark"] = weights[kept] * (weights.sum() / (weights[kept].sum() or 1))
    if constraints.previous is not None:
        weights, most = stated["max_turnover"]
        own |= {
            "previous": weights[kept],
            "max_turnover": max(most - np.abs(weights[~kept]).sum() / 2, 0),
        }
    own |= dict.fromkeys(("sectors", "max_sector", "min_sector"))
    return replace(constraints, **own, groups=groups or None, linear=linear or None)


def checked_rules(
    constraints: Constraints | None,
    names: list[str],
    period: Period | None = None,
    short_fee: Floats | None = None,
    drifts: bool = False,
) -> MixRules | None:
    """The user's constraints as checked arrays; None if they allow every mix.

    With `drifts`, the caller will supply the previous weights.
    """
    if constraints is None:
        return None
    if not isinstance(constraints, Constraints):
        raise InputError(f"constraints must be a Constraints, not {type(constraints).__name__}.")
    stated = stated_rules(constraints, names, period)
    if "max_turnover" in stated and constraints.previous is None and not drifts:
        raise InputError("max_turnover needs previous=, the weights that are held now.")
    others = ["short positions"] * allows_shorts(stated) + [
        x for x in stated if isinstance(stated[x], Distance)
    ]
    if others and {"max_assets", "min_position"} & set(stated):
        raise InputError(
            f"max_assets and min_position cannot be combined with {others[0]}. Leave one out."
        )
    rules = possible_rules(stated, len(names), constraints.time_limit)
    if rules is None or short_fee is None or not rules.has_shorts:
        return rules
    if lacking := [names[i] for i in np.flatnonzero(np.isnan(short_fee) & (rules.lower < 0))]:
        warn(
            f"short_fee lacks {listed(lacking)}, which is assumed to be free to borrow.",
            DataWarning,
        )
    return replace(rules, short_fee=np.nan_to_num(short_fee))


def warn_if_fee_is_idle(short_fee: object, every: list[MixRules | None]) -> None:
    if short_fee is not None and not any(rules and rules.has_shorts for rules in every):
        warn(
            "short_fee was not used, since the constraints allow no short position. Allow some "
            "with a negative min_share, or with max_short.",
            DataWarning,
        )


def sells_short(constraints: object, names: list[str]) -> bool:
    return isinstance(constraints, Constraints) and allows_shorts(
        bounds_on_shares(constraints, names)
    )


def refuse_shorts(constraints: object, names: list[str], what: str, hint: str) -> None:
    """Refuse short positions, for the functions whose margin rule is for long holdings only."""
    if sells_short(constraints, names):
        raise InputError(
            f"{what} works only for long-only portfolios. Allow no short position, or {hint}."
        )
