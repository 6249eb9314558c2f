"""Commands for the borrower's problem."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj
from popl_jax._results.points import certified

from . import _options as opt

if TYPE_CHECKING:
    from ._setup import Run


def _solved(run: "Run", options: dict[str, Any], calibrate: bool) -> tuple[Any, dict[str, Any]]:
    """The optimum; and the two ceilings, if they can be had."""
    from ._setup import ceilings

    calibration = run.calibration(options, required=calibrate)
    if not calibrate:
        return pj.solve(run.market, **options), ceilings(calibration)
    terms = {name: options[name] for name in ("rate", "limit", "deposit_rate")}
    return calibration.solve(**terms), ceilings(calibration)


def _in_money(run: "Run", result: Any, orders: Any, beside: dict[str, Any]) -> dict[str, float]:
    """The gain or loss on the orders in a bad term, and in the history's worst term."""
    from popl_jax._io.inputs import history_with_gaps
    from popl_jax._report.advice.past import Past

    risk, invested = (
        {"alpha": result.alpha.item(), "rate": result.rate.item()},
        orders.amounts.sum(),
    )
    interest = orders.loan * result.rate.item() - orders.cash * (result._deposit_rate or 0)
    if beside:
        risk["calibrated_ceiling"] = beside["calibrated_ceiling"].item()
    risk["bad_outcome"] = (
        invested * risk["calibrated_ceiling"] - interest
        if beside
        else orders.capital * orders.gamma
    )
    rows = round(run.market.horizon)
    if not isinstance(run.found, pj.Market) and invested and 1 <= rows <= len(run.found):
        past = history_with_gaps(run.found).filled_frame()
        worst = Past(past[orders.names], rows).worst(orders.amounts / invested)
        risk["worst_outcome"] = invested * worst.mix_return - interest
    return risk


@click.command()
@opt.together(opt.alpha("0.05"), opt.loan, opt.calibrate, opt.caps, opt.linear_rules, opt.shorts)
@opt.optional_values("--max-assets", "The most assets that may be held. A list compares several.")
@opt.search_rules
@click.option("--capital", type=opt.MONEY, help="List the orders for this amount of own capital.")
@opt.together(opt.method, opt.risk, opt.draws, opt.market, opt.hardware, opt.output, opt.plot)
def solve(calibrate: bool, capital: float | None, max_assets: Any, **options: Any) -> None:
    """Find the optimal portfolio, and list its holdings."""
    from . import _report
    from ._setup import BY_THE_MODEL, note, start

    counts = [None] if max_assets is None else [int(x) if x % 1 == 0 else x for x in max_assets]
    options["max_assets"] = counts[0]
    run = start(options)
    run.market_for_loan(options)
    options = opt.crossed(options, "alpha", "rate", "limit")
    if capital is not None and len(counts) > 1:
        raise pj.InputError("Orders are for one portfolio. Give one --max-assets.")
    found = {counts[0]: _solved(run, options, calibrate)}
    for count in counts[1:]:
        rules = replace(options["constraints"], max_assets=count)
        found[count] = _solved(run, options | {"constraints": rules}, calibrate)
    result, beside = found[counts[0]]
    if not calibrate and run.can_calibrate(options):
        note(BY_THE_MODEL)
    if capital is not None:
        orders = result.orders(capital, run.last_prices())
        run.report.orders(orders, _in_money(run, result, orders, beside), result.risk)
    elif len(found) == 1:
        run.report.table(result, **beside)
    else:
        parts = [
            _report.rows(each, **more, max_assets=count) for count, (each, more) in found.items()
        ]
        run.report.rows(_report.Rows.joined(parts))
    run.explain_no_loan(options["limit"], result.loan)
    if len(found) > 1:
        run.report.draw({count: each for count, (each, _) in found.items()}, "cardinality")
    else:
        panels = ["portfolio", *["outcomes"] * (result.risk == "cvar")]
        run.report.draw(result, *(panels if result.gamma.size == 1 else ["frontier"]))


def _markets(run: "Run", first: Any, others: tuple[str, ...], resample: int | None) -> Any:
    """The markets that a sweep is over."""
    from popl_jax._market.scenarios import estimates_from_rows

    if resample is None:
        return {run.source: first} | {x: run.another_market(x) for x in others} if others else first
    if others or first.scenarios is not None:
        raise pj.InputError("--resample applies only to one market with normal returns. Remove it.")
    return estimates_from_rows(first, count=resample)


