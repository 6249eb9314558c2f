"""Reading a book for a command, and the command that replays one."""

from typing import Any

import click

import popl_jax as pj
from popl_jax._results.quantities import Cell

from . import _margins, _options as opt, _policies, _scenarios
from ._numbers import ByAsset, Lengths, Names, Number, Pairs, number

_READING = ("debts", "rate", "book_columns", "book_sheet", "cash_rows", "exchange_rates", "proxy")
_OWN_RULE = "as it stands"
_IN_MONEY = (
    "collateral",
    "equity",
    "headroom",
    "unvalued",
    "expected_loss",
    "loss",
    "worst_loss",
    "long",
    "short",
    "holding",
    "loss_as_largest",
    "loss_error",
    "loss_q95",
)
_ROWS = (
    *("account", "asset", "start", "episode", "rule", "policy", "tier", "period"),
    *("scenario", "path", "concentration", "largest-holding"),
)

how_to_read = opt.together(
    click.option("--debts", metavar="FILE", help="A table of account, debt, and rate or spread."),
    click.option(
        "--rate",
        type=Number("--rate"),
        help="The interest rate on loans that have none in the book, such as 6%/y.",
    ),
    click.option(
        "--proxy",
        type=Pairs(),
        help="Proxies for assets with missing years: NEW=OLD,IPO=1.5*average.",
    ),
    click.option(
        "--book-columns",
        type=Pairs(),
        help="Name the columns of the book: account=Client,debt=Drawn.",
    ),
    click.option("--book-sheet", help="The Excel sheet that has the book."),
    opt.cash_and_currencies("book"),
)


def refuse_without_book(options: dict[str, Any], *others: str) -> None:
    if given := [name for name in (*_READING, *others) if options.pop(name) not in (None, ())]:
        raise opt.only_with(given[0], "--book")


