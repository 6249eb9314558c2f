"""Each rule of some `Constraints`, checked for one market's assets, under its title in messages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from popl_jax._market import rates
from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn
from popl_jax._util.picking import by_asset

from .constraints import Constraints, Group, groups_of

Stated = dict[str, Any]

_BOUNDS = {
    "min": "min",
    "least": "min",
    "lower": "min",
    "max": "max",
    "most": "max",
    "upper": "max",
}
_LARGEST_SHARE = 3  # more is likelier a percentage
_LIKE_ONE = 1e-3


class Linear(NamedTuple):
    coefficients: Floats
    least: float | None
    most: float | None


class Distance(NamedTuple):
    """A limit on tracking error or on turnover, and the weights that it is measured from."""

    weights: Floats | None
    most: float


def _bound(what: str, given: Any) -> float | None:
    """A bound as a number, or None for a side that is open."""
    value = np.nan if given is None else checks.scalar(what, checks.numbers(what, given))
    return value if np.isfinite(value) else None


def _by_rule(table: Any, names: list[str]) -> Any:
    """A table of coefficients, with a column for each rule."""
    rows, columns = (len(set(names) & set(map(str, x))) for x in (table.index, table.columns))
    return table.T if columns > rows else table


def _linear_rules(given: Any) -> Any:
    return {"": (given, None, None)} if hasattr(given, "columns") else given or {}


def _linear(given: Any, names: list[str]) -> Iterator[tuple[str, Linear]]:
    """A mapping may leave assets out, which then have 0. A series or a table may not."""
    for name, (coefficients, *bounds) in _linear_rules(naming.as_pandas(given)).items():
        coefficients, each = naming.as_pandas(coefficients), dict[Any, Any]()
        if hasattr(coefficients, "columns"):
            table = _by_rule(coefficients, names)
            sides = {
                _BOUNDS[x.casefold()]: x
                for x in map(str, table.index)
                if x.casefold() in _BOUNDS and x not in names
            }
            bounds = [
                table.loc[sides[side]] if side in sides else x
                for side, x in zip(("min", "max"), bounds, strict=True)
            ]
            for own in (x for x in bounds if hasattr(x, "keys")):
                if unknown := [key for key in own.keys() if key not in table.columns]:  # noqa: SIM118
                    raise InputError(
                        f"linear has a bound for {listed(unknown)}, but no such column."
                    )
            for column, values in table.drop(index=[*sides.values()]).items():
                each[column] = values, *(x.get(column) if hasattr(x, "keys") else x for x in bounds)
        for title, (values, least, most) in (each or {name: (coefficients, *bounds)}).items():
            what, is_whole = f"The rule {title!r}", hasattr(values, "iloc")
            row = by_asset(what, values, names, np.nan if is_whole else 0, wider=is_whole)
            if lacking := [names[i] for i in np.flatnonzero(~np.isfinite(row))]:
                raise InputError(
                    f"{what} has no coefficient for {listed(lacking)}. Give one, even if it is 0."
                )
            rule = Linear(row, _bound(what, least), _bound(what, most))
            if rule[1:] == (None, None):
                warn(
                    f"{what} has no bound, so it does nothing. Give it a min or a max.", DataWarning
                )
            yield f"the rule {title!r}", rule


def _weights(name: str, given: Any, names: list[str]) -> Floats:
    weights = checks.finite(name, by_asset(name, given, names, 0))
    if (total := weights.sum()) > _LARGEST_SHARE:
        raise InputError(f"{name} sums to {total:,.6g}. Give shares: divide it by its sum.")
    if abs(total - 1) > _LIKE_ONE:
        warn(
            f"{name} sums to {total:.4g}, and was used as it is, although the portfolio's shares "
            "sum to 1. If it has a loan or cash, divide it by its sum.",
            DataWarning,
        )
    return weights


def _volatility(name: str, given: Any, period: Period | None) -> float:
    """A yearly one is scaled by the root of the time."""
    if isinstance(found := rates.read(name, given), rates.PerYear):
        found = found.value * (period or Period()).in_years(name) ** 0.5
    return checks.scalar(name, checks.non_negative(name, found))


def bounds_on_shares(constraints: Constraints, names: list[str]) -> Stated:
    """The bounds on each asset. With short positions they may pass 0 and 1."""
    stated: Stated = {}
    if constraints.min_share is not None:
        lower = by_asset("min_share", constraints.min_share, names, 0)
        checks.refuse("min_share", lower, ~(lower <= 1), "must be at most 1, as in 0.05 or -0.05.")
        stated["min_share"] = lower
    if constraints.max_short is not None:
        stated["max_short"] = checks.scalar(
            "max_short", checks.non_negative("max_short", constraints.max_short)
        )
    if constraints.max_share is not None and allows_shorts(stated):
        upper = by_asset("max_share", constraints.max_share, names, np.inf)
        checks.refuse("max_share", upper, ~(upper > -np.inf), "is not a valid share.")
        stated = {"max_share": upper} | stated
    elif constraints.max_share is not None:
        upper = by_asset("max_share", constraints.max_share, names, 1)
        stated = {"max_share": checks.within_unit("max_share", upper)} | stated
    for name, values in stated.items():
        if (size := np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max()) > _LARGEST_SHARE:
            warn(
                f"{name} reaches {size:g} times the portfolio. For {size:g}%, give {size / 100:g}.",
                DataWarning,
            )
    return stated


def allows_shorts(stated: Stated) -> bool:
    return bool(
        np.min(stated.get("min_share", -stated.get("max_short", 0)))
        < 0
        < stated.get("max_short", 1)
    )


def stated_rules(constraints: Constraints, names: list[str], period: Period | None) -> Stated:
    stated = bounds_on_shares(constraints, names)
    check = checks.finite if allows_shorts(stated) else checks.within_unit
    for rule in ("max_assets", "min_position"):
        if (given := getattr(constraints, rule)) is not None:
            stated[rule] = given
    for title, members, *ends in groups_of(constraints, names):
        what = f"The bounds of {title}: share"
        stated[title] = Group(
            title, members, *(x if x is None else float(check(what, x)) for x in ends)
        )
    stated |= _linear(constraints.linear, names)
    if (most := constraints.max_turnover) is not None:
        previous = constraints.previous
        previous = None if previous is None else _weights("previous", previous, names)
        stated["max_turnover"] = Distance(
            previous, checks.scalar("max_turnover", checks.non_negative("max_turnover", most))
        )
        if stated["max_turnover"].most > _LARGEST_SHARE:
            warn(
                f"max_turnover is {most:g} times the portfolio. For {most:g}%, give "
                f"{most / 100:g}.",
                DataWarning,
            )
    if (most := constraints.max_tracking_error) is not None:
        weights = _weights("benchmark", constraints.benchmark, names)
        stated["max_tracking_error"] = Distance(
            weights, _volatility("max_tracking_error", most, period)
        )
    return stated


def short_fees(given: Any, names: list[str], converter: rates.RateConverter) -> Floats | None:
    """The short fee for the period, by asset. It is NaN for an asset that a mapping leaves out."""
    if given is None:
        return None
    if hasattr(given := naming.as_pandas(given), "items"):
        keys, values = zip(*given.items(), strict=True) if len(given) else ((), ())
        given = dict(zip(keys, converter.rate("short_fee", [*values]), strict=True))
        return by_asset("short_fee", given, names, np.nan)
    return by_asset("short_fee", converter.rate("short_fee", given), names, np.nan)
