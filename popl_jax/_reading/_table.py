"""What was read: a history, with the place that each value came from, or a stated market."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import Floats, InputError, checks, listed

if TYPE_CHECKING:
    import pandas as pd

NONE_LEFT = "columns and exclude leave no asset. Keep at least one."
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"  # a number as a program writes it

# (period, asset) -> the row and column as the user would look them up
Locate = Callable[[int, int], str]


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

    def __post_init__(self) -> None:
        flag = (None, True, False)
        allowed = {
            "kind": (None, "prices", "returns"),
            "percent": flag,
            "dayfirst": flag,
            "decimal": (None, ".", ","),
        }
        for name, choices in allowed.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(
                    f"{name}={value!r} is unknown; use {choices[1]!r} or {choices[2]!r}."
                )
        if self.kind == "prices" and self.percent:
            raise InputError("percent applies to returns, but kind is 'prices'. Drop one of them.")
        for name in ("columns", "exclude"):
            if (given := getattr(self, name)) is not None:
                names = [given] if isinstance(given, str | int) else given
                object.__setattr__(self, name, tuple(map(str, names)))
        if self.columns == ():
            raise InputError("columns is empty. Name the assets to keep, or leave it out.")
        if self.periods_per_year is not None:
            checks.positive("periods_per_year", self.periods_per_year)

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


@dataclass
class Table:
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

    def only(self, assets: list[int]) -> "Table":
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


def place(row: object, column: str) -> str:
    return f"Row {row}, column {column!r}"


def exclusion(names: Sequence[str]) -> str:
    """The mend for columns that are no assets."""
    shown = list(names[:5])
    return f"Remove it, or pass exclude={shown!r} (--exclude {shlex.quote(','.join(shown))})."
