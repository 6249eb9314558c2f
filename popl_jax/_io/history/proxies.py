"""Standing in for the returns that an asset lacks."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import Floats, InputError, listed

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

    def _followed(self, history: Floats, average: Floats) -> Floats:
        return average if self.source is None else history[:, self.source]

    def scaled_to(self, own: Floats, history: Floats, average: Floats, rows: slice) -> "Proxy":
        """This proxy with its factor known: if none was given, by those `rows`."""
        if self.factor is not None:
            return self
        own, other = own[rows], self._followed(history, average)[rows]
        both = ~np.isnan(own + other)
        spread = other[both].std() if both.sum() >= _LEAST_OVERLAP else 0
        return self._replace(factor=float(own[both].std() / spread) if spread else 1.0)

    def fill(self, own: Floats, history: Floats, average: Floats) -> Floats:
        other = self._followed(history, average)
        if np.isnan(other).any():  # a proxy may be young too
            usual = Proxy(None, None).scaled_to(other, history, average, slice(None))
            other = usual.fill(other, history, average)
        return np.where(np.isnan(own), np.maximum((self.factor or 0) * other, -1), own)

    def text(self, names: list[str]) -> str:
        return f"{self.factor:.3g}*{AVERAGE if self.source is None else names[self.source]}"
