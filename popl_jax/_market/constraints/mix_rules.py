"""Rules on the mix as arrays for one market's assets, and a mix that keeps them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popl_jax._util import Floats, InputError
from popl_jax.core._problem import Rules

ROUNDING = 1e-13
_OPTIONAL = Rules._fields[5:]
_PARTS = 1e6  # of the mix, as HiGHS counts it: its tolerance of 1e-7 is then a rounding
_MOST_CHOICES = 20  # that miss by a rounding, after which the rules themselves are taken to


@dataclass(frozen=True, eq=False)
class MixRules:
    lower: Floats
    upper: Floats
    rows: Floats  # the budget, then the groups and the linear rules, with a largest entry of 1
    least: Floats
    most: Floats
    max_assets: int | None = None
    min_position: float = 0.0
    time_limit: float = 60.0
    short_fee: Floats | None = None
    max_short: float | None = None
    previous: Floats | None = None
    max_turnover: float | None = None
    benchmark: Floats | None = None
    max_tracking_error: float | None = None
    stated: dict[str, Any] | None = None  # what they were made from, to say which conflict

    @classmethod
    def simplex(cls, n: int) -> "MixRules":
        return cls(np.zeros(n), np.ones(n), np.ones((1, n)), np.ones(1), np.ones(1))

    @property
    def needs_search(self) -> bool:
        return self.max_assets is not None or self.min_position > 0

    @property
    def has_shorts(self) -> bool:
        return bool((self.lower < 0).any())

    @property
    def is_plain(self) -> bool:
        """Whether they are long-only and linear, which every shortcut takes."""
        return not self.has_shorts and self.max_turnover is None and self.benchmark is None

    @property
    def is_simplex(self) -> bool:
        """Whether the rules that need no search allow every mix."""
        is_open = len(self.rows) == 1 and not self.lower.any() and bool((self.upper >= 1).all())
        return is_open and self.is_plain

    def fee(self, weights: Floats) -> Floats:
        """The fees on the short positions of portfolios whose assets are on the last axis."""
        return self.padded(self.lower.size, np.dtype(float)).fee(weights)

    def linear(self) -> "MixRules | None":
        return None if self.is_simplex else replace(self, max_assets=None, min_position=0.0)

    def only(self, assets: np.ndarray) -> "MixRules":
        by_asset = {x: getattr(self, x) for x in ("lower", "upper", "rows", *_OPTIONAL)}
        return replace(self, **{name: x[..., assets] for name, x in by_asset.items() if np.ndim(x)})

    def padded(self, width: int, dtype: np.dtype) -> Rules:
        """The constraints as `core` takes them, with bounds of 0 on the assets that are padding."""

        def widened(x: Any) -> Any:
            if not np.ndim(x):
                return None if x is None else np.asarray(x, dtype)
            wide = np.zeros((*x.shape[:-1], width), dtype)
            wide[..., : x.shape[-1]] = x
            return wide

        sums: list[Any] = [self.least.astype(dtype), self.most.astype(dtype)]
        more = (widened(getattr(self, name)) for name in _OPTIONAL)
        return Rules(widened(self.lower), widened(self.upper), widened(self.rows), *sums, *more)

    def cone(self, bounded: np.ndarray | None = None) -> Floats:
        """Rows A with A·x ≥ 0 for long holdings x, of any total, whose shares keep the rows'
        bounds and those of the `bounded` assets, by default all."""
        every = np.arange(self.lower.size)
        bounded = every if bounded is None else bounded
        sums = np.vstack([bounded[:, None] == every, self.rows[1:]])
        least = np.append(self.lower[bounded], self.least[1:])
        most = np.append(self.upper[bounded], self.most[1:])
        can_fall, can_rise = least > sums.min(axis=1, initial=0), most < sums.max(axis=1, initial=1)
        return np.vstack([(sums - least[:, None])[can_fall], (most[:, None] - sums)[can_rise]])

    def identity(self) -> list[Any]:
        """The value that a store compares.

        It omits the time limit, so a run may resume with more.
        """
        linear = self.lower, self.upper, self.rows, self.least, self.most
        more = [] if self.is_plain else [getattr(self, name) for name in _OPTIONAL]
        return [*linear, self.max_assets, self.min_position, *more]

    def allows_count(self, mix: Floats) -> Any:
        """Whether mixes, assets last, keep the two rules that need a search."""
        too_small = ((mix > 0) & (mix < self.min_position)).any(axis=-1)
        return ~too_small & (np.count_nonzero(mix, axis=-1) <= (self.max_assets or np.inf))

    def some_mix(self, gain: Floats | None = None) -> Floats | None:
        """A mix that keeps all the rules but that on tracking error, with the most `gain` after
        fees if given; None if there is none."""
        if (self.lower > self.upper).any():
            return None
        if (whole := self.padded(n := self.lower.size, np.dtype(float))).has_kinks:
            pieces, saved = whole.in_pieces()
            gain = None if gain is None else np.resize(gain, saved.size) + saved
            found = MixRules(*pieces[:5]).some_mix(gain)  # type: ignore[arg-type]
            return None if found is None else found.reshape(-1, n).sum(axis=0)
        spare, left = self.upper - self.lower, 1 - self.lower.sum()
        largest = np.sort(self.upper)[-(self.max_assets or n) :]
        if left < -ROUNDING or largest.sum() < 1 - ROUNDING:
            return None
        even = self.lower + spare * (left / (spare.sum() or 1))
        sums = self.rows[1:] @ even
        inside = (self.least[1:] <= sums).all() and (sums <= self.most[1:]).all()
        if inside and gain is None and self.allows_count(even):
            return even
        return self._by_choice_of_assets(gain) if self.needs_search else self._by_highs(gain)

    def _by_highs(self, gain: Floats | None) -> Floats | None:
        """The mix that maximises `gain` under the bounds and groups alone, found by HiGHS."""
        from scipy import optimize, sparse

        sums = sparse.csr_array(self.rows), _PARTS * self.least, _PARTS * self.most
        found = optimize.milp(
            _cost(gain, self.lower.size),
            constraints=optimize.LinearConstraint(*sums),
            bounds=optimize.Bounds(_PARTS * self.lower, _PARTS * self.upper),
            options={"presolve": False},  # whose time is quadratic in assets that share their rows
        )
        return None if found.x is None else found.x / _PARTS

    def _by_choice_of_assets(self, gain: Floats | None) -> Floats | None:
        """HiGHS takes 1e-6 for a 0, so each choice is checked, and barred if it fails."""
        from scipy import optimize, sparse

        n, rule = self.lower.size, optimize.LinearConstraint
        eye, is_flag = sparse.eye_array(n), np.repeat([0, 1], n)
        rows = sparse.hstack([sparse.csr_array(self.rows), sparse.csr_array(self.rows.shape)])
        rules = [
            rule(rows, self.least, self.most),
            rule(sparse.hstack([eye, -sparse.diags_array(self.upper)]), ub=0),
            rule(sparse.hstack([eye, -self.min_position * eye]), lb=0),
            rule(is_flag, ub=self.max_assets or n),
        ]
        bounds = optimize.Bounds(np.pad(self.lower, (0, n)), np.append(self.upper, np.ones(n)))
        for _ in range(_MOST_CHOICES):
            found = optimize.milp(
                np.pad(_cost(gain, n), (0, n)),
                constraints=rules,
                integrality=is_flag,
                bounds=bounds,
                options={"time_limit": max(self.time_limit, 10)},
            )
            if found.status == 2:  # which is "infeasible"
                return None
            if found.x is None:
                raise InputError(
                    "No portfolio that satisfies the constraints was found in time. Raise "
                    "time_limit."
                )
            held = found.x[n:] > 0.5
            least = np.maximum(self.lower, self.min_position * held)
            chosen = replace(self, lower=least, upper=self.upper * held)
            if (mix := chosen._by_highs(gain)) is not None:
                return mix
            rules.append(rule(np.pad(2.0 * held - 1, (n, 0)), ub=held.sum() - 1))
        return None


def _cost(gain: Floats | None, n: int) -> Floats:
    return np.zeros(n) if gain is None else -gain / (np.ptp(gain) or 1)
