"""Commands for the lender: stress tests and backtests."""

from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj
from popl_jax._market.period import ASSUMED_OBSERVATIONS
from popl_jax._results.points import certified
from popl_jax._util import warned_once
from popl_jax._util.argument_types import Apart

from . import _options as opt
from ._numbers import by_asset
from ._policies import SPELLINGS, dated_funding, dated_rates, named, policy_of, take_rate_file

if TYPE_CHECKING:
    from ._setup import Run

_SHOCKS = ("mean_shift", "volatility_factor", "correlation_shift")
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
_INFORMED = ("offered", "rate", "uptake", "informed_margin")
_USES = {
    "estimation": {"count", "seed", "observations"},
    "shocks": {"count", "seed", *_SHOCKS},
    "bootstrap": {"count", "seed", "block"},
    "rolling": {"window", "step"},
}


def _policies(run: "Run", options: dict[str, Any], defaults: tuple[str, ...]) -> dict[str, Any]:
    """The policies that --policy and --rate name, or else the `defaults`."""
    rates = options.pop("rate")
    fixed = [] if rates is None else [f"fixed:{rate:.12g}" for rate in rates]
    names, clients = [*options.pop("policy"), *fixed] or defaults, options.pop("clients")
    if clients is not None and not any("posted" in name for name in names):
        raise pj.InputError("--clients is for --policy posted:SHARE. Add that, or drop it.")
    return {name: policy_of(text, run, clients) for name, text in named(names).items()}


