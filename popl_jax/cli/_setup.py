"""What every command does first: check its outputs, read its input, find compiled code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from popl_jax import _io
from popl_jax._io.inputs import as_market
from popl_jax._market import unit_mistakes
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, converter_of, period_of
from popl_jax._market.period import Period
from popl_jax._market.rates import RateConverter
from popl_jax._util import (
    PICTURE_ENDINGS,
    TABLE_ENDINGS,
    InputError,
    checks,
    ending,
    listed,
    writable,
)
from popl_jax._util.compile_cache import enable_compile_cache
from popl_jax._version import __version__

from . import _units
from ._flags import with_flags
from ._numbers import TIMED, by_asset
from ._report import Report
from ._rules import take_constraints
from ._views import Views

_FILE_FORMS = (*TABLE_ENDINGS, "json")
BY_THE_MODEL = (
    "note: real returns often fall below the model's gamma. --calibrate uses an out-of-sample "
    "estimate."
)
_ON_ITS_OWN_PAST = (
    "note: the portfolio is evaluated on the history that it was chosen on, so the result is "
    "optimistic. popl backtest --risk cvar shows what such portfolios earned out of sample."
)


def ceilings(calibration: Any) -> dict[str, Any]:
    if calibration is None:
        return {}
    return {"model_ceiling": calibration.model_ceiling, "calibrated_ceiling": calibration.ceiling}


def note(message: str) -> None:
    click.echo(f"popl: {with_flags(message)}", err=True)


def refuse_overwriting(sources: tuple[str, ...], *outputs: str | None) -> None:
    for path in filter(None, outputs):
        if writable(path) in [Path(source).expanduser().resolve() for source in sources]:
            raise InputError(f"{path} is the input file. Write to another name.")


def checked_report(form: str | None, output: str | None, plot: str | None) -> Report:
    """Where and in what format to write, checked before any work is done."""
    if plot and ending(plot) not in PICTURE_ENDINGS:
        raise InputError(f"--plot {plot}: end the name in .png, .svg or .pdf.")
    if output and form in (None, "table"):
        if (form := ending(output)) not in _FILE_FORMS:
            raise InputError(
                f"--output {output}: end the name in .csv, .tsv, .json, .xlsx or .parquet, "
                "or give --format csv or json."
            )
    elif output and ending(output) in _FILE_FORMS and ending(output) != form:
        raise InputError(f"--format {form} does not match --output {output}. Remove --format.")
    return Report(form or "table", output, plot)


def _read(sources: tuple[str, ...], hints: _io.Hints, horizon: Any) -> Any:
    """Read the sources, and say what was found."""
    found = _io.read(sources, hints)
    if not isinstance(found, Market):
        found = found if hints.keep_gaps else _io.without_failed(found)
        per = f"; figures are per {period_of(found).over(horizon)}" if horizon != 1 else ""
        note(f"read {listed(sources, str, most=2)}: {_io.describe(found)}{per}")
    return found


@dataclass
class Run:
    source: str
    found: Any  # a Market, or a history of returns
    horizon: Any  # rows, or a duration
    estimator: Estimator
    hints: _io.Hints
    report: Report
    views: Views | None = None
    draws: dict[str, Any] | None = None  # if a history is to be taken as scenarios

    @cached_property
    def market(self) -> Market:
        if self.draws is None:
            market = as_market(self.found, self.horizon, self.estimator)
        else:
            market = Market.from_scenarios(self.found, horizon=self.horizon, **self.draws)
        return market if self.views is None else self.views.blend(market, self.per_period)

    @property
    def names(self) -> list[str]:
        return self.found.names if isinstance(self.found, Market) else list(self.found.columns)

    @property
    def period(self) -> Period:
        return self._yardstick.period

    def another_market(self, source: str) -> Market:
        """Read with the same options."""
        if self.views is not None:
            raise InputError(
                "--view applies to one market only. Save each with popl market --view first."
            )
        return as_market(_read((source,), self.hints, self.horizon), self.horizon, self.estimator)

    def with_gaps(self, sources: tuple[str, ...]) -> Any:
        """Every asset and every row, whichever the portfolios are chosen from."""
        self.returns()
        hints = replace(self.hints, keep_gaps=True, min_history=None, columns=None, exclude=None)
        try:
            return _io.read(sources, replace(hints, wide=True), needs_history=True)
        except InputError:  # what was left out may be no asset at all
            return _io.read(
                sources, replace(self.hints, keep_gaps=True, min_history=None), needs_history=True
            )

    @cached_property
    def _yardstick(self) -> RateConverter:
        return converter_of(self.found, self.horizon)

    def per_period(self, name: str, typed: Any) -> Any:
        if typed is None:
            return None
        values = self._yardstick.converted(name, typed, checks.finite, typed=True)
        return values if values.ndim else float(values)

    def explain_no_loan(self, limit: Any, loan: Any) -> None:
        # For daily data the library has warned already.
        hint = "" if self.period.is_a_day else self.period.hint(self._yardstick.moments()[1])
        if hint and limit.any() and loan.max() <= 0:
            note(f"note: no one borrows. {hint}")

    def market_for_loan(self, options: dict[str, Any], has_other_rates: bool = False) -> Market:
        """The market, with `options` completed from it and half-stated loans pointed out."""
        source = click.get_current_context().get_parameter_source
        typed = {name for name in ("rate", "limit") if source(name) != ParameterSource.DEFAULT}
        if typed == {"rate"}:
            note("note: --rate with no --limit means no loan. Add one, as in --limit 1.")
        if typed == {"limit"} and options["limit"].any() and not has_other_rates:
            note("note: --limit with no --rate means a free loan. Add one, as in --rate 3%.")
        if "max_weight" in options:
            options["max_weight"] = by_asset(options["max_weight"], self.market.names)
        return self.market

    def can_calibrate(self, options: dict[str, Any]) -> bool:
        from popl_jax._portfolio.calibration.promise import LEAST_ROWS

        has_history = not isinstance(self.found, Market) and len(self.found) >= LEAST_ROWS
        is_plain = self.views is None and self.draws is None
        return has_history and is_plain and options.get("max_weight") is None

    def calibration(self, options: dict[str, Any], required: bool) -> Any:
        """The calibration of a history; None where it cannot be had and was not asked for."""
        from popl_jax._portfolio.calibration.calibrate import calibrate
        from popl_jax._portfolio.calibration.promise import LEAST_ROWS

        if required:
            if self.views is not None:
                raise InputError(
                    "A --view has no history, so it cannot be combined with --calibrate. Remove "
                    "one."
                )
            for name, usual in (("max_weight", None), ("method", "auto"), ("risk", "var")):
                if options.get(name, usual) != usual:
                    raise InputError(
                        f"--calibrate cannot be combined with --{name.replace('_', '-')}. Remove "
                        "one."
                    )
        elif not self.can_calibrate(options):
            if (
                self.draws is None
                and not isinstance(self.found, Market)
                and len(self.found) < LEAST_ROWS
            ):
                note(f"note: a calibrated ceiling needs at least {LEAST_ROWS} returns.")
            return None
        shared = {
            name: options[name] for name in ("alpha", "constraints", "tol", "device", "dtype")
        }
        shared["short_fee"] = options.get("short_fee")
        return calibrate(self.returns(), horizon=self.horizon, estimator=self.estimator, **shared)

    def delisting_return(self, typed: Any) -> Any:
        """The delisting return for the library.

        A bare number is for the assets that are not named.
        """
        if not isinstance(typed, dict):
            return typed
        history = _io.with_gaps(self.returns())
        ended = history.delisted & ~history.failed
        return by_asset(typed, [x for x, ends in zip(history.names, ended, strict=True) if ends])

    def last_prices(self) -> Any:
        return None if isinstance(self.found, Market) else _io.fact(self.found, "last_prices")

    def returns(self) -> Any:
        if isinstance(self.found, Market):
            raise InputError(f"{self.source} holds a mean and covariance. Give a history.")
        return self.found


def _inputs(run: Run) -> list[tuple[str, str]]:
    """How the result was made, with the defaults that applied."""
    context, found = click.get_current_context(), run.found
    read = repr(found) if isinstance(found, Market) else _io.describe(found)
    facts = {"command": context.obj, "version": __version__, "read": read, "period": run.period}
    for option in context.command.params:
        defaulted = context.get_parameter_source(option.name or "") == ParameterSource.DEFAULT
        if defaulted and isinstance(option.default, str | int | float):
            facts[f"{option.opts[0]} (default)"] = option.default
    return [(name, str(value)) for name, value in facts.items()]


def _draws(options: dict[str, Any], found: Any, estimator: Estimator) -> dict[str, Any] | None:
    """The options for drawing scenarios from a history; None if none are wanted."""
    draws = {name: options.pop(f"scenario_{name}", None) for name in ("count", "seed")}
    is_wanted = options.pop("as_scenarios", False) or options.get("risk") == "cvar"
    if not is_wanted or isinstance(found, Market):
        if given := [name for name, value in draws.items() if value is not None]:
            if draws["count"] is not None:
                checks.whole("--scenario-count", draws["count"])
            raise InputError(
                f"--scenario-{given[0]} applies only to a history that is used as scenarios. "
                "Remove it."
            )
        return None
    if not estimator.is_plain:
        raise InputError("Scenarios are not estimated. Remove --estimator and --shrinkage.")
    return draws


def start(options: dict[str, Any], keep_gaps: bool = False) -> Run:
    """Take the market and output options out of `options`, leaving the library's keywords.

    `keep_gaps` is for the commands that go by what was earned or lost, and not by an estimate.
    """
    # The commonest mistakes are refused before a large file is read or JAX is started.
    checks.risk_levels(options.get("alpha", ()))
    for name in ("rate", "limit"):
        typed = options.get(name)
        checks.non_negative(name, () if typed is None else getattr(typed, "value", typed))
    sources, horizon = options.pop("market"), options.pop("horizon", 1)
    if not isinstance(horizon, str):
        checks.positive("horizon", horizon)
    report = checked_report(*(options.pop(name, None) for name in ("form", "output", "plot")))
    rules = filter(
        None, map(options.get, ("groups", "sectors", "linear", "benchmark_weights", "previous"))
    )
    refuse_overwriting((*sources, *rules), report.output, report.plot)
    has_covariance, views = "shrinkage" in options, Views.taken(options)
    estimator = Estimator.of(options.pop("estimator", None), options.pop("shrinkage", None) or None)
    options["wide"] = estimator.shrinks or not has_covariance
    options |= {"keep_gaps": keep_gaps, "has_options": True}
    hints = _io.Hints(**{field.name: options.pop(field.name) for field in fields(_io.Hints)})
    found, source = _read(sources, hints, horizon), listed(sources, str, most=2)
    run = Run(
        source, found, horizon, estimator, hints, report, views, _draws(options, found, estimator)
    )
    if options.get("risk") == "cvar":
        market = found if isinstance(found, Market) else None
        distribution = (
            "a normal distribution"
            if market is not None and market.scenarios is None
            else "the scenarios"
        )
        note(f"gamma, and so each ceiling, is the mean of the worst alpha of {distribution}.")
        if market is None and click.get_current_context().info_name != "backtest":
            note(_ON_ITS_OWN_PAST)
    run.report = replace(report, period=str(run.period), inputs=_inputs(run))
    options |= {name: run.per_period(name, options[name]) for name in TIMED if name in options}
    _units.warn_of_percentages(options)
    click.get_current_context().with_resource(unit_mistakes.judged_as_typed())
    if "max_share" in options:
        options["constraints"] = take_constraints(options, run.names)
    enable_compile_cache()
    return run


@contextmanager
def client_at(address: str | None) -> Iterator[Any]:
    """A Dask client for the block; None without an address."""
    if address is None:
        yield None
        return
    from popl_jax._engine.jobs import connect

    with connect(address) as client:
        yield client
