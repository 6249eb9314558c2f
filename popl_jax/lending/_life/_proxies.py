"""Standing in for the returns that an asset lacks."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base import Floats, InputError, listed

AVERAGE = "average"
_MULTIPLE = re.compile(r"\s*(-?\d+\.?\d*|-?\.\d+)\s*[*×]\s*(.+?)\s*")
_LEAST_OVERLAP = 20  # rows, for a ratio of volatilities


class Proxy(NamedTuple):
    source: int | None  # a column of the history; None is the average of all
    factor: float | None  # None is to be the ratio of volatilities

    @classmethod
    def typed(cls, asset: str, text: Any, places: Mapping[str, int]) -> "Proxy":
        """`places` has the history's assets, as they are written and in lower case."""
        name, factor = str(text).strip(), None
        if name not in places and (found := _MULTIPLE.fullmatch(name)):
            name, factor = found[2], float(found[1])
        source = places.get(name, places.get(name.casefold()))
        if source is None and name.casefold() != AVERAGE:
            raise InputError(
                f"The proxy for {asset!r} is {text!r}, which is not in the history. Name one of "
                f"its assets, such as {listed(places, most=1).split(' and ')[0]}, or "
                f"'{AVERAGE}'; or a multiple, such as '1.5*{AVERAGE}'."
            )
        return cls(source, factor)

    def fill(self, own: Floats, history: Floats, average: Floats) -> tuple[Floats, "Proxy"]:
        """The returns with no gaps, and this proxy with its factor known."""
        other = average if self.source is None else history[:, self.source]
        known, factor = ~np.isnan(own), self.factor
        if factor is None:
            both = known & ~np.isnan(other)
            spread = other[both].std() if both.sum() >= _LEAST_OVERLAP else 0
            factor = float(own[both].std() / spread) if spread else 1.0
        if np.isnan(other).any():  # a proxy may be young too
            other = Proxy(None, None).fill(other, history, average)[0]
        return np.where(known, own, np.maximum(factor * other, -1)), self._replace(factor=factor)

    def text(self, names: list[str]) -> str:
        return f"{self.factor:.3g}*{AVERAGE if self.source is None else names[self.source]}"
