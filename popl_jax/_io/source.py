"""Telling formats apart by their content.

The readers of tables are imported when one is met, since a stated market need not wait for pandas.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from popl_jax._io.formats.saved import read_market
from popl_jax._market import plausibility
from popl_jax._market.empirical import EmpiricalDistribution
from popl_jax._market.market import Market, data_of, market_of
from popl_jax._util import (
    DataWarning,
    InputError,
    PathLike,
    checks,
    default_names,
    listed,
    local_path,
    warn,
)

from .formats import archives, datasets, encoding, made_up, orlib
from .table import Hints, RawTable, Stated

Source = PathLike | Sequence[PathLike]

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _read_text(data: bytes, stem: str, hints: Hints) -> Stated | RawTable:
    """A saved market, an OR-Library file or a text table, told apart by content."""
    text, assumed = encoding.decode(data, hints.encoding)
    if text[:1000].lstrip().startswith(("{", "[{", "[[")):
        if assumed:
            raise InputError(
                "JSON must be UTF-8. Save it as UTF-8, or pass its encoding (--encoding)."
            )
        return _in_own_units(read_market(text), hints)
    if orlib.is_port(text):
        return _in_own_units(orlib.read_port(text), hints)
    if orlib.is_indtrack(text):
        _refuse(hints, "table")
        return orlib.read_indtrack(text)
    from popl_jax._io.formats.text import text_table

    guess = "The file is not UTF-8, so it was read as Windows-1252."
    try:
        table = text_table(text, stem, hints)
    except InputError as error:
        if assumed and not str(error).isascii():
            raise InputError(
                f"{error} {guess} If that is wrong, pass encoding= (--encoding)."
            ) from None
        raise
    if assumed and (suspect := [name for name in table.names if not name.isascii()]):
        hint = f"If {listed(suspect)} looks wrong, pass encoding= (--encoding)."
        warn(f"{guess} {hint}", DataWarning)
    return table


def _read_bytes(data: bytes, stem: str, hints: Hints) -> Stated | RawTable:
    """One file of any format, told apart by its first bytes."""
    if data.startswith(archives.ZIP):
        from popl_jax._io.formats.excel import excel_table

        return excel_table(data, stem, hints)
    if hints.sheet is not None:
        raise InputError("sheet applies to Excel workbooks only. Leave it out.")
    if data.startswith(archives.PARQUET):
        from popl_jax._io.formats.parquet import parquet_table

        _refuse(hints, "table")
        return parquet_table(data, stem, hints)
    if data.startswith(_OLD_EXCEL):
        raise InputError("It is an old or password-protected workbook. Save it as plain .xlsx.")
    return _read_text(data, stem, hints)


def _refuse(hints: Hints, *options: str) -> None:
    if given := [name for name in options if getattr(hints, name) is not None]:
        raise InputError(
            f"Leave out {listed(given, str)}: it applies only to a history in a text file."
        )


def _in_own_units(stated: Stated, hints: Hints) -> Stated:
    _refuse(hints, "percent", "decimal", "table")
    return stated


@contextmanager
def about(source: object) -> Iterator[None]:
    """Put the source's name before any error of the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except FileNotFoundError as error:
        named = "" if error.filename in (None, str(source)) else f" as {error.filename}"
        raise InputError(
            f"{source}: no such file{named}, nor a data set (port0 to port5, made-up-prices, "
            "made-up-daily; or as a book, made-up-book)."
        ) from None
    except OSError as error:
        hint = "Name a readable file."
        raise InputError(f"{source}: cannot read it ({error.strerror}). {hint}") from None


def read_files(paths: Sequence[PathLike], hints: Hints) -> Stated | RawTable:
    """One table from a file, or from several files, folders or archives joined."""
    if (name := str(paths[0])) in made_up.HISTORIES and not paths[1:] and not os.path.exists(name):
        return _read_bytes(made_up.HISTORIES[name]().encode(), name, hints)
    unpacker = archives.Unpacker()
    files = [file for path in paths for file in archives.files_of(local_path(path))]
    contents = [item for file in files for item in unpacker.contents(file)]
    stems = [archives.stem(name) for name, _ in contents]
    if len(contents) == 1:
        return _read_bytes(contents[0][1], stems[0], hints)
    from popl_jax._io.history.join import joined

    tables = []
    for i in hints.chosen(stems):
        with about(contents[i][0]):
            table = _read_bytes(contents[i][1], stems[i], hints)
            if not isinstance(table, RawTable) or table.dates is None:
                raise InputError(
                    "Files are joined on their dates, and it has none. Move it out of the folder, "
                    "or leave it out of the list."
                )
        tables.append((stems[i], table))
    whole = joined(tables)
    return replace(whole, offered=whole.offered | set(stems))


def _market_of(stated: Stated, hints: Hints) -> Market:
    """The market that a file states, with the user's choice of assets."""
    _refuse(hints, "kind", "dayfirst", "min_history")
    period = dict(stated.period or {})
    if hints.periods_per_year is not None:
        period["periods_per_year"] = hints.periods_per_year
    if stated.factors is not None:
        whole = Market.from_factors(stated.mean, *stated.factors, names=stated.names, **period)
    else:
        whole = Market(*stated[:3], **period, nearest_valid=hints.nearest_valid)
    data = replace(data_of(whole), implausible=stated.implausible or {})
    if stated.scenarios is not None:
        data = replace(data, scenarios=EmpiricalDistribution.saved(*stated.scenarios, data.mean))
    if hints.columns is not None or hints.exclude is not None:
        data = data.only(hints.final_choice(data.names, set()))
    if implausible := data.implausible_assets():
        warn(
            f"{plausibility.in_words(implausible)}, which is not like any investment. If a table "
            "is in percent, pass percent=True (--percent); otherwise check its units and its "
            "period.",
            DataWarning,
        )
    return market_of(data)


def _names_in(found: Stated | RawTable) -> list[str]:
    if isinstance(found, Stated) and found.names is None:
        return default_names(len(found.mean))
    return list(map(str, found.names))


def read(source: Source, hints: Hints, needs_history: bool = False) -> Any:
    """The clean returns in `source`, as a frame; or the `Market` that it states."""
    paths: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            f"Give a data set's name, a path or a list of paths, not {type(source).__name__}. For "
            "a table in memory use Market.from_prices or Market.from_returns."
        )
    with about(listed(paths, str, most=2)):
        if len(paths) == 1 and paths[0] in datasets.NAMES:
            found: Any = _in_own_units(datasets.load(paths[0]), hints)
            hints = hints.by_name(lambda _: _names_in(found))
        else:
            hints = hints.by_name(lambda plain: _names_in(read_files(paths, plain)))
            found = read_files(paths, hints)
        if isinstance(found, Stated):
            if needs_history:
                raise InputError("It holds a mean and covariance. Give a price or return history.")
            return _market_of(found, hints)
        if hints.nearest_valid:
            raise InputError(
                "nearest_valid applies only to a covariance matrix, not to a history. Leave it out."
            )
        from popl_jax._io.history.clean import clean
        from popl_jax._io.history.probabilities import stated_scenarios

        if not needs_history and (scenarios := stated_scenarios(found, hints)):
            read_already = {*(hints.exclude or ())} - {*scenarios.names}
            exclude = [x for x in hints.exclude or () if x not in read_already] or None
            return _market_of(scenarios, replace(hints, kind=None, exclude=exclude))
        checks.asset_count(len(hints.chosen(found.names)), "The table", hints.wide)
        return clean(found, hints)