def read(path: str, run: Any, history: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The book and its proxies, whose options are taken out of `options`."""
    from ._accounts import check_exchange_rates
    from ._setup import note

    given = {x.removeprefix("book_"): options.pop(x) for x in _READING}
    rate, proxies = given.pop("rate"), given.pop("proxy")
    check_exchange_rates(given["exchange_rates"])
    yearly = 0.0 if rate is None else rate / run.period.in_years("rate")
    book = pj.load_book(path, history, yearly_rate=yearly, decimal=run.hints.decimal, **given)
    note(f"read {path}: {book._summary()}, with {book._read}")
    return book, proxies


def _course(run: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `replay` that say what the book goes through."""
    shock, delays = options.pop("shock"), options.pop("delay")
    starts = [start for typed in options.pop("starts") for start in typed]
    if shock is None:
        delay = delays if delays[1:] else delays[0]
        return {"horizon": run.horizon, "delay": delay, "starts": starts or None}
    if starts or any(map(_margins.was_typed, ("horizon", "delay"))):
        raise pj.InputError("A --shock is instantaneous. Remove --from, --horizon and --delay.")
    if isinstance(shock, list):
        raise pj.InputError(
            "--shock needs the names of its assets, as in AAA=-40%,-10% for AAA and for all the "
            "others."
        )
    return {
        "shock": {x or "*": move for x, move in shock.items()} if isinstance(shock, dict) else shock
    }


def _clients(typed: dict[str, str] | None) -> dict[float, float] | None:
    try:
        return {number(alpha): number(x) for alpha, x in typed.items()} if typed else None
    except ValueError:
        raise pj.InputError("--clients gives each alpha its weight, as in 0.1=3,0.3=1.") from None


def _checked_rows(by: str | None, options: dict[str, Any]) -> str:
    """The rows to export: those that --by names, or else those of what was asked for."""
    if by and not options["output"] and options["form"] in (None, "table"):
        raise pj.InputError(
            "--by chooses the rows of --output or --format. Add one of those, or remove --by."
        )
    if by == "period" and not options["periods"]:
        raise pj.InputError("--by period needs periods. Name some, as in --period 2008,2020.")
    needs = dict.fromkeys(_ROWS[-4:-2], "scenario") | dict.fromkeys(_ROWS[-2:], "concentration")
    if by in needs and not options[needs[by]]:
        raise pj.InputError(f"--by {by} needs --{needs[by]}. Add it.")
    return by or next((x for x in ("scenario", "concentration") if options[x]), "account")


def _exported(study: Any, by: str, periods: list[str]) -> Any:
    """The table that --by names."""
    from popl_jax._report.book.review import INCOME

    review = study.review
    result = review.result
    if by == "start":
        first = result[["loss", "calls", "defaults", "proxied"]].to_dataframe().reset_index()
        more = result[["loss", *(x for x in INCOME if x in result)]].to_dataframe().reset_index()
        table = first.join(more[more.columns.difference(first.columns, sort=False)])
    elif by == "scenario":
        table = pj.summarize(study.stressed.result).reset_index()
    elif by == "path":
        names = ["loss", "calls", "defaults", *INCOME, "lowest_index"]
        table = study.stressed.result[names].to_dataframe().reset_index()
    elif by == "concentration":
        table = study.concentrated.by_asset.reset_index()
    elif by == "largest-holding":
        table = study.concentrated.by_account.reset_index()
    elif by == "asset":
        table = review.book.exposures().reset_index()
    elif by in ("policy", "period"):
        table = pj.summarize(result, periods=periods if by == "period" else None).reset_index()
    elif by == "tier" or (by == "account" and "policy" in result.dims):
        table = pj.summarize(result, by).reset_index()  # type: ignore[arg-type]
    else:
        table = getattr(review, {"account": "accounts", "episode": "episodes", "rule": "cases"}[by])
    table.attrs["in_money"] = _IN_MONEY
    return table


def _text(study: Any, top: int, shows_income: bool) -> str:
    from . import _tables

    review, income = study.review, study.income if shows_income else None
    others = [x for x in (study.stressed, study.concentrated) if x is not None]
    opening = [
        review.opening(),
        *(x.sentences() for x in others),
    ]
    parts = [_tables.prose(" ".join(x)) for x in opening]
    tables = [table for x in others for table in x.tables(top)]
    for title, table in (*tables, *(income.tables() if income else ()), *review.tables(top)):
        names = 1 + ([*table][1] in ("policy", "rule", "account", "asset"))
        cells = {x: [*map(Cell, texts)] for x, texts in [*table.items()][names:]}
        parts.append(f"{_tables.prose(title)}:\n{_tables.text_table(table | cells)}")
    notes = [x.notes() for x in (*others, income, review) if x is not None]
    return "\n\n".join([*parts, *(_tables.prose(" ".join(x)) for x in notes if x)])


@click.command()
@click.argument("path", metavar="BOOK")
@click.option("--horizon", type=opt.LENGTH, default="1y", help="The loans' term.")
@click.option(
    "--maintenance",
    type=ByAsset(),
    default=0.25,
    help="The maintenance margin: 30%, or 30%,AAA=50%. A book may state its own.",
)
@click.option(
    "--short-maintenance", type=ByAsset(), help="The maintenance margin on short positions."
)
@click.option(
    "--delay",
    type=Lengths(),
    default="5d",
    help="The time from a margin call to liquidation: 5d, or a list such as 2d,10d.",
)
@opt.together(opt.slippage, opt.delisting_return)
@click.option(
    "--from",
    "starts",
    type=Names(),
    multiple=True,
    help="Replay only the loans that start on these dates, such as 2008-09-01.",
)
@click.option(
    "--shock",
    type=ByAsset(),
    help="One jump in prices, in place of the history: -30%, or AAA=-50%,-10%.",
)
@click.option(
    "--rule",
    multiple=True,
    help="A rule to compare: loan-to-value/maintenance as in 50%/25%, us, or lending-values.",
)
@click.option(
    "--fully-drawn",
    is_flag=True,
    help="Under each --rule, let every account borrow the most that it allows.",
)
@click.option(
    "--tail",
    type=opt.NUMBER,
    default=0.05,
    help="The share of the windows that the expected shortfall averages.",
)
@_policies.dated_funding
@_policies.of_book
@click.option(
    "--clients",
    type=Pairs(),
    help="With --attrition model, the share of clients at each alpha: 0.1=3,0.3=1.",
)
@click.option(
    "--period",
    "periods",
    type=Names(),
    multiple=True,
    help="Parts of the history to compare: 2004:2007,2008,2020.",
)
@click.option(
    "--capital-cost",
    type=Number("--capital-cost"),
    help="The cost of the capital that is held against tail losses.  [default: 10%/y]",
)
@opt.together(_scenarios.options, opt.seed)
@click.option(
    "--concentration", is_flag=True, help="Report the loss if the price of any one asset jumps."
)
@click.option("--fall", type=opt.NUMBER, default=0.5, help="The size of that jump.")
@opt.together(_margins.jump, _margins.volume, _margins.minimum)
@click.option("--top", type=opt.WHOLE, default=5, help="The number of rows in each table.")
@click.option(
    "--by",
    type=click.Choice(_ROWS),
    help="The rows to export.  [default: account, or that of --scenario or --concentration]",
)
@opt.together(how_to_read, opt.reading, opt.device, opt.scale_out, opt.output, opt.plot)
def book(path: str, scheduler: str | None, top: int, by: str | None, **options: Any) -> None:
    """Stress-test a book of loans against history and scenarios.

    BOOK is made-up-book; a table with a row for each position, or a column for each asset, and
    each account's debt; or a folder with an export of each account.
    """
    from popl_jax._report.book.study import Wanted, study_book
    from popl_jax._util import checks, warned_once

    from ._setup import client_at, note, refuse_overwriting, start

    sources = [path, options["debts"] or "", options["volume"] or ""]
    sources += [*_policies.files_in(options["policy"]), *_scenarios.files_in(options)]
    refuse_overwriting(tuple(sources), options["output"], options["plot"])
    files, top = _policies.take_rate_files(options), checks.whole("--top", top)
    if options["periods"] and options["shock"] is not None:
        raise pj.InputError("A --shock is instantaneous. Remove --period.")
    by, periods = _checked_rows(by, options), [x for typed in options.pop("periods") for x in typed]
    for name, needed in (("fall", "concentration"), ("seed", "scenario")):
        if _margins.was_typed(name) and not options[needed]:
            raise opt.only_with(name, f"--{needed}")
    fall, seed, jumps = (options.pop(name) for name in ("fall", "seed", "concentration"))
    maintenance = _margins.take_maintenance(options)
    rules = {text: _margins.rule_of("--rule", text, maintenance) for text in options.pop("rule")}
    run = start(options, keep_gaps=True)
    options["delisting_return"] = run.delisting_return(options["delisting_return"])
    course, returns = _course(run, options), run.returns()
    options |= _policies.take_pricing(run, options, files) | _margins.take_caution(options, run)
    options["clients"] = _clients(options["clients"])
    scenarios, draws = _scenarios.take(options, run)
    loans, options["proxies"] = read(path, run, returns, options)
    options |= (
        {"rules": {_OWN_RULE: maintenance} | rules} if rules else {"maintenance": maintenance}
    )
    wanted = Wanted(scenarios, draws | {"seed": seed}, fall if jumps else None, tuple(periods))
    with client_at(scheduler) as client:
        study = study_book(loans, returns, options | course | {"client": client}, wanted)
    result = study.review.result
    is_free = "profit" not in result or not result["funding_cost"].any()
    if "floor" in result and result["loss"].any() and is_free and not result.attrs["funding_rate"]:
        note("note: the floors assume that the lender's funding costs nothing. Add --funding-rate.")
    for sentence in study.review.looser_than_us():
        note(f"note: {sentence}")
    shows_income = bool(periods or options["policies"] or not is_free)
    with warned_once():
        run.report.show([_exported(study, by, periods)], lambda: _text(study, top, shows_income))
    panels = [
        *["profit", "policies"] * bool(options["policies"]),
        "losses",
        *["rules"] * bool(rules),
    ]
    more = [("losses", study.stressed.result)] if study.stressed else []
    run.report.draw(result, *panels, *more)
