"""Floating rates as lenders write them: "SOFR+1.5%", or a column of spreads."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from .cells import words

LARGEST_SPREAD = 0.2  # no loan against securities has one as large, so this tells the units apart
# A table may show today's whole rate as well, as in "6.83% (BM + 1.5%)".
_FLOATING = re.compile(
    r"(?:[\d.,]+\s*%\s*\()?\s*(?P<benchmark>[^()%+]*?[^\W\d_][^()%+]*?)\s*"
    r"(?P<sign>[-+−–]|plus|minus)\s*(?P<size>\d*[.,]?\d+)\s*(?P<unit>%|bps?|basis points)"
    r"(?:\s*/\s*y)?\s*\)?[\s*]*",
    re.IGNORECASE,
)
_BENCHMARK_ALONE = re.compile(
    r"sofr|sonia|saron|estr|€str|euribor|effr|fed(eral)? funds|prime|base rate|benchmark|bm",
    re.IGNORECASE,
)
_ABOVE_MARKET_RATES = re.compile(r"prime|base|call", re.IGNORECASE)


class FloatingRate(NamedTuple):
    benchmark: str
    spread: float  # a yearly fraction


def floating_rate(text: object) -> FloatingRate | None:
    """The benchmark and spread in a text such as "SOFR+1.5%"; None for anything else."""
    if not isinstance(text, str):
        return None
    if _BENCHMARK_ALONE.fullmatch(text := text.strip()):
        return FloatingRate(text, 0.0)
    if not (found := _FLOATING.fullmatch(text)) or re.fullmatch(r"[\d.]+e", found[1], re.I):
        return None
    size = float(found["size"].replace(",", ".")) / (100 if found["unit"] == "%" else 10_000)
    return FloatingRate(found["benchmark"], size if found["sign"].lower() in "+plus" else -size)


def check_benchmarks(rates: Iterable[FloatingRate | None]) -> None:
    """Refuse spreads over different benchmarks, since all are added to one series."""
    names = [*{x.benchmark.casefold(): x.benchmark for x in rates if x is not None}.values()]
    if names[1:]:
        raise InputError(
            f"The rates are over several benchmarks, {listed(names)}, but a replay uses only one. "
            "Write each as a spread over the same benchmark."
        )
    if names and _ABOVE_MARKET_RATES.search(names[0]):
        warn(
            f"The spreads are over {names[0]!r}, which is often several percentage points above "
            "the cost of funding. Give its history as benchmark=, or they are added to the "
            "funding rate.",
            DataWarning,
        )


def yearly_spreads(title: str, values: Floats, has_percent_sign: np.ndarray) -> Floats:
    """A column as yearly fractions. The cells with a percent sign are fractions already."""
    largest = np.abs(np.nan_to_num(values[~has_percent_sign])).max(initial=0)
    if re.search(r"\bbps?\b|basis", words(title)):
        unit = 1e-4
    elif largest >= 100 * LARGEST_SPREAD:
        raise InputError(
            f"Column {title!r} reaches {largest:g}, which is too large for a spread in percent. If "
            "it is in basis points, add (bp) to its title."
        )
    else:
        unit = 0.01 if largest >= LARGEST_SPREAD else 1
    return np.where(has_percent_sign, values, values * unit)
