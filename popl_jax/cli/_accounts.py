"""Reading an account for a command, and the command that advises on one."""

import shutil
from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj

from . import _options as opt
from ._numbers import ByAsset, Names, Number, Pairs, by_asset

if TYPE_CHECKING:
    from popl_jax._io.accounts.account import Choice
    from popl_jax._io.accounts.table import Wishes

    from ._setup import Run

_READING = (
    "holdings_columns",
    "leave_out",
    "cash_rows",
    "exchange_rates",
    "account",
    "cash",
    "loan",
    "holdings_sheet",
    "holdings_encoding",
)

how_to_read = opt.together(
    click.option(
        "--holdings-columns",
        type=Pairs(),
        help="Name the columns of the holdings file: asset=Symbol,value=Total.",
    ),
    click.option(
        "--leave-out",
        type=Names(),
        help="Holdings that are not to be traded. They still count as collateral.",
    ),
    opt.cash_and_currencies("file"),
    click.option("--account", help="The account's number or name, if the file has several."),
    click.option("--cash", type=opt.MONEY, help="The account's cash, if the file does not say."),
    click.option(
        "--loan",
        type=opt.MONEY,
        help="The account's margin loan, if the file does not say. Give 0 for none.",
    ),
    click.option("--holdings-sheet", help="The Excel sheet that has the positions."),
    click.option(
        "--holdings-encoding", help="The text encoding of the holdings file, if it is not detected."
    ),
)


def check_exchange_rates(rates: Any) -> None:
    if rates is not None and (not isinstance(rates, dict) or "" in rates):
        raise pj.InputError("--exchange-rates names each currency, as in USD=RATE,GBP=RATE.")


def take_reading(options: dict[str, Any], has_file: bool) -> dict[str, Any]:
    """The keywords of `load_holdings`."""
    given = {name: x for name in _READING if (x := options.pop(name)) is not None}
    if given and not has_file:
        raise opt.only_with(next(iter(given)), "--holdings")
    check_exchange_rates(given.get("exchange_rates"))
    return {name.removeprefix("holdings_"): x for name, x in given.items()}


def account(path: str, run: "Run", reading: dict[str, Any]) -> "pj.Holdings":
    """Read --holdings, and say what was read."""
    from popl_jax._io.holdings import read_holdings, refuse_unknown

    from ._setup import note

    held = read_holdings(path, *wishes_and_choice(run.found, run.hints.decimal, reading))
    note(f"read {path}: {held._summary()}, with {held.read}")
    if "agrees with" in held.reconciliation:
        note(held.reconciliation)
    refuse_unknown(held, run.names)
    return held


def wishes_and_choice(
    prices: Any, decimal: Any, reading: dict[str, Any]
) -> "tuple[Wishes, Choice]":
    """The options of `take_reading`, as the reader takes them."""
    from popl_jax._io import Hints
    from popl_jax._io.holdings import checked_choice, wishes_of

    rest = dict(reading)
    choice = checked_choice(*(rest.pop(name, None) for name in ("account", "cash", "loan")))
    hints = Hints(
        decimal=decimal, sheet=rest.pop("sheet", None), encoding=rest.pop("encoding", None)
    )
    return wishes_of(prices, hints, **rest), choice


@click.command()
@click.option(
    "--rate",
    type=Number("--rate"),
    required=True,
    help="The interest rate on the loan, such as 6.5%/y.",
)
@click.option("--capital", type=opt.MONEY, help="Your own capital, as an amount of money.")
@click.option("--holdings", metavar="FILE", help="Your broker's export of positions.")
@click.option(
    "--alpha",
    type=opt.NUMBER,
    default=0.1,
    help="Your risk tolerance: the probability of a year that is worse than the bad year shown.",
)
@click.option("--horizon", type=opt.LENGTH, default="1y", help="The loan's term.")
@click.option(
    "--limit",
    type=opt.NUMBER,
    default=1.0,
    help="The most to borrow, as a multiple of your own capital.",
)
@click.option(
    "--cost",
    type=ByAsset(),
    default=0.001,
    help="The trading cost, as a share of each trade: 0.1%, or 0.1%,AAA=1%.",
)
@click.option(
    "--maintenance", type=opt.NUMBER, default=0.25, help="Your broker's maintenance margin."
)
@click.option(
    "--minimum-equity",
    type=opt.MONEY,
    help="The minimum equity on which your broker lends.  [default: 2,000 dollars]",
)
@click.option("--fractional", is_flag=True, help="Trade fractions of shares.")
@click.option(
    "--trust-history", is_flag=True, help="Allow a loan on a short history with no crash."
)
@opt.together(
    opt.linear_rules, how_to_read, opt.shrinkage, opt.estimator("shrunk"), opt.reading, opt.output
)
def advise(holdings: str | None, **options: Any) -> None:
    """Advise whether to borrow, what a bad year costs, and what to trade."""
    from ._setup import refuse_overwriting, start

    refuse_overwriting((holdings or "",), options["output"])
    reading = take_reading(options, holdings is not None)
    shrinkage, estimator = options["shrinkage"], options["estimator"]
    run = start(options, keep_gaps=True)
    options["cost"] = by_asset(options["cost"], run.names)
    held = None if holdings is None else account(holdings, run, reading)
    options |= {"horizon": run.horizon, "shrinkage": shrinkage or None, "estimator": estimator}
    advice = pj.advise(run.returns(), holdings=held, **options)
    figures = {x: value for x, value in vars(advice).items() if isinstance(value, float | bool)}
    table = advice.trades.to_frame()
    table = (table if len(table) else table.reindex([0]).assign(asset="")).assign(**figures)
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    run.report.show([table], lambda: advice._text(width))