@click.command()
@opt.together(
    opt.alpha(), opt.loan, opt.caps, opt.rules, opt.shorts, opt.method, opt.risk, opt.draws
)
@click.option("--weights", is_flag=True, help="Include the portfolio weights in the result.")
@click.option(
    "--compare",
    metavar="MARKET",
    multiple=True,
    help="Another market to compare. It may be repeated.",
)
@click.option(
    "--resample",
    type=opt.WHOLE,
    help="Sweep this many resampled estimates, to show estimation error.",
)
@opt.vary
@opt.together(opt.market, opt.hardware, opt.scale_out, opt.output, opt.plot)
def sweep(scheduler: str | None, **options: Any) -> None:
    """Solve every combination of alpha, rate, limit, market and constraints."""
    from . import _report, _tables, _texts
    from ._setup import client_at, refuse_overwriting, start

    refuse_overwriting(options["compare"], options["output"], options["plot"])
    run = start(options)
    found = _markets(
        run, run.market_for_loan(options), options.pop("compare"), options.pop("resample")
    )
    with client_at(scheduler) as client:
        result = pj.sweep(found, client=client, **options)
    dims = tuple(map(str, result["gamma"].dims))

    def text() -> str:
        if result["gamma"].size <= _texts.MOST_ROWS:
            return _texts.readable(next(_report.rows_of(result, dims)), run.report.period)
        fields = (*dims[-3:], "gamma", "loan", "expected_return", "volatility", "gap")
        grid = " x ".join(f"{result.sizes[dim]:,} {dim}" for dim in dims)
        ranges = _tables.ranges({name: result[name] for name in fields}, run.report.period)
        return f"{grid}\n{ranges}\n{certified(result['converged'])}"

    run.report.show(_report.rows_of(result, dims), text)
    run.explain_no_loan(options["limit"], result["loan"].isel(rate=options["rate"].argmin()))
    borrows, curves = options["limit"].any(), result.sizes["alpha"] > 1
    has_baseline = not (result.attrs["capped"] and options["limit"].all())
    wanted = {
        "frontier": True,
        "loan": borrows or options["deposit_rate"] is not None,
        "gain": borrows and curves and has_baseline and result.sizes["rate"] >= 5,
        "mix": curves and options["weights"],
    }
    run.report.draw(result, *(panel for panel, shown in wanted.items() if shown))


def _model(name: str, summary: str, parameter: str, meaning: str) -> click.Command:
    """The command for one of the classic models."""

    @click.command(name, help=summary)
    @opt.values(f"--{parameter}", None, meaning)
    @opt.together(opt.loan, opt.linear_rules, opt.shorts, opt.market, opt.tol, opt.output)
    def command(**options: Any) -> None:
        from ._setup import start

        run, model = start(options), getattr(pj, name.replace("-", "_"))
        arguments = opt.crossed(options, parameter.replace("-", "_"), "rate", "limit")
        run.report.table(model(run.market_for_loan(options), **arguments))

    return command


@click.command("mean-cvar")
@opt.together(
    opt.alpha("0.05"), opt.values("--target", None, "The lowest acceptable expected return.")
)
@opt.together(opt.loan, opt.linear_rules, opt.shorts, opt.draws, opt.market, opt.tol, opt.output)
def mean_cvar(**options: Any) -> None:
    """Minimise the expected shortfall (CVaR) for a target mean return."""
    from ._setup import start

    options["risk"] = "cvar"
    run = start(options)
    del options["risk"]
    arguments = opt.crossed(options, "alpha", "target", "rate", "limit")
    run.report.table(pj.mean_cvar(run.market_for_loan(options), **arguments))


@click.command()
@click.option(
    "--output",
    "-o",
    metavar="FILE",
    help="Save the market as .json, or as a table in .csv, .tsv, .xlsx or .parquet.",
)
@click.option(
    "--as-scenarios",
    is_flag=True,
    help="Keep the rows of the history as scenarios, for --risk cvar.",
)
@opt.together(opt.draws, opt.market, opt.plot)
def market(output: str | None, **options: Any) -> None:
    """Show the means and volatilities that are read from a file."""
    from ._report import save_market
    from ._setup import refuse_overwriting, start
    from ._tables import text_table

    refuse_overwriting(options["market"], output)
    wants_scenarios = options["as_scenarios"]
    found = (run := start(options)).market
    if wants_scenarios and found.scenarios is None:
        run.returns()
    if output:
        save_market(found, output)
    columns = {"asset": found.names, "mean": found.mean, "volatility": found.volatility}
    click.echo(text_table(columns, run.report.period))
    run.report.draw(found, "mean_variance")


COMMANDS = [
    solve,
    sweep,
    market,
    mean_cvar,
    _model(
        "markowitz",
        "Minimise the variance for a target mean return.",
        "target",
        "The lowest acceptable expected return.",
    ),
    _model(
        "roy",
        "Minimise the probability of a return below a target.",
        "target",
        "The return to stay above.",
    ),
    _model(
        "mean-variance",
        "Trade the variance off against the mean return.",
        "risk-aversion",
        "The weight on the variance, in [0, 1].",
    ),
]
