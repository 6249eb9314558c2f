"""What every command does first: check its outputs, read its input, find compiled code."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import _reading
from .._base import InputError, cache_folder, checks, writable
from ..market import Market, as_market
from ._report import Report

_FILE_FORMS = ("csv", "tsv", "json", "xlsx", "parquet")
_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def note(message: str) -> None:
    click.echo(f"popl: {message}", err=True)


def _keep_compiled_code() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):  # a read-only home only costs the compile time
            folder = cache_folder() / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _ending(path: str) -> str:
    return Path(path).suffix.lower().lstrip(".")


def refuse_overwriting(source: str, *outputs: str | None) -> None:
    for path in filter(None, outputs):
        if writable(path) == Path(source).expanduser().resolve():
            raise InputError(f"{path} is the input file. Write to another name.")


def _report(form: str | None, output: str | None, plot: str | None) -> Report:
    if plot and _ending(plot) not in _PICTURES:
        raise InputError(f"--plot {plot}: end the name in .png, .svg or .pdf.")
    if output and form in (None, "table"):
        if (form := _ending(output)) not in _FILE_FORMS:
            raise InputError(
                f"--output {output}: end the name in .csv, .tsv, .json, .xlsx or .parquet, "
                "or give --format csv or json."
            )
    elif output and _ending(output) in _FILE_FORMS and _ending(output) != form:
        raise InputError(f"--format {form} does not match --output {output}. Drop --format.")
    return Report(form or "table", output, plot)


@dataclass
class Run:
    source: str
    found: Any  # a Market, or a history of returns
    horizon: float
    shrinkage: bool
    report: Report

    def market(self, rates: Any = ()) -> Market:
        market = as_market(self.found, self.horizon, self.shrinkage)
        check_units(market.mean, rates)
        return market

    def returns(self) -> Any:
        if isinstance(self.found, Market):
            raise InputError(f"{self.source} holds a mean and covariance. Give a history.")
        return self.found


def check_units(mean: np.ndarray, rates: Any) -> None:
    asked = np.asarray(rates, float)
    asked = asked[asked > 0]
    if asked.size and asked.min() > mean.max():
        note(
            f"note: every rate asked for is above the best asset's mean ({mean.max():.3g} a "
            "period), so no one borrows. The rate may be yearly while the data are not: scale "
            "them with --horizon (252 for daily data, 52 for weekly, 12 for monthly)."
        )


def start(options: dict[str, Any]) -> Run:
    """Take the market and output options out of `options`, leaving the library's keywords."""
    # The commonest slips are refused before a large file is read or JAX is started.
    checks.risk_levels(options.get("alpha", ()))
    for name in ("rate", "limit"):
        checks.non_negative(name, options.get(name, ()))
    source, horizon = options.pop("market"), checks.positive("horizon", options.pop("horizon"))
    report = _report(*(options.pop(name, None) for name in ("form", "output", "plot")))
    refuse_overwriting(source, report.output, report.plot)
    hints = _reading.Hints(
        *(options.pop(name) for name in ("kind", "percent", "dayfirst", "decimal"))
    )
    found = _reading.read(source, hints, options.pop("sheet"), options.pop("encoding"), Market)
    if not isinstance(found, Market):
        note(
            f"read {source}: {_reading.describe(found)}"
            + (f"; horizon {horizon:g}" if horizon != 1 else "")
        )
    _keep_compiled_code()
    return Run(source, found, horizon, options.pop("shrinkage"), report)


@contextmanager
def client_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from .._running.jobs import connect

    with connect(address) as client:
        yield client