def _scenarios(run: "Run", market: Any, options: dict[str, Any]) -> tuple[Any, str]:
    """The scenarios asked for, and a line that says what they are."""
    from popl_jax._market.scenarios import estimates_from_rows

    every = {name for names in _USES.values() for name in names}
    given = {name: x for name in sorted(every) if (x := options.pop(name)) is not None}
    kind = options.pop("scenarios") or next(
        (k for k, uses in _USES.items() if set(given) <= uses), "estimation"
    )
    if unused := sorted(set(given) - _USES[kind]):
        raise pj.InputError(
            f"--{unused[0].replace('_', '-')} does not apply to --scenarios {kind}. Drop it."
        )
    if kind == "shocks":
        if not set(given) & set(_SHOCKS):
            given |= {"volatility_factor": [1, 1.5, 2, 3], "correlation_shift": [0, 0.3, 0.6]}
            given["mean_shift"] = [-share * market.volatility.mean() for share in (0, 0.1, 0.25)]
        return pj.Scenarios.shocks(market, **given), "shocks to the market"
    if kind == "estimation":
        drawn = estimates_from_rows(market, given.pop("observations", None), **given)
        from popl_jax._market.scenarios import set_of

        return drawn, f"estimates from {set_of(drawn).observations} observations"
    if kind == "rolling":
        given.setdefault("window", max(len(run.returns()) // 4, 2))
    scenarios = getattr(pj.Scenarios, kind)(run.returns(), estimator=run.estimator, **given)
    return scenarios.scaled(market.horizon), f"{kind} estimates from the history"


_terms = opt.together(
    click.option("--policy", multiple=True, help=f"{SPELLINGS}. Repeat it to compare."),
    opt.optional_values("--rate", "Fixed rates to compare, per period."),
    opt.alpha(),
    opt.limit("2"),
    opt.rules,
    opt.optional_values("--clients", "For posted: the weight of each alpha.  [default: equal]"),
    click.option("--full", is_flag=True, help="Export every scenario or period, not the summary."),
)


@click.command()
@_terms
@click.option("--scenarios", type=click.Choice(list(_USES)), help="[default: estimation]")
@click.option("--count", type=opt.WHOLE, help="Scenarios to draw.  [default: 1000]")
@click.option("--seed", type=opt.WHOLE, help="[default: 0]")
@click.option(
    "--observations",
    type=opt.WHOLE,
    help=f"For estimation.  [default: the history's, or {ASSUMED_OBSERVATIONS}]",
)
@opt.optional_values("--mean-shift", "For shocks: added to every mean.")
@opt.optional_values("--volatility-factor", "For shocks: multiplies every volatility.")
@opt.optional_values(
    "--correlation-shift", "For shocks: toward 1 if positive, toward 0 if negative."
)
@click.option("--block", type=opt.WHOLE, help="For bootstrap: periods in a block.")
@click.option("--window", type=opt.LENGTH, help="For rolling.  [default: a quarter of the history]")
@click.option("--step", type=opt.LENGTH, help="For rolling: periods between windows.")
@click.option("--by", type=opt.choice(Apart), multiple=True, help="Keep these apart.")
@opt.together(opt.funding_rate, opt.tail_df)
@opt.together(opt.market, opt.hardware, opt.scale_out, opt.output, opt.plot)
def stress(scheduler: str | None, full: bool, by: tuple[Apart, ...], **options: Any) -> None:
    """Compare rate policies when the market is not what was estimated."""
    from . import _report, _tables
    from ._setup import client_at, start

    run = start(options)
    policies = _policies(run, options, ("share:0.5", "share:0.9", "robust:0.95", "max-profit"))
    market = run.market
    scenarios, what = _scenarios(run, market, options)
    with client_at(scheduler) as client:
        result = pj.stress(market, policies, scenarios, client=client, **options)
    summary = pj.summarize(result, list(dict.fromkeys(by))).reset_index()

    def text() -> str:
        heading = f"{result.sizes['scenario']:,} scenarios: {what}."
        if mixed := [x for x in ("alpha", "limit") if x not in by and result.sizes[x] > 1]:
            heading += f" Means over {' and '.join(mixed)}; --by {mixed[0]} keeps them apart."
        lines, keys = [_tables.prose(heading)], ["policy", *dict.fromkeys(by)]
        others = [name for name in summary if name not in (*keys, *_INFORMED)]
        for title, names in (
            ("If borrowers know the scenario, and borrow only where it pays:", _INFORMED),
            ("If they borrowed on the estimate, and then the scenario comes true:", others),
        ):
            table = _tables.text_table(summary[[*keys, *names]], run.report.period)
            lines.append(f"\n{title}\n{table}")
        lines.append(certified(result["converged"]))
        if not summary["offered"].any():
            lines.append(
                "No policy offers a loan: the ceilings are too low. Try a longer --horizon."
            )
        return "\n".join(lines)

    rows = _report.rows_of(result, ("policy", "scenario", "alpha", "limit"))
    run.report.show(rows if full else [summary], text)
    run.report.draw(result, "uptake", "profit")


@click.command()
@_terms
@click.option(
    "--window", type=opt.LENGTH, help="Returns in each estimate.  [default: half the history]"
)
@dated_funding
@click.option("--maintenance", type=opt.NUMBER, help="Call loans under this equity, of the assets.")
@opt.together(opt.delay, opt.slippage, opt.delisting_return)
@click.option("--lending-limit", is_flag=True, help="Make every policy secured.")
@opt.together(opt.cost, opt.calibrate, opt.risk, opt.history, opt.hardware, opt.output, opt.plot)
def backtest(window: Any, full: bool, calibrate: bool, **options: Any) -> None:
    """Walk forward through a history: breaches, and what each side earned."""
    from popl_jax._portfolio.calibration.promise import LEAST_ROWS

    from . import _report, _tables, _texts
    from ._setup import start

    rates = take_rate_file(options, "funding_rate")
    run = start(options, keep_gaps=True)
    options["delisting_return"] = run.delisting_return(options["delisting_return"])
    if rates is not None:
        options["funding_rate"] = dated_rates(run, *rates)
    policies, returns = _policies(run, options, ("share:0.5",)), run.returns()
    if options.pop("lending_limit"):
        secured = pj.policies.Secured
        policies = {k: x if isinstance(x, secured) else secured(x) for k, x in policies.items()}
    window = max(len(returns) // 2, 2) if window is None else window
    options |= {"policies": policies, "horizon": run.horizon, "estimator": run.estimator}
    options["cost"] = by_asset(options["cost"], list(returns))
    with warned_once():
        result = pj.backtest(returns, window=window, calibrate=calibrate, **options)
        if not calibrate and "risk" not in result.attrs and result.attrs["window"] >= LEAST_ROWS:
            beside = pj.backtest(returns, window=window, calibrate=True, **options | _NO_LOAN)
            result["calibrated_ceiling"] = beside["ceiling"]
            result["calibrated_breach_rate"] = beside["breach_rate"]
    by: list[Apart] = ["alpha", "limit"] if result.sizes["limit"] > 1 else ["alpha"]
    summary = pj.summarize(result, by).reset_index()

    def text() -> str:
        heading = (
            f"{result.sizes['period']:,} periods, on windows of {result.attrs['window']:,} returns."
        )
        promise = summary.filter(regex="^alpha$|breach|kupiec|tail_return").drop_duplicates()
        ceilings = result[[name for name in result if str(name).endswith("ceiling")]].mean("period")
        promise = promise.merge(
            ceilings.to_dataframe().add_prefix("mean_").reset_index().drop_duplicates()
        )
        if "called" in result:
            heading += f" {_texts.sale(result.attrs, 'row')}"
        parts = [_tables.prose(heading), _tables.text_table(promise, run.report.period)]
        for side, names in _SIDES.items():
            table = summary.filter(["policy", *by, *names])
            parts.append(f"{side}:\n{_tables.text_table(table, run.report.period)}")
        return "\n\n".join(parts) + f"\n{certified(result['converged'])}"

    rows = _report.rows_of(result, ("policy", "period", "alpha", "limit"))
    run.report.show(rows if full else [summary], text)
    run.explain_no_loan(options["limit"], result["loan"])
    run.report.draw(result, "breaches", "wealth", "profit")


COMMANDS = [stress, backtest]
