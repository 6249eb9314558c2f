"""The command that writes the rate card."""

from typing import Any

import click

from popl_jax._util import InputError, ending

from . import _book, _options as opt
from ._flags import with_flags


@click.command()
@opt.together(opt.alpha(), opt.funding_rate)
@click.option("--limit", type=opt.NUMBER, default=1.0, help="The loan, per unit of own capital.")
@click.option("--share", type=opt.NUMBER, default=0.5, help="The lender's share of the gain.")
@click.option("--maintenance", type=opt.NUMBER, default=0.25, help="Least equity, of the assets.")
@opt.optional_values("--clients", "The weight of each alpha.  [default: equal]")
@opt.together(opt.delay, opt.slippage, opt.delisting_return, opt.seed)
@click.option("--book", metavar="FILE", help="The loans already made, as for popl book.")
@opt.together(_book.how_to_read, opt.rules, opt.history)
@click.option("--output", "-o", metavar="FILE", default="card.html", help="The page to write.")
@click.pass_obj
def report(typed: str, output: str, book: str | None, **options: Any) -> None:
    """One page for a committee: the rate to post, the limit, and the evidence."""
    from popl_jax._engine import stages
    from popl_jax._io.inputs import history_with_gaps
    from popl_jax._market.market import Market
    from popl_jax._report.card.contract import Terms
    from popl_jax._report.card.evidence import Loans
    from popl_jax._report.card.findings import examine
    from popl_jax._report.card.report import card_of, noted

    from ._setup import refuse_overwriting, start
    from ._tables import prose

    if ending(output) not in ("html", "htm"):
        raise InputError(f"--output {output}: end the name in .html. A browser prints it to PDF.")
    refuse_overwriting((*(sources := options["market"]), book or ""), output)
    if book is None:
        _book.refuse_without_book(options)
    with noted() as warned:
        run, loans = start(options, keep_gaps=True), None
        given, delisting = run.found, options.pop("delisting_return")
        if delisting is not None or not isinstance(given, Market):
            delisting = run.delisting_return(delisting)
            given = history_with_gaps(run.returns()).with_delisting_return(delisting)
        if book is not None:
            returns = run.with_gaps(sources)
            found, proxies = _book.read(book, run, returns, options)
            history = history_with_gaps(returns).with_delisting_return(delisting)
            loans = Loans(found, history, proxies)
        with stages(None) as stage:
            found = examine(given, run.horizon, run.estimator, Terms(**options), loans, stage)
    card = card_of(found, run.source, typed, [*map(with_flags, warned)])
    card.save(output)
    click.echo(f"{prose(card.answer)}\nThe card is in {output}.")
