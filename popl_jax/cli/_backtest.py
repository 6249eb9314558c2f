"""The command that walks forward through a history."""

from typing import TYPE_CHECKING, Any, get_args

import click

import popl_jax as pj
from popl_jax._results.points import certified
from popl_jax._util import warned_once
from popl_jax._util.argument_types import EstimatorName, UniverseRule

from . import _options as opt, _policies
from ._numbers import Choices, Names, by_asset

if TYPE_CHECKING:
    from ._setup import Run

_SETTINGS, _TOP = ("window", "estimator", "constraints"), 10
_NO_LOAN: dict[str, Any] = {"policies": None, "limit": 0, "funding_rate": 0, "cost": 0}
_NO_LOAN |= {"maintenance": None, "delay": 0, "slippage": 0}
_SIDES = {
    "The borrowers": (
        *("uptake", "loan", "growth", "no_loan_growth", "worst_borrower_return"),
        *("drawdown", "no_loan_drawdown", "trading_cost"),
    ),
    "The lender, for each unit of their capital": (
        *("rate", "lender_profit", "worst_lender_profit", "call_rate", "defaults", "worst_loss"),
    ),
}


def _one_or_list(values: list[Any]) -> Any:
    return values if values[1:] else values[0]


def _windows(typed: list[str] | None, rows: int) -> Any:
    if typed is None:
        return max(rows // 2, 2)
    lengths = (x if x == "expanding" else opt.LENGTH.convert(x, None, None) for x in typed)
    return _one_or_list([int(x) if isinstance(x, float) and x % 1 == 0 else x for x in lengths])


def _of_one_setting(run: "Run", result: Any, summary: Any, by: list[str]) -> list[str]:
    from . import _tables

    promise = summary.filter(regex="^alpha$|breach|kupiec|tail_return").drop_duplicates()
    ceilings = result[[name for name in result if str(name).endswith("ceiling")]].mean("period")
    promise = promise.merge(
        ceilings.to_dataframe().add_prefix("mean_").reset_index().drop_duplicates()
    )
    parts = [_tables.text_table(promise, run.report.period)]
    for side, names in _SIDES.items():
        table = summary.filter(["policy", *by, *names])
        parts.append(f"{side}:\n{_tables.text_table(table, run.report.period)}")
    return parts


def _of_study(run: "Run", result: Any, summary: Any, by: str) -> list[str]:
    from popl_jax._lending.stress.ranking import in_words, short_tables

    from . import _tables

    try:
        ranking = pj.rank(result, by)  # type: ignore[arg-type]
    except pj.InputError as error:  # too few periods or settings, which is no fault of the run
        names = [*_SETTINGS, "policy", "alpha", "limit", "growth", "drawdown", "turnover"]
        return [
            _tables.text_table(summary.filter(names), run.report.period),
            _tables.prose(str(error)),
        ]
    best, later = (_tables.text_table(x, run.report.period) for x in short_tables(ranking, _TOP))
    said = _tables.prose(
        f"The best of many settings looks better than it will be in future. {in_words(ranking)}"
    )
    return [
        f"The best by {by.replace('_', ' ').replace('sharpe', 'Sharpe')}, over all "
        f"periods:\n{best}",
        f"{said}\n{later}",
    ]


@click.command()
@_policies.of_model
@click.option(
    "--window",
    type=Names(),
    help="The estimation window: 500 rows, 5y or expanding. A list compares several.  "
    "[default: half the history]",
)
@click.option("--start", help="When the first period begins.  [default: once each window is full]")
@click.option(
    "--universe",
    type=opt.choice(UniverseRule),
    default="fixed",
    help="fixed waits until every asset is listed. changing lets each asset enter once it "
    "has enough history.",
)
@opt.together(opt.vary, opt.max_weight)
@click.option("--weights", is_flag=True, help="With --full, also export each period's weights.")
@click.option(
    "--rank-by",
    type=click.Choice(["sharpe_ratio", "growth", "volatility", "drawdown", "lender_profit"]),
    help="The figure by which to rank several windows, estimators or rules.  [default: "
    "sharpe_ratio]",
)
@_policies.dated_funding
@click.option(
    "--maintenance",
    type=opt.NUMBER,
    help="The maintenance margin: call a loan when equity falls below this share of the assets.",
)
@opt.together(opt.delay, opt.slippage, opt.delisting_return)
@click.option(
    "--lending-limit", is_flag=True, help="Hold every loan to its portfolio's lending limit."
)
@opt.together(opt.cost, opt.calibrate, opt.risk, opt.horizon, opt.shrinkage)
@click.option(
    "--estimator",
    type=Choices(get_args(EstimatorName)),
    default="sample",
    help="The estimator of the means and covariance. A list compares several.",
)
@opt.together(opt.reading, opt.hardware, opt.scale_out, opt.output, opt.plot)
def backtest(
    full: bool, calibrate: bool, scheduler: str | None, rank_by: str | None, **options: Any
) -> None:
    """Walk forward through a history, and report breaches and what each side earned."""
    from popl_jax._portfolio.calibration.promise import LEAST_ROWS

    from . import _report, _tables, _texts
    from ._setup import client_at, start

    if options["weights"] and not (full or options["store"]):
        raise pj.InputError(
            "--weights applies only with --full or --store. Add one of those, or remove it."
        )
    rates, estimators = _policies.take_rate_file(options, "funding_rate"), options["estimator"]
    shrinkage, options["estimator"] = (
        options["shrinkage"] or None,
        min(estimators, key="sample".__eq__),
    )
    run = start(options, keep_gaps=True)
    options["delisting_return"] = run.delisting_return(options["delisting_return"])
    if rates is not None:
        options["funding_rate"] = _policies.dated_rates(run, *rates)
    policies, returns = _policies.take_policies(run, options, ("share:0.5",)), run.returns()
    if options.pop("lending_limit"):
        secured = pj.policies.Secured
        policies = {k: x if isinstance(x, secured) else secured(x) for k, x in policies.items()}
    options |= {"policies": policies, "horizon": run.horizon, "shrinkage": shrinkage}
    options |= {
        "window": _windows(options["window"], len(returns)),
        "estimator": _one_or_list(estimators),
    }
    options |= {name: by_asset(options[name], list(returns)) for name in ("cost", "max_weight")}
    if str(options["start"]).isdigit():
        options["start"] = int(options["start"])
    with warned_once(), client_at(scheduler) as client:
        result = pj.backtest(returns, calibrate=calibrate, client=client, **options)
        settings, window = [x for x in _SETTINGS if x in result.dims], result.attrs.get("window")
        is_plain = not (calibrate or "risk" in result.attrs or options["store"] or settings)
        if (
            is_plain
            and options["max_weight"] is None
            and isinstance(window, int)
            and window >= LEAST_ROWS
        ):
            beside = pj.backtest(returns, calibrate=True, **options | _NO_LOAN)
            result["calibrated_ceiling"] = beside["ceiling"]
            result["calibrated_breach_rate"] = beside["breach_rate"]
            # Programs may read an export by position, so the newer columns come last.
            result = result[sorted(result, key=lambda x: str(x).startswith(("turnover", "equal_")))]
    by: list[Any] = ["alpha", "limit"] if result.sizes["limit"] > 1 else ["alpha"]
    summary = pj.summarize(result, by).reset_index()

    def text() -> str:
        heading = f"{result.sizes['period']:,} periods"
        heading += f", on windows of {window:,} returns." if isinstance(window, int) else "."
        if "called" in result:
            heading += f" {_texts.sale(result.attrs, 'row')}"
        parts = [] if settings else _of_one_setting(run, result, summary, by)
        parts += (
            _of_study(run, result, summary, rank_by or "sharpe_ratio")
            if settings or rank_by
            else []
        )
        return "\n\n".join([_tables.prose(heading), *parts]) + f"\n{certified(result['converged'])}"

    rows = _report.rows_of(result, (*settings, "policy", "period", "alpha", "limit"))
    run.report.show(rows if full else [summary], text)
    run.explain_no_loan(options["limit"], result["loan"])
    run.report.draw(result, "breaches", "wealth", "profit", *["heatmap"] * bool(settings))
