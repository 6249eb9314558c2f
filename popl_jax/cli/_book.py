"""Reading a book for a command, and the command that replays one."""

from typing import Any

import click
from click.core import ParameterSource

import popl_jax as pj
from popl_jax._results.quantities import Cell

from . import _options as opt, _policies
from ._numbers import ByAsset, Lengths, Names, Number, NumberOrFile, Pairs, number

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
)

how_to_read = opt.together(
    click.option("--debts", metavar="FILE", help="A table of account, debt, and rate or spread."),
    click.option("--rate", type=Number("--rate"), help="For loans that state none: 6%/y."),
    click.option("--proxy", type=Pairs(), help="For missing years: NEW=OLD,IPO=1.5*average."),
    click.option("--book-columns", type=Pairs(), help="Its titles: account=Client,debt=Drawn."),
    click.option("--book-sheet", help="The Excel sheet that has the book."),
    click.option("--cash-rows", type=Names(), help="Rows that are cash, under another name."),
    click.option(
        "--exchange-rates", type=ByAsset(), help="For a book in several currencies: CODE=RATE."
    ),
)


def refuse_without_book(options: dict[str, Any]) -> None:
    if given := [name for name in _READING if options.pop(name) is not None]:
        raise pj.InputError(f"--{given[0].replace('_', '-')} is for --book. Give one, or drop it.")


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


def _rule(text: str, maintenance: float) -> Any:
    """One --rule, such as 50%/25%."""
    from popl_jax._lending.margin.rules import BY_RISK

    lent, slash, margin = text.partition("/")
    try:
        if text == BY_RISK:
            return text
        return pj.Margins(number(margin) if slash else maintenance, number(lent) if lent else None)
    except ValueError:
        raise pj.InputError(f"--rule {text} is not like 50%/25%, 50%, /30% or {BY_RISK}.") from None


