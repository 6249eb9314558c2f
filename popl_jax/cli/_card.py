"""The command that writes the rate card."""

from typing import Any

import click

from popl_jax._results.quantities import Cell, count
from popl_jax._util import InputError, ending

from . import _book, _margins, _options as opt, _policies, _scenarios
from ._flags import with_flags
from ._numbers import Number

_OF_BOOK = (
    *("policy", "benchmark", "attrition", "volume", "volume_scale", "participation", "scenario"),
    *("scenario_history", "scenario_start", "scenario_name", "scenario_columns", "paths", "index"),
    *("volatility_factor", "minimum"),
)


def _summary(found: Any, output: str) -> str:
    """The card's opening, for a terminal."""
    from popl_jax._report.card import book_summary, page, words

    from ._tables import prose, text_table

    opening = page.opening(found)
    tiles = [
        prose(f"{x.title}: {x.figure}" + f" ({x.caption})" * bool(x.caption), 4)
        for x in opening.tiles
    ]
    parts = [prose(opening.headline), "\n".join(tiles), "\n".join(map(prose, opening.sentences))]
    if found.study is not None and opening.tiles:
        if table := book_summary.policies(found, found.study):
            columns = {x.replace(" ", "_"): [*map(Cell, cells)] for x, cells in table.items()}
            parts.append(text_table(columns | {"Policy": table["Policy"]}))
        model, other = words.answer(found), words.on_other_assumptions(found)
        parts.append(prose(f"For hypothetical optimising borrowers: {model.headline} {other}"))
    more = f", with {count(len(opening.cautions), 'more caution')}" * bool(opening.cautions)
    return "\n\n".join([*filter(None, parts), f"The card is in {output}{more}."])


@click.command()
@opt.together(opt.alpha(), _policies.dated_funding)
@click.option(
    "--rival-rate", type=Number("--rival-rate"), help="The rate at which a competitor would lend."
)
@click.option(
    "--limit",
    type=opt.NUMBER,
    default=1.0,
    help="The largest loan, as a multiple of the borrower's own capital.",
)
@click.option("--share", type=opt.NUMBER, default=0.5, help="The lender's share of the gain.")
@click.option(
    "--maintenance",
    type=opt.NUMBER,
    default=0.25,
    help="The maintenance margin, as a share of the assets.",
)
@opt.optional_values("--clients", "The share of clients at each alpha.  [default: equal]")
@opt.together(opt.delay, opt.slippage, opt.delisting_return, opt.seed)
@click.option("--book", metavar="FILE", help="Your book of loans, as for popl book.")
@opt.together(_policies.of_book, _scenarios.options, _margins.volume, _margins.minimum)
@opt.together(_book.how_to_read, opt.rules, opt.history)
@click.option("--output", "-o", metavar="FILE", default="card.html", help="The page to write.")
@click.pass_obj
def report(typed: str, output: str, book: str | None, **options: Any) -> None:
    """Write a one-page report: what a book of loans earns and risks, or the rate to post."""
    from popl_jax._engine import stages
    from popl_jax._io.inputs import history_with_gaps
    from popl_jax._market.market import Market
    from popl_jax._report.book.study import Wanted
    from popl_jax._report.card.contract import Terms
    from popl_jax._report.card.evidence import Loans
    from popl_jax._report.card.findings import examine
    from popl_jax._report.card.report import card_of, funding_for_term, noted

    from ._setup import refuse_overwriting, start

    if ending(output) not in ("html", "htm"):
        raise InputError(f"--output {output}: end the name in .html. A browser prints it to PDF.")
    sources = options["market"]
    others = [book or "", options["volume"] or "", *_policies.files_in(options["policy"])]
    refuse_overwriting((*sources, *others, *_scenarios.files_in(options)), output)
    if book is None:
        _book.refuse_without_book(dict(options), *_OF_BOOK)
    options["output"] = output
    files, maintenance = _policies.take_rate_files(options), _margins.take_maintenance(options)
    del options["output"]
    with noted() as warned:
        run, loans = start(options, keep_gaps=True), None
        terms = _policies.take_pricing(run, options, files) | _margins.take_caution(options, run)
        scenarios, draws = _scenarios.take(options, run)
        if "funding_rate" in terms:
            options["funding_rate"] = funding_for_term(
                terms["funding_rate"], run.found, run.horizon
            )
        given, delisting = run.found, options.pop("delisting_return")
        if delisting is not None or not isinstance(given, Market):
            delisting = run.delisting_return(delisting)
            given = history_with_gaps(run.returns()).with_delisting_return(delisting)
        if book is None:
            _book.refuse_without_book(options)
        else:
            returns = run.with_gaps(sources)
            accounts, proxies = _book.read(book, run, returns, options)
            history = history_with_gaps(returns).with_delisting_return(delisting)
            wanted = Wanted(scenarios, draws | {"seed": options["seed"]})
            loans = Loans(accounts, history, proxies, terms, wanted)
        with stages(None) as stage:
            asked = Terms(maintenance=maintenance, **options)
            found = examine(given, run.horizon, run.estimator, asked, loans, stage)
    card = card_of(found, run.source, typed, [*map(with_flags, warned)])
    card.save(output)
    click.echo(_summary(found, output))
