"""`Constraints` as arrays for one market's assets, checked to be possible."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import Floats, InputError, checks
from .._base.per_asset import by_asset, places_of
from ..constraints import Constraints
from ..core._problem import Rules

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class MixRules:
    lower: Floats
    upper: Floats
    rows: Floats  # the budget, then the groups
    least: Floats
    most: Floats
    max_assets: int | None = None
    min_position: float = 0.0
    time_limit: float = 60.0

    @property
    def needs_search(self) -> bool:
        return self.max_assets is not None or self.min_position > 0

    @property
    def is_simplex(self) -> bool:
        """Whether the bounds and groups allow every mix."""
        return len(self.rows) == 1 and not self.lower.any() and bool((self.upper >= 1).all())

    def linear(self) -> "MixRules | None":
        return None if self.is_simplex else replace(self, max_assets=None, min_position=0.0)

    def only(self, assets: np.ndarray) -> "MixRules":
        return replace(
            self, lower=self.lower[assets], upper=self.upper[assets], rows=self.rows[:, assets]
        )

    def padded(self, width: int, dtype: np.dtype) -> Rules:
        def widened(x: Floats) -> Any:
            wide = np.zeros((*x.shape[:-1], width), dtype)
            wide[..., : x.shape[-1]] = x
            return wide

        sums: list[Any] = [self.least.astype(dtype), self.most.astype(dtype)]
        return Rules(widened(self.lower), widened(self.upper), widened(self.rows), *sums)

    def identity(self) -> list[Any]:
        """For a store. The time limit is left out, so that a run may resume with more."""
        linear = self.lower, self.upper, self.rows, self.least, self.most
        return [*linear, self.max_assets, self.min_position]

    def allows_count(self, mix: Floats) -> Any:
        """Whether mixes, assets last, keep the two rules that need a search."""
        too_small = ((mix > 0) & (mix < self.min_position)).any(axis=-1)
        return ~too_small & (np.count_nonzero(mix, axis=-1) <= (self.max_assets or np.inf))

    def some_mix(self, gain: Floats | None = None) -> Floats | None:
        """A mix that keeps all the rules, with the most `gain` if given; None if there is none."""
        if (self.lower > self.upper).any():
            return None
        room, left = self.upper - self.lower, 1 - self.lower.sum()
        if not -_ROUNDING <= left <= room.sum() + _ROUNDING:
            return None
        even = self.lower + room * (left / (room.sum() or 1))
        sums = self.rows[1:] @ even
        inside = (self.least[1:] <= sums).all() and (sums <= self.most[1:]).all()
        return even if inside and gain is None and self.allows_count(even) else self._by_highs(gain)

    def _by_highs(self, gain: Floats | None) -> Floats | None:
        from scipy import optimize, sparse

        n, extra = self.lower.size, self.lower.size * self.needs_search  # a 0 or 1 for each asset
        rows = sparse.hstack(
            [sparse.csr_array(self.rows), sparse.csr_array((len(self.rows), extra))]
        )
        rules = [optimize.LinearConstraint(rows, self.least, self.most)]
        if extra:
            eye, count = sparse.eye_array(n), np.repeat([0, 1], n)
            rules += [
                optimize.LinearConstraint(
                    sparse.hstack([eye, -sparse.diags_array(self.upper)]), ub=0
                ),
                optimize.LinearConstraint(sparse.hstack([eye, -self.min_position * eye]), lb=0),
                optimize.LinearConstraint(count, ub=self.max_assets or n),
            ]
        bounds = optimize.Bounds(
            np.pad(self.lower, (0, extra)), np.append(self.upper, np.ones(extra))
        )
        cost = np.pad(np.zeros(n) if gain is None else -gain / (np.ptp(gain) or 1), (0, extra))
        whole, limit = np.repeat([0, 1], [n, extra]), {"time_limit": max(self.time_limit, 10)}
        found = optimize.milp(
            cost, constraints=rules, integrality=whole, bounds=bounds, options=limit
        )
        if found.x is None and found.status != 2:  # which is "infeasible"
            raise InputError("No mix that keeps the rules was found in time. Raise time_limit.")
        return None if found.x is None else found.x[:n] * (found.x[n:] > 0.5 if extra else 1)


def _arrays(constraints: Constraints, names: list[str]) -> MixRules:
    n, groups = len(names), constraints.groups or {}
    rows, sums = np.zeros((1 + len(groups), n)), np.ones((2, 1 + len(groups)))
    rows[0] = 1
    for i, (name, (assets, least, most)) in enumerate(groups.items(), 1):
        rows[i, places_of(f"The group {name!r}", assets, names)] = 1
        ends = [0 if least is None else least, 1 if most is None else most]
        sums[:, i] = checks.within_unit(f"The group {name!r}: share", ends)
    lower = checks.within_unit("min_share", by_asset("min_share", constraints.min_share, names, 0))
    upper = checks.within_unit("max_share", by_asset("max_share", constraints.max_share, names, 1))
    least = float(constraints.min_position or 0)
    most = int(min(constraints.max_assets or n, (1 + _ROUNDING) // least if least else n))
    lower, upper = np.where(lower > 0, np.maximum(lower, least), 0), upper * (upper >= least)
    max_assets = most if most < n else None
    return MixRules(lower, upper, rows, sums[0], sums[1], max_assets, least, constraints.time_limit)


def _conflict(constraints: Constraints, names: list[str]) -> list[str]:
    """Rules that cannot all hold, though any fewer of them can."""
    needed = []

    def try_without(title: str, **changes: Any) -> None:
        nonlocal constraints
        if _is_possible(_arrays(fewer := replace(constraints, **changes), names)):
            needed.append(title)
        else:
            constraints = fewer

    for rule in ("max_share", "min_share", "max_assets", "min_position"):
        if getattr(constraints, rule) is not None:
            try_without(rule, **{rule: None})
    for group in list(constraints.groups or ()):
        others = {name: x for name, x in (constraints.groups or {}).items() if name != group}
        try_without(f"the group {group!r}", groups=others)
    return needed


def _is_possible(rules: MixRules) -> bool:
    ordered = bool((rules.least <= rules.most).all())
    return rules.is_simplex or (ordered and rules.some_mix() is not None)


def checked_rules(constraints: Constraints | None, names: list[str]) -> MixRules | None:
    """None if they allow every mix."""
    if constraints is None:
        return None
    if not isinstance(constraints, Constraints):
        raise InputError(f"constraints must be a Constraints, not {type(constraints).__name__}.")
    if not _is_possible(rules := _arrays(constraints, names)):
        raise InputError(
            f"No mix of these {len(names):,} assets with shares that sum to 1 can keep "
            f"{' and '.join(_conflict(constraints, names))}. Relax one of them."
        )
    return rules if rules.needs_search else rules.linear()