def _course(run: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `replay` that say what the book goes through."""
    source = click.get_current_context().get_parameter_source
    shock, delays = options.pop("shock"), options.pop("delay")
    starts = [start for typed in options.pop("starts") for start in typed]
    if shock is None:
        delay = delays if delays[1:] else delays[0]
        return {"horizon": run.horizon, "delay": delay, "starts": starts or None}
    if starts or any(source(x) != ParameterSource.DEFAULT for x in ("horizon", "delay")):
        raise pj.InputError("A --shock takes no time. Drop --from, --horizon and --delay.")
    if isinstance(shock, list):
        raise pj.InputError("--shock names its assets, as in AAA=-40%,-10% for AAA and the rest.")
    return {
        "shock": {x or "*": move for x, move in shock.items()} if isinstance(shock, dict) else shock
    }


def _attrition(text: str | None) -> float | str:
    try:
        return text if text == "model" else number(text or "0")
    except ValueError:
        raise pj.InputError(f"--attrition {text} is not a number such as 0.1, or model.") from None


def _pricing(run: Any, options: dict[str, Any], files: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `replay` that say what is charged, and who stays."""
    typed, clients = _policies.named(options.pop("policy")), options.pop("clients")
    found = {"attrition": _attrition(options.pop("attrition"))}
    for name, flag in (("funding_rate", "--funding-unit"), ("benchmark", "--benchmark-unit")):
        if files[name]:
            found[name] = _policies.dated_rates(run, files[name][0], files[name][1], flag)
    try:
        weights = clients and {number(alpha): number(x) for alpha, x in clients.items()}
    except ValueError:
        raise pj.InputError("--clients gives each alpha its weight, as in 0.1=3,0.3=1.") from None
    known = _policies.BOOK_SPELLINGS
    policies = {name: _policies.policy_of(text, run, known=known) for name, text in typed.items()}
    return found | {"clients": weights, "policies": policies or None}  # type: ignore[operator]


def _exported(review: Any, by: str, periods: list[str]) -> Any:
    """The table that --by names."""
    from popl_jax._report.card.review import INCOME

    result = review.result
    if by == "start":
        first = result[["loss", "calls", "defaults", "proxied"]].to_dataframe().reset_index()
        more = result[["loss", *(x for x in INCOME if x in result)]].to_dataframe().reset_index()
        table = first.join(more[more.columns.difference(first.columns, sort=False)])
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


@click.command()
@click.argument("path", metavar="BOOK")
@click.option("--horizon", type=opt.LENGTH, default="1y", help="The loans' term.")
@click.option("--maintenance", type=opt.NUMBER, default=0.25, help="Least equity, of the assets.")
@click.option(
    "--delay", type=Lengths(), default="5d", help="From a call to the sale: 5d or 2d,10d."
)
@opt.together(opt.slippage, opt.delisting_return)
@click.option("--from", "starts", type=Names(), multiple=True, help="Only from here: 2008-09-01.")
@click.option("--shock", type=ByAsset(), help="In place of the history: -30%, or AAA=-50%,-10%.")
@click.option(
    "--rule", multiple=True, help="To compare: lent/maintenance as 50%/25%, or lending-values."
)
@click.option("--fully-drawn", is_flag=True, help="Under each --rule, all owe the most allowed.")
@click.option("--tail", type=opt.NUMBER, default=0.05, help="Share of starts in the shortfall.")
@_policies.dated_funding
@click.option(
    "--policy",
    multiple=True,
    help=f"To compare with the first: {_policies.BOOK_SPELLINGS}. Put NAME= before it.",
)
@click.option(
    "--benchmark",
    type=NumberOrFile("--benchmark"),
    help="What spreads are added to: a rate, or a file of dated ones.  [default: the funding rate]",
)
@click.option("--benchmark-unit", help="That file's, like --funding-unit.")
@click.option("--attrition", help="Who leaves: 0.1 for about 10% with each point dearer, or model.")
@click.option("--clients", type=Pairs(), help="For model, the weight of each alpha: 0.1=3,0.3=1.")
@click.option(
    "--period", "periods", type=Names(), multiple=True, help="To compare: 2004:2007,2008,2020."
)
@click.option(
    "--capital-cost", type=Number("--capital-cost"), help="On the tail's loss.  [default: 10%/y]"
)
@click.option("--top", type=opt.WHOLE, default=5, help="Rows in each list.")
@click.option(
    "--by",
    type=click.Choice(["account", "asset", "start", "episode", "rule", "policy", "tier", "period"]),
    help="The rows to export.  [default: account]",
)
@opt.together(how_to_read, opt.reading, opt.device, opt.scale_out, opt.output, opt.plot)
def book(path: str, scheduler: str | None, top: int, by: str | None, **options: Any) -> None:
    """A book of loans today, and what it would earn and lose in the past, under each rate policy.

    BOOK is made-up-book; a table with a row for each position, or a column for each asset, and
    each account's debt; or a folder with an export of each account.
    """
    from popl_jax._report.card.income import Income
    from popl_jax._report.card.review import Review
    from popl_jax._util import checks, warned_once

    from . import _tables
    from ._setup import client_at, note, refuse_overwriting, start

    sources = path, options["debts"] or "", *_policies.files_in(options["policy"])
    refuse_overwriting(sources, options["output"], options["plot"])
    files = {x: _policies.take_rate_file(options, x) for x in ("funding_rate", "benchmark")}
    periods = [period for typed in options.pop("periods") for period in typed]
    if by == "period" and not periods:
        raise pj.InputError("--by period needs periods. Name some, as in --period 2008,2020.")
    if periods and options["shock"] is not None:
        raise pj.InputError("A --shock takes no time. Drop --period.")
    top, maintenance = checks.whole("--top", top), options.pop("maintenance")
    if by and not options["output"] and options["form"] in (None, "table"):
        raise pj.InputError("--by chooses the rows of --output or --format. Give one, or drop it.")
    rules = {text: _rule(text, maintenance) for text in options.pop("rule")}
    run = start(options, keep_gaps=True)
    options["delisting_return"] = run.delisting_return(options["delisting_return"])
    course, returns = _course(run, options), run.returns()
    options |= _pricing(run, options, files)
    loans, proxies = read(path, run, returns, options)
    terms = {"rules": {_OWN_RULE: maintenance} | rules} if rules else {"maintenance": maintenance}
    with client_at(scheduler) as client:
        result = pj.replay(
            loans, returns, proxies=proxies, client=client, **terms, **course, **options
        )
    today = loans.today(returns, maintenance, proxies=proxies)
    review = Review(loans, today, result, run.period.per_year)
    is_free = "profit" not in result or not result["funding_cost"].any()
    if "floor" in result and result["loss"].any() and is_free and not result.attrs["funding_rate"]:
        note("note: the floors are for a lender who pays nothing for money. Add --funding-rate.")
    has_income = "profit" in result and (periods or options["policies"] or not is_free)
    income = Income(result, run.period.years or 1, periods) if has_income else None

    def text() -> str:
        parts = [_tables.prose(" ".join(review.opening()))]
        for title, table in (*(income.tables() if income else ()), *review.tables(top)):
            names = 1 + ("policy" in [*table][1:])
            cells = {x: [*map(Cell, texts)] for x, texts in [*table.items()][names:]}
            parts.append(f"{_tables.prose(title)}:\n{_tables.text_table(table | cells)}")
        notes = [income.notes() if income else [], review.notes()]
        return "\n\n".join([*parts, *(_tables.prose(" ".join(x)) for x in notes if x)])

    with warned_once():
        run.report.show([_exported(review, by or "account", periods)], text)
    panels = ["profit", "policies"] * bool(options["policies"])
    run.report.draw(result, *panels, "losses", *["rules"] * bool(rules))
