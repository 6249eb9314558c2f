"""The command that writes the rate card."""

from typing import Any

import click

from .._base import InputError, ending
from . import _options as opt


@click.command()
@opt.together(opt.alpha(), opt.funding_rate)
@click.option("--limit", type=opt.NUMBER, default=1.0, help="The loan, per unit of own capital.")
@click.option("--share", type=opt.NUMBER, default=0.5, help="The lender's share of the gain.")
@click.option("--maintenance", type=opt.NUMBER, default=0.25, help="Least equity, of the assets.")
@opt.together(opt.delay, opt.slippage, opt.seed, opt.rules, opt.market)
@click.option("--output", "-o", metavar="FILE", default="card.html", help="The page to write.")
@click.pass_obj
def report(typed: str, output: str, **options: Any) -> None:
    """One page for a committee: the rate, for whom, and the evidence."""
    from ..card import Terms, card_of, examine, noted
    from ._setup import refuse_overwriting, start
    from ._tables import prose

    if ending(output) not in ("html", "htm"):
        raise InputError(f"--output {output}: end the name in .html. A browser prints it to PDF.")
    refuse_overwriting(options["market"], output)
    with noted() as warned:
        run = start(options)
        found = examine(run.found, run.horizon, run.shrinkage, Terms(**options))
    card = card_of(found, run.source, typed, warned)
    card.save(output)
    click.echo(f"{prose(card.answer)}\nThe card is in {output}.")
