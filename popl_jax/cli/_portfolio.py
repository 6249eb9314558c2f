"""Commands for the borrower's problem and the rate decision."""

from typing import Any

import click

import popl_jax as pj

from . import _options as opt


def _crossed(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Each named list on an axis of its own, so that every combination is solved."""
    return options | {
        name: options[name].reshape(-1, *[1] * after) for after, name in enumerate(reversed(names))
    }


def _beside(calibration: Any, in_force: bool) -> dict[str, Any]:
    """The two ceilings, and a word on which one the answer goes by."""
    from ._setup import note

    if calibration is None:
        return {}
    if not in_force:
        note(
            "note: the model's promise is often broken. Go by calibrated_ceiling with --calibrate."
        )
    return {"model_ceiling": calibration.model_ceiling, "calibrated_ceiling": calibration.ceiling}


@click.command()
@opt.together(opt.alpha("0.05"), opt.loan, opt.calibrate, opt.constraints, opt.method)
@opt.together(opt.market, opt.hardware, opt.output)
def solve(calibrate: bool, **options: Any) -> None:
    """The optimal portfolio, with its holdings."""
    from ._setup import start

    run = start(options)
    found = run.market_for_loan(options)
    options = _crossed(options, "alpha", "rate", "limit")
    calibration = run.calibration(options, required=calibrate)
    if calibrate:
        result = calibration.solve(**{x: options[x] for x in ("rate", "limit", "deposit_rate")})
    else:
        result = pj.solve(found, **options)
    run.report.table(result, **_beside(calibration, calibrate))
    run.explain_no_loan(options["limit"], result.loan)


@click.command()
@opt.together(opt.alpha(), opt.loan, opt.constraints, opt.method)
@click.option("--weights", is_flag=True, help="Keep the weights too.")
@opt.together(opt.market, opt.hardware, opt.scale_out, opt.output, opt.plot)
def sweep(scheduler: str | None, **options: Any) -> None:
    """The frontier: every combination of alpha, rate and limit."""
    from . import _report
    from ._setup import client_at, start

    run, dims = start(options), ("alpha", "rate", "limit")
    found = run.market_for_loan(options)
    with client_at(scheduler) as client:
        result = pj.sweep(found, client=client, **options)

    def text() -> str:
        if result["gamma"].size <= _report.MOST_ROWS:
            return _report.readable(next(_report.rows_of(result, dims)))
        fields = (*dims, "gamma", "loan", "expected_return", "volatility", "gap")
        grid = " x ".join(f"{result.sizes[dim]:,} {dim}" for dim in dims)
        ranges = _report.ranges({name: result[name] for name in fields})
        return f"{grid}\n{ranges}\n{_report.certified(result['converged'])}"

    run.report.show(_report.rows_of(result, dims), text)
    run.explain_no_loan(options["limit"], result["loan"][:, options["rate"].argmin()])
    borrows, curves = options["limit"].any(), result.sizes["alpha"] > 1
    has_baseline = not (result.attrs["capped"] and options["limit"].all())
    wanted = {
        "frontier": True,
        "loan": borrows or options["deposit_rate"] is not None,
        "gain": borrows and curves and has_baseline and result.sizes["rate"] >= 5,
        "mix": curves and options["weights"],
    }
    run.report.draw(result, *(panel for panel, shown in wanted.items() if shown))


@click.command()
@opt.alpha()
@opt.values("--share", "0.5", "The lender's share of the gain, in [0, 1).")
@opt.limit("1")
@opt.optional_values("--funding-rate", "What the lender pays for money. It adds the floor.")
@opt.together(
    opt.tail_df, opt.calibrate, opt.method, opt.market, opt.hardware, opt.output, opt.plot
)
def rate(calibrate: bool, **options: Any) -> None:
    """The interest rate that pays both borrower and lender."""
    from ._setup import note, start

    run, funded = start(options), options["funding_rate"] is not None
    several = len(set(options["alpha"])) > 1
    options = _crossed(options, "alpha", "share", "limit", *["funding_rate"] * funded)
    calibration = run.calibration(options, required=calibrate)
    if calibrate:
        terms = {x: options[x] for x in ("share", "limit", "funding_rate", "tail_df")}
        decision, beside = pj.decide_rate(calibration, **terms), {}
    else:
        decision, beside = pj.decide_rate(run.market, **options), _beside(calibration, False)
        beside.pop("model_ceiling", None)  # it is `ceiling`
    run.report.table(decision, weights=False, **beside)
    if decision.message:
        note(decision.message)
    if decision.viable.any() and not funded:
        note("note: this lender pays nothing for money and never loses. Add --funding-rate.")
    run.report.draw(decision, "ceiling", *["mix"] * several)


def _model(name: str, summary: str, parameter: str, meaning: str) -> click.Command:
    @click.command(name, help=summary)
    @opt.values(f"--{parameter}", None, meaning)
    @opt.together(opt.loan, opt.market, opt.tol, opt.output)
    def command(**options: Any) -> None:
        from ._setup import start

        run, model = start(options), getattr(pj, name.replace("-", "_"))
        arguments = _crossed(options, parameter.replace("-", "_"), "rate", "limit")
        run.report.table(model(run.market_for_loan(options), **arguments))

    return command


@click.command()
@click.option(
    "--output",
    "-o",
    metavar="FILE",
    help="Save it: .json, or a table as .csv, .tsv, .xlsx or .parquet.",
)
@opt.market
def market(output: str | None, **options: Any) -> None:
    """The means and volatilities read from a file."""
    from ._report import save_market, text_table
    from ._setup import refuse_overwriting, start

    refuse_overwriting(options["market"], output)
    found = start(options).market
    if output:
        save_market(found, output)
    columns = {"asset": found.names, "mean": found.mean, "volatility": found.volatility}
    click.echo(text_table(columns))


COMMANDS = [
    solve,
    sweep,
    rate,
    market,
    _model("markowitz", "Least variance for a target mean.", "target", "Least expected return."),
    _model(
        "roy", "Least chance of a return below a target.", "target", "The return to stay above."
    ),
    _model(
        "mean-variance",
        "Variance traded against mean.",
        "risk-aversion",
        "Weight on variance, in [0, 1].",
    ),
]
