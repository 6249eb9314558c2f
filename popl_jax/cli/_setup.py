"""What every command does first: check its outputs, read its input, find compiled code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from .. import _reading
from .._base import PICTURE_ENDINGS, TABLE_ENDINGS, InputError, checks, ending, writable
from ..market import Market, as_market
from . import _compiled
from ._numbers import by_asset
from ._report import Report

_FILE_FORMS = (*TABLE_ENDINGS, "json")


def note(message: str) -> None:
    click.echo(f"popl: {message}", err=True)


def refuse_overwriting(source: str, *outputs: str | None) -> None:
    for path in filter(None, outputs):
        if writable(path) == Path(source).expanduser().resolve():
            raise InputError(f"{path} is the input file. Write to another name.")


def _report(form: str | None, output: str | None, plot: str | None) -> Report:
    if plot and ending(plot) not in PICTURE_ENDINGS:
        raise InputError(f"--plot {plot}: end the name in .png, .svg or .pdf.")
    if output and form in (None, "table"):
        if (form := ending(output)) not in _FILE_FORMS:
            raise InputError(
                f"--output {output}: end the name in .csv, .tsv, .json, .xlsx or .parquet, "
                "or give --format csv or json."
            )
    elif output and ending(output) in _FILE_FORMS and ending(output) != form:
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

    def market_for_loan(self, options: dict[str, Any]) -> Market:
        """The market, with `options` completed from it and half-stated loans pointed out."""
        source = click.get_current_context().get_parameter_source
        typed = {name for name in ("rate", "limit") if source(name) != ParameterSource.DEFAULT}
        if typed == {"rate"}:
            note("note: --rate with no --limit means no loan. Add one, as in --limit 1.")
        if typed == {"limit"} and options["limit"].any():
            note("note: --limit with no --rate means a free loan. Add one, as in --rate 3%.")
        market = self.market(options["rate"])
        if "max_weight" in options:
            options["max_weight"] = by_asset(options["max_weight"], market.names)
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
    _compiled.keep()
    return Run(source, found, horizon, options.pop("shrinkage"), report)


@contextmanager
def client_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from .._running.jobs import connect

    with connect(address) as client:
        yield client
