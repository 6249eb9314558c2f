"""The types of public arguments. Each list of choices stands here once, for checkers and checks."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, get_args

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

Method = Literal["auto", "gradient", "barrier"]
RiskMeasure = Literal["var", "cvar"]
Shock = Literal["both", "mean", "volatility"]
Kind = Literal["prices", "returns", "growth"]
DecimalMark = Literal[".", ","]
EstimatorName = Literal["sample", "shrunk", "bayes-stein"]
PrecisionName = Literal["float64", "float32"]
Apart = Literal["alpha", "limit"]
UniverseRule = Literal["fixed", "changing"]


class Prior(Protocol):
    """One of skfolio's."""

    def fit(self, X: Any) -> Any: ...


EstimatorLike = EstimatorName | Callable[[Any], Any] | Prior | None
Shrinkage = Literal["ledoit-wolf"] | bool | None
Precision = PrecisionName | np.dtype[Any] | type
Rate = float | str  # for the market's period; or as text, "5%" or "5%/y"
Rates = ArrayLike | Sequence[object]  # which is what mypy makes of [0, "5%/y"]


def check_choice(name: str, given: Any, choices: Any) -> None:
    """`choices` is a `Literal`."""
    *others, last = known = get_args(choices)
    if not isinstance(given, str) or given not in known:
        every = f"{', '.join(map(repr, others))} or {last!r}"
        raise InputError(f"{name}={given!r} is unknown; use {every}.")
