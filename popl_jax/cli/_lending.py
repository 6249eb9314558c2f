"""Commands for the lender: stress tests."""

from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj
from popl_jax._market.period import ASSUMED_OBSERVATIONS
from popl_jax._results.points import certified
from popl_jax._util.argument_types import Apart

from . import _options as opt, _policies
from ._backtest import backtest

if TYPE_CHECKING:
    from ._setup import Run

_SHOCKS = ("mean_shift", "volatility_factor", "correlation_shift")
_INFORMED = ("offered", "rate", "uptake", "informed_margin")
_USES = {
    "estimation": {"count", "seed", "observations"},
    "shocks": {"count", "seed", *_SHOCKS},
    "bootstrap": {"count", "seed", "block"},
    "rolling": {"window", "step"},
}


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
            f"--{unused[0].replace('_', '-')} does not apply to --scenarios {kind}. Remove it."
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


@click.command()
@_policies.of_model
@click.option(
    "--scenarios",
    type=click.Choice(list(_USES)),
    help="How the scenarios are made.  [default: estimation]",
)
@click.option("--count", type=opt.WHOLE, help="The number of scenarios to draw.  [default: 1000]")
@click.option("--seed", type=opt.WHOLE, help="The seed of the random draws.  [default: 0]")
@click.option(
    "--observations",
    type=opt.WHOLE,
    help="The number of observations behind each estimate.  [default: the history's, or "
    f"{ASSUMED_OBSERVATIONS}]",
)
@opt.optional_values("--mean-shift", "For shocks, the amount that is added to every mean.")
@opt.optional_values("--volatility-factor", "For shocks, the factor on every volatility.")
@opt.optional_values(
    "--correlation-shift",
    "For shocks, how far correlations move: toward 1 if positive, and toward 0 if negative.",
)
@click.option("--block", type=opt.WHOLE, help="For bootstrap, the number of periods in a block.")
@click.option(
    "--window",
    type=opt.LENGTH,
    help="For rolling, the length of each window.  [default: a quarter of the history]",
)
@click.option("--step", type=opt.LENGTH, help="For rolling, the number of periods between windows.")
@click.option(
    "--by",
    type=opt.choice(Apart),
    multiple=True,
    help="Give each value of this its own row, instead of averaging.",
)
@opt.together(opt.funding_rate, opt.tail_df, opt.risk, opt.draws)
@opt.together(opt.market, opt.hardware, opt.scale_out, opt.output, opt.plot)
def stress(scheduler: str | None, full: bool, by: tuple[Apart, ...], **options: Any) -> None:
    """Compare rate policies when the market is not what was estimated."""
    from . import _report, _tables
    from ._setup import client_at, start

    run = start(options)
    policies = _policies.take_policies(
        run, options, ("share:0.5", "share:0.9", "robust:0.95", "max-profit")
    )
    market = run.market
    scenarios, what = _scenarios(run, market, options)
    with client_at(scheduler) as client:
        result = pj.stress(market, policies, scenarios, client=client, **options)
    summary = pj.summarize(result, list(dict.fromkeys(by))).reset_index()

    def text() -> str:
        heading = f"{result.sizes['scenario']:,} scenarios: {what}."
        if mixed := [x for x in ("alpha", "limit") if x not in by and result.sizes[x] > 1]:
            heading += (
                f" The figures are means over {' and '.join(mixed)}. Add --by {mixed[0]} to see "
                "them separately."
            )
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


COMMANDS = [stress, backtest]
