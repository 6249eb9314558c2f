"""Commands over time: plans with costs, and margin calls."""

from typing import Any

import click

import popl_jax as pj
from popl_jax._market.rates import PerYear
from popl_jax._util import DataWarning, warn

from . import _accounts, _options as opt
from ._numbers import Values, by_asset


def _own_multiples(held: Any, capital: float | None, names: list[str]) -> tuple[Any, float | None]:
    """Holdings as multiples of own capital; and that capital, if it is known."""
    from popl_jax._io.holdings import account_in_money

    if capital is None and (held._is_bare or not held.in_money):
        return held.values, None
    if capital is None and not held.cash_is_known:
        warn("The file does not say whether there is a loan, so none was assumed. Give it as "
             "--loan, or the cash as --cash.", DataWarning)  # fmt: skip
    found = account_in_money(held, capital, names)
    if (capital := found.equity - found.aside_long) <= 0:
        raise pj.InputError(
            "The loan is more than the traded holdings are worth, so a plan of those alone has no "
            "capital. Use popl advise, which counts what is set aside as collateral."
        )
    return found.amounts / capital, capital


def _period_rates(typed: Any, markets: list[Any]) -> Any:
    """Check the unit of rates that were typed without /y. `plan` converts the yearly ones."""
    from popl_jax._market.market import data_of

    if typed is not None and not isinstance(typed, PerYear):
        for market, rate in zip(markets, typed, strict=False):
            data_of(market).converter.warn_if_wrong_unit("period_rates", rate, typed=True)
    return typed


@click.command()
@opt.together(opt.alpha("0.05"), opt.loan, opt.max_weight, opt.linear_rules, opt.shorts, opt.cost)
@click.option(
    "--periods",
    type=opt.WHOLE,
    help="The number of periods, each with the same market.  [default: 1]",
)
@click.option(
    "--then", metavar="MARKET", multiple=True, help="The next period's market. It may be repeated."
)
@click.option(
    "--period-rates",
    type=Values("--rate"),
    help="A rate for each period, which is added to --rate.",
)
@click.option(
    "--holdings", metavar="FILE", help="Today's holdings: a broker's export, or asset,holding."
)
@click.option("--capital", type=opt.MONEY, help="Own capital. The trades are then in money too.")
@click.option("--fractional", is_flag=True, help="Trade fractions of shares.")
@_accounts.how_to_read
@opt.together(opt.market, opt.tol, opt.device, opt.output, opt.plot)
def plan(periods: int | None, then: tuple[str, ...], capital: float | None, **options: Any) -> None:
    """Plan what to trade now and in later periods, when trading costs money."""
    from popl_jax._io.holdings import purchase_prices
    from popl_jax._portfolio.plan import MAX_PERIODS
    from popl_jax._util import checks

    from . import _texts
    from ._setup import note, refuse_overwriting, start

    if then and periods not in (None, len(then) + 1):
        raise pj.InputError(f"--then makes {len(then) + 1} periods. Remove --periods.")
    refuse_overwriting((*then, options["holdings"] or ""), options["output"], options["plot"])
    period_rates, fractional = options.pop("period_rates"), options.pop("fractional")
    reading = _accounts.take_reading(options, options["holdings"] is not None)
    run = start(options)
    markets = [run.market_for_loan(options, period_rates is not None)]
    markets += [run.another_market(source) for source in then]
    if periods is not None and not then:
        markets *= checks.whole("periods", periods, most=MAX_PERIODS)
    options = opt.crossed(options, "alpha", "rate", "limit")
    if run.report.plot and any(options[x].size > 1 for x in ("alpha", "rate", "limit")):
        raise pj.InputError("--plot shows one plan. Give one --alpha, --rate and --limit.")
    prices = run.last_prices()
    if options["holdings"] is not None:
        held = _accounts.account(options["holdings"], run, reading)
        options["holdings"], capital = _own_multiples(held, capital, run.names)
        prices, notes = purchase_prices(held, prices or {})
        for said in notes:
            note(f"note: {said}")
    if fractional and capital is None:
        raise pj.InputError("--fractional applies only to trades in money. Add --capital.")
    options["cost"] = by_asset(options["cost"], run.market.names)
    result = pj.plan(markets, period_rates=_period_rates(period_rates, markets), **options)
    exported = map(pj.Plan.to_frame, [result])  # made only if asked for

    def text() -> str:
        said = _texts.plan(result, run.report.period)
        if capital is None or result.gamma.size > 1:
            return said
        trades = result.orders(capital, prices or None, fractional=fractional)
        return f"{said}\n\n{_texts.trades(trades)}"

    run.report.show(exported, text)
    run.explain_no_loan(options["limit"], result.loan)
    run.report.draw(result, "plan")


@click.command()
@opt.together(opt.alpha("0.25"), opt.rate, opt.limit("0.5,1,2"))
@opt.values("--maintenance", "0.25", "The maintenance margin, as a share of the assets.")
@opt.together(opt.delay, opt.slippage, opt.seed)
@click.option("--paths", type=opt.WHOLE, default=100_000, help="The number of simulated paths.")
@click.option(
    "--steps",
    type=opt.WHOLE,
    help="The number of times that the margin is checked.  [default: 252, or rows]",
)
@click.option("--history", is_flag=True, help="Draw the steps from blocks of the history.")
@click.option("--block", type=opt.WHOLE, help="The number of rows in each of those blocks.")
@click.option(
    "--always-borrow", is_flag=True, help="Take the loan even where it would be declined."
)
@opt.together(opt.tail_df, opt.funding_rate, opt.rules, opt.market)
@opt.together(opt.device, opt.dtype, opt.output, opt.plot)
def simulate(history: bool, **options: Any) -> None:
    """Simulate a loan's margin calls and losses, and the lender's break-even rate."""
    from . import _report, _tables, _texts
    from ._setup import start

    run, dims = start(options), ("alpha", "rate", "limit", "maintenance")
    market = run.market_for_loan(options)
    result = pj.simulate(market, history=run.returns() if history else None, **options)
    cases, period = result.drop_dims(["path", "time"]), run.report.period

    def text() -> str:
        heading = _tables.prose(
            f"{result.attrs['paths']:,} paths of {result.attrs['steps']:,} steps: "
            f"{result.attrs['returns']}. {_texts.sale(result.attrs, 'step')} The figure after ± is "
            "the standard error."
        )
        if cases["call_probability"].size > _texts.MOST_ROWS:
            fields = ("call_probability", "default_probability", "expected_loss", "lender_profit")
            return f"{heading}\n{_tables.ranges({x: cases[x] for x in (*dims, *fields)}, period)}"
        return f"{heading}\n{_tables.text_table(_texts.margin_calls(cases), period)}"

    run.report.show(_report.rows_of(cases, dims), text)
    run.explain_no_loan(options["limit"], result["loan"])
    run.report.draw(result, "paths", "calls")


COMMANDS = [plan, simulate]
