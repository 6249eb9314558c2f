"""A history as it was read, with the place that each value came from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._base import Floats, InputError

if TYPE_CHECKING:
    import pandas as pd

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

    def refuse(self, wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            period, asset = map(int, np.unravel_index(np.argmax(wrong), wrong.shape))
            raise InputError(
                f"{self.locate(period, asset)}: {self.values[period, asset]:g} {reason}"
            )


def place(row: object, column: str) -> str:
    return f"Row {row}, column {column!r}"
