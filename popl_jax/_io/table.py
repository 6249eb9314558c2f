"""What was read: a history, with the place that each value came from, or a stated market."""

import csv
import io
import shlex
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, checks, collected, listed, picking
from popl_jax._util.argument_types import DecimalMark, Kind

if TYPE_CHECKING:
    import pandas as pd

NONE_LEFT = "columns and exclude leave no asset. Keep at least one."
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"  # a number as a program writes it

# (period, asset) -> the row and column as the user would look them up
Locate = Callable[[int, int], str]


@dataclass(frozen=True, eq=False)
class _Unread:
    """A mask or numbers, which mean nothing until the assets are known."""

    given: Any


def _choice(name: str, given: Any) -> tuple[str, ...] | _Unread:
    """`columns` or `exclude` as names; masks and numbers wait until the file is read."""
    if isinstance(given, _Unread):
        return given
    given = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    given = given if isinstance(given, Sized) else list(given)
    if picking.is_mask(name, given) or picking.has_numbers(given):
        return _Unread(given)
    return tuple(map(str, given))


@dataclass(frozen=True)
class Hints:
    """The options that settle what the data leave open."""

    kind: str | None = None
    percent: bool | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    table: int | str | None = None
    columns: Any = None
    exclude: Any = None
    min_history: float | str | None = None
    periods_per_year: float | None = None
    nearest_valid: bool = False
    wide: bool = True  # whether more assets may be read than a whole covariance can have
    keep_gaps: bool = False
    has_options: bool = True  # whether the function that the user called takes these options

    def __post_init__(self) -> None:
        flag = (None, True, False)
        allowed = {
            "kind": (None, *get_args(Kind)),
            "percent": flag,
            "dayfirst": flag,
            "decimal": (None, *get_args(DecimalMark)),
        }
        for name, choices in allowed.items():
            if (value := getattr(self, name)) not in choices:
                known = " or ".join(map(repr, choices[1:]))
                raise InputError(f"{name}={value!r} is unknown; use {known}.")
        if self.kind not in (None, "returns") and self.percent:
            raise InputError(
                f"percent applies to returns, but kind is {self.kind!r}. Leave one out."
            )
        for name in ("columns", "exclude"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _choice(name, given))
        if isinstance(self.columns, tuple) and not self.columns:
            raise InputError("columns is empty. Name the assets to keep, or leave it out.")
        if self.periods_per_year is not None:
            checks.positive("periods_per_year", self.periods_per_year)

    def by_name(self, read_names: "Callable[[Hints], Sequence[str]]") -> "Hints":
        """These hints with any mask or position turned into names, which needs a first read."""
        choices = {name: getattr(self, name) for name in ("columns", "exclude")}
        if not (waiting := {k: x.given for k, x in choices.items() if isinstance(x, _Unread)}):
            return self
        chosen: dict[str, Any] = dict.fromkeys(waiting)
        try:
            with collected(DataWarning):  # the second reading gives them
                names = list(read_names(replace(self, **chosen)))
        except InputError:  # perhaps for the very column that a number names
            if any(picking.is_mask(*choice) for choice in waiting.items()):
                raise
            chosen |= {name: [*map(str, given)] for name, given in waiting.items()}
            return replace(self, **chosen)
        for name, given in waiting.items():
            given = picking.marked_by_numbers(name, given, names)
            titles = []  # which may be of a file or a field, and are checked later
            if not picking.is_mask(name, given):
                titles = [x for x in given if isinstance(x, str) and x not in names]
                given = [x for x in given if x not in titles]
            chosen[name] = [*(names[i] for i in picking.picked(name, given, names)), *titles]
        return replace(self, **chosen)

    def exclusion(self, names: Sequence[str]) -> str:
        """The fix for columns that are no assets. It keeps those that are left out already."""
        if not self.has_options:
            return f"Remove {'them' if names[1:] else 'it'}."
        every = [*dict.fromkeys([*(self.exclude or ()), *names])]
        hint = f"pass exclude={every!r} (--exclude {typed_names(every)})"
        return f"Remove {'them' if names[1:] else 'it'}, or {hint}."

    def chosen(self, names: Sequence[str]) -> list[int]:
        """The places of those that `columns` and `exclude` keep.

        They may name files, titles or assets, so a list that has none of `columns` is kept whole.
        """
        kept, left_out = set(self.columns or ()) & set(names), set(self.exclude or ())
        return [i for i, x in enumerate(names) if x not in left_out and (x in kept or not kept)]

    def final_choice(self, names: Sequence[str], offered: set[str]) -> list[int]:
        """`chosen`, in the order asked for, once all that could have been named is known."""
        asked = [*(self.columns or ()), *(self.exclude or ())]
        if unknown := [name for name in asked if name not in offered and name not in names]:
            raise InputError(f"There is no {listed(unknown)} to choose. It has {listed(names)}.")
        if not (kept := self.chosen(names)):
            raise InputError(NONE_LEFT)
        place = {name: i for i, name in enumerate(self.columns or ())}
        return sorted(kept, key=lambda i: place.get(names[i], 0))


class Stated(NamedTuple):
    """The arguments of a market, not yet checked."""

    mean: Any
    cov: Any
    names: Any = None
    period: dict[str, Any] | None = None  # its horizon, observations and periods_per_year
    factors: tuple[Any, Any] | None = None  # loadings and specific variances, in place of `cov`
    scenarios: tuple[Any, Any] | None = None  # and their probabilities, beside `cov`
    implausible: dict[str, str] | None = None  # what its history showed that no investment has


@dataclass
class RawTable:
    values: Floats  # periods by assets, NaN where missing
    names: list[str]
    dates: "pd.Index | None"
    rows: np.ndarray  # the source's label for each period
    locate: Locate
    percent_signs: bool = False
    stated_kind: str | None = None  # by a currency sign or a column's title
    from_file: bool = True
    offered: set[str] = field(default_factory=set)  # titles and names that were there to choose
    periods_per_year: float | None = None  # if the source says
    by_asset: bool = False  # each asset had rows, fields or a file of its own

    def without(self, cells: np.ndarray) -> "RawTable":
        return replace(self, values=np.where(cells, np.nan, self.values)) if cells.any() else self

    def only(self, assets: list[int]) -> "RawTable":
        return replace(
            self,
            values=self.values[:, assets],
            names=[self.names[i] for i in assets],
            locate=lambda period, asset: self.locate(period, assets[asset]),
        )

    def refuse(self, wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            period, asset = map(int, np.unravel_index(np.argmax(wrong), wrong.shape))
            raise InputError(
                f"{self.locate(period, asset)}: {self.values[period, asset]:g} {reason}"
            )


def typed_names(names: Sequence[str]) -> str:
    """The names as they would be typed in an option of the command."""
    csv.writer(typed := io.StringIO(), lineterminator="").writerow(names)
    return shlex.quote(typed.getvalue())


def place(row: object, column: str) -> str:
    return f"Row {row}, column {column!r}"
