"""How numbers are typed. One rule serves every option: 0.04, 4e-2 and 4% are the same."""

import csv
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from popl_jax._market.rates import (
    PER_YEAR,
    THOUSANDS,
    WITH_COMMA,
    PerYear,
    mixed_units,
    number,
    with_point,
)
from popl_jax._util import DataWarning, InputError, checks, warn

TIMED = (
    "rate",
    "funding_rate",
    "rival_rate",
    "deposit_rate",
    "target",
    "mean_shift",
    "capital_cost",
    "benchmark",
)
_TIMED = tuple(f"--{name.replace('_', '-')}" for name in TIMED)
_FRACTIONS = ("--alpha", "--share", "--maintenance", *_TIMED)
_GROUPED_MONEY = re.compile(  # in threes, or as India's 12,34,567
    r"(?P<whole>[1-9]\d{0,2}(?P<mark>[,.'’ \u00a0\u202f])(?:\d{2,3}(?P=mark))*\d{3})"
    r"(?:(?!(?P=mark))[.,](?P<cents>\d+))?"
)


def money(flag: str, text: str) -> float:
    """An amount as people type it, such as $50,000."""
    text = text.strip(" $€£¥₹")
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        thousands = text.replace(".", "")
        warn(
            f"{flag} {text} was read as {float(text):g}. For thousands, write {thousands}.",
            DataWarning,
        )
    elif found := _GROUPED_MONEY.fullmatch(text):
        return float(f"{found['whole'].replace(found['mark'], '')}.{found['cents'] or 0}")
    return number(text)


def whole(text: str) -> int:
    if re.fullmatch(r"\s*[-+]?\d+\s*", text) or THOUSANDS.fullmatch(text):
        return int(text.replace(",", ""))  # exactly, however long a seed is
    if not (value := number(text)).is_integer():
        raise ValueError
    return int(value)


def _listed(flag: str, text: str, fractions: bool) -> list[str]:
    """The items of a list, unless its commas are really decimal marks."""
    if meant := re.search(r"(?<![^,:=])\s*-?\d+,0\d+%?(?![^,:])", text):
        raise InputError(f"{flag} {with_point(meant[0])}; a comma separates values.")
    pair = WITH_COMMA.fullmatch(text)
    if pair and (pair[3] or (fractions and int(pair[2]) > 0) or THOUSANDS.fullmatch(text)):
        read = " and ".join(f"{number(item):.6g}" for item in text.split(","))
        warn(f"{flag} was read as {read}, but {with_point(text)}.", DataWarning)
    return text.split(",")


def timed(read: Callable[[str], Any], text: str) -> Any:
    """Parse the text with `read`, and wrap the result in `PerYear` if the text says /y."""
    if not PER_YEAR.search(text):
        return read(text)
    amounts = [x for piece in text.split(",") for x in piece.split(":")[:2]]
    if any(number(x) for x in amounts if not PER_YEAR.search(x)):
        raise mixed_units(text)
    return PerYear(read(PER_YEAR.sub("", text)))


class _Spelling(click.ParamType):
    example: str

    def __init__(self, flag: str = "") -> None:
        self._fractions = flag in _FRACTIONS  # whether a value of 1 or more is unlikely
        self._timed = flag in _TIMED

    def read(self, flag: str, text: str) -> Any:
        raise NotImplementedError

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            read = partial(self.read, param.opts[0] if param else "")
            return timed(read, value) if self._timed else read(value)
        except InputError:
            raise
        except ValueError:
            self.fail(f"{value!r} is not valid. Write it as {self.example}.", param, ctx)


class Number(_Spelling):
    name, example = "number", "0.04 or 4%"

    def read(self, flag: str, text: str) -> float:
        return number(text)


class NumberOrFile(Number):
    name, example = "number or file", "4%, 4%/y, or a file that exists"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_file = isinstance(value, str) and (
            value == "made-up-rates" or Path(value).expanduser().is_file()
        )
        return Path(value) if is_file else super().convert(value, param, ctx)


class Money(_Spelling):
    name, example = "money", "50000 or 50,000"

    def read(self, flag: str, text: str) -> float:
        return money(flag, text)


class Whole(_Spelling):
    name, example = "integer", "a whole number, 1000 or 1e3"

    def read(self, flag: str, text: str) -> int:
        return whole(text)


class Length(_Spelling):
    name, example = "length", "a number of rows, or 1y, 3m, 1w or 5d"

    def read(self, flag: str, text: str) -> float | str:
        return text if re.fullmatch(r"[\d.]+[dwmqy]", text, re.IGNORECASE) else number(text)


class Lengths(Length):
    name, example = "lengths", "5d, or a list such as 2d,5d,10d"

    def read(self, flag: str, text: str) -> Any:
        return [Length.read(self, flag, piece.strip()) for piece in text.split(",")]


class Names(_Spelling):
    name, example = "names", "AAA,BBB"

    def read(self, flag: str, text: str) -> list[str]:
        return [name.strip() for name in next(csv.reader([text]), [])]


class Choices(click.Choice):
    """One of the choices, or a list of them."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        typed = value.split(",") if isinstance(value, str) else value
        return [click.Choice.convert(self, x.strip(), param, ctx) for x in typed]


class Pairs(Names):
    name, example = "pairs", "asset=Symbol,value=Total"

    def read(self, flag: str, text: str) -> Any:
        return dict(map(str.strip, pair.split("=", 1)) for pair in super().read(flag, text))  # type: ignore[arg-type,misc]


class Values(_Spelling):
    name, example = "values", "a list 2,3 or a range start:stop:count, as in 0.01:0.49:100"

    def read(self, flag: str, text: str) -> Any:
        import numpy as np

        pieces = []
        for piece in _listed(flag, text, self._fractions):
            start, stop, count = piece.split(":") if ":" in piece else (piece, piece, "1")
            ends, length = (number(start), number(stop)), whole(count)
            if length < 1:
                raise ValueError
            checks.finite(flag.lstrip("-"), ends[0] if length == 1 else ends)
            checks.fits_in_memory(32 * length, "Give a smaller count.", f"The range {piece}")
            values = np.linspace(*ends, length)
            if 2 < length <= 10**5:  # so that 0.15 is not written as 0.15000000000000002
                values[1:-1] = [float(f"{x:.15g}") for x in values[1:-1]]
            pieces.append(values)
        return np.concatenate(pieces)


class ByAsset(_Spelling):
    """One number, one for each asset, or numbers by name. The name "" stands for all the rest."""

    name, example = "values", "0.1, or 0.1,0.2,0.7, or AAA=0.1,BBB=0.2, or 0.2,AAA=0.05"

    def read(self, flag: str, text: str) -> Any:
        pieces = [piece.rpartition("=") for piece in _listed(flag, text, fractions=True)]
        names, values = [name.strip() for name, _, _ in pieces], [number(x[2]) for x in pieces]
        if not any(names):
            return values[0] if len(values) == 1 else values
        if names.count("") > 1:
            raise ValueError
        if len(set(names)) < len(names):
            raise InputError(f"{flag} has {max(names, key=names.count)!r} twice. Keep one.")
        return dict(zip(names, values, strict=True))


def by_asset(typed: Any, names: list[str]) -> Any:
    """Convert what `ByAsset` read to the form that the library takes."""
    if not isinstance(typed, dict) or "" not in typed:
        return typed
    return dict.fromkeys(names, typed[""]) | {name: x for name, x in typed.items() if name}
