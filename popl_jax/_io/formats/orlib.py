"""OR-Library files (Beasley 1990).

`port`: n; n lines of mean and standard deviation; then `i j correlation` for each pair, from 1.
`indtrack`: n and T; then T + 1 prices of the index, and of each of its n stocks.
"""

import re
from itertools import islice

import numpy as np

from popl_jax._io.table import PLAIN, RawTable, Stated
from popl_jax._util import Floats, InputError, checks, default_names

from . import limits

_PORT = re.compile(rf"\s*\d+[ \t]*\n\s*{PLAIN}[ \t]+{PLAIN}[ \t]*(?:\n|$)")
_INDTRACK = re.compile(
    rf"\s*\d+(?:[ \t]*\n\s*\d+[ \t]*\n\s*{PLAIN}[ \t]+{PLAIN}"
    rf"|[ \t]+\d+[ \t]*\n\s*(?:{PLAIN}[ \t]*\n|(?:{PLAIN}[ \t]+){{2}}{PLAIN}))"
)
_ROUNDING = 1e-6  # the files have six decimals
_AGAIN = "Download the file again."


def is_port(text: str) -> bool:
    return _PORT.match(text[:2000]) is not None


def is_indtrack(text: str) -> bool:
    return _INDTRACK.match(text[:2000]) is not None


def _line(text: str, token: int) -> str:
    found = next(islice(re.finditer(r"\S+", text), token, None))
    return f"Line {text.count(chr(10), 0, found.start()) + 1}"


def numbers(text: str) -> Floats:
    """All the numbers in the text. Anything else is refused with its line."""
    tokens = text.split()
    try:
        values = np.array(tokens, dtype=float)
    except ValueError:
        values = np.array([float(t) if re.fullmatch(PLAIN, t) else np.nan for t in tokens])
    if not np.isfinite(values).all():
        bad = int(np.argmin(np.isfinite(values)))
        raise InputError(f"{_line(text, bad)}: {tokens[bad][:40]!r} is not a number. {_AGAIN}")
    return values


def _counted(text: str, expected: int, claim: str) -> Floats:
    """The numbers in the text, which must be as many as its header claims."""
    values = numbers(text)
    if values.size != expected:
        fault = "truncated" if values.size < expected else "too long"
        raise InputError(
            f"This OR-Library file is {fault}: {claim} need {expected:,} numbers, and it ends at "
            f"{_line(text, values.size - 1).lower()} with {values.size:,}. {_AGAIN}"
        )
    return values


def _claims(text: str, count: int) -> list[int]:
    claims = [int(token[:30]) for token in text[:2000].split()[:count]]
    checks.asset_count(claims[0], "By its header, the file")
    if not claims[0]:
        raise InputError(f"By its header, the file has no assets. {_AGAIN}")
    return claims


def read_port(text: str) -> Stated:
    """An OR-Library "port" file: means, volatilities and pairwise correlations."""
    (n,) = _claims(text, 1)
    values = _counted(text, 1 + 2 * n + 3 * (n * (n + 1) // 2), f"{n} assets")
    mean, sigma = values[1 : 1 + 2 * n].reshape(n, 2).T
    first, second, rho = values[1 + 2 * n :].reshape(-1, 3).T

    def refuse(wrong: np.ndarray, start: int, stride: int, reason: str) -> None:
        if wrong.any():
            line = _line(text, start + stride * int(np.argmax(wrong)))
            raise InputError(f"{line}: {reason}. {_AGAIN}")

    refuse(sigma < 0, 1, 2, "the standard deviation is negative")
    pairs = (1 + 2 * n, 3)
    low, high = np.minimum(first, second), np.maximum(first, second)
    unknown = (low < 1) | (high > n) | (low % 1 != 0) | (high % 1 != 0)
    refuse(unknown, *pairs, f"assets are numbered from 1 to {n}")
    i, j = low.astype(int) - 1, high.astype(int) - 1
    repeated = np.ones(i.size, bool)
    repeated[np.unique(i * n + j, return_index=True)[1]] = False
    refuse(repeated, *pairs, "this pair of assets was given before")
    refuse(np.abs(rho) > 1 + _ROUNDING, *pairs, "the correlation is outside [-1, 1]")
    refuse((i == j) & (rho < 1 - _ROUNDING), *pairs, "an asset's correlation with itself must be 1")
    correlation = np.empty((n, n))
    correlation[i, j] = correlation[j, i] = rho
    return Stated(mean, correlation * np.outer(sigma, sigma))


def read_indtrack(text: str) -> RawTable:
    """The stocks' prices. The index is left out: it is the benchmark, not a holding."""
    n, periods = _claims(text, 2)
    length = periods + 1
    limits.check_table(length, n)
    values = _counted(text, 2 + (n + 1) * length, f"{n} stocks over {periods} periods")
    names = default_names(n)

    def locate(period: int, asset: int) -> str:
        return f"{_line(text, 2 + (asset + 1) * length + period)}, {names[asset]}"

    prices = values[2 + length :].reshape(n, length).T
    return RawTable(
        prices, names, None, np.arange(length), locate, stated_kind="prices", periods_per_year=52
    )
