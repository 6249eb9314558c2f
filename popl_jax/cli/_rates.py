"""Commands for the lender's two decisions: what to charge, and how much to lend."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import popl_jax as pj

from . import _accounts, _margins, _options as opt
from ._numbers import Number

if TYPE_CHECKING:
    from ._setup import Run

_BREAK_EVEN = (
    "note: at the break-even limit the lender only breaks even on average, and a bad year can "
    "be ruinous. Size loans by the lending limit."
)


def _lending_limits(run: "Run", mixes: np.ndarray, required: bool = False) -> np.ndarray | None:
    """The lending limits of the mixes, whose last axis is assets; None if the period is unknown."""
    from ._setup import note

    if run.period.per_year is None and not required:
        note("note: a lending limit needs --periods-per-year.")
        return None
    flat = mixes.reshape(-1, mixes.shape[-1])
    return pj.lending_value(run.found, flat).limit.reshape(mixes.shape[:-1])


def _note_overlending(loan: np.ndarray, most: np.ndarray | None, hint: str) -> None:
    from ._setup import note

    if most is not None and (over := loan > most).any():
        least = np.broadcast_to(most, over.shape)[over].min()
        note(
            "note: some loans are above their portfolio's lending limit, which is as low as "
            f"{least:.2g}. {hint}"
        )


def _by_alpha(run: "Run", options: dict[str, Any], calibrate: bool) -> None:
    """`popl rate`: a rate for each α."""
    from ._report import rows
    from ._setup import BY_THE_MODEL, ceilings, note

    funded, several = options["funding_rate"] is not None, len(set(options["alpha"])) > 1
    options = opt.crossed(options, "alpha", "share", "limit", *["funding_rate"] * funded)
    calibration = run.calibration(options, required=calibrate)
    if calibrate:
        terms = {x: options[x] for x in ("share", "limit", "funding_rate", "tail_df")}
        decision, beside = pj.decide_rate(calibration, **terms), {}
    else:
        decision, beside = pj.decide_rate(run.market, **options), ceilings(calibration)
        beside.pop("model_ceiling", None)  # it is `ceiling`
        if beside:
            note(BY_THE_MODEL)
    most = _lending_limits(run, decision.weights[:, :1, :1, :1]) if funded else None
    run.report.rows(
        rows(decision, False, **beside, **{} if most is None else {"lending_limit": most})
    )
    if decision.message:
        note(decision.message)
    if funded:
        note(_BREAK_EVEN)
        _note_overlending(decision.limit * decision.viable, most, "Lower --limit.")
    elif decision.viable.any():
        note(
            "note: the rate assumes that the lender has no funding cost and no losses. Add "
            "--funding-rate."
        )
    run.report.draw(decision, "ceiling", *["mix"] * several)


def _single(options: dict[str, Any], name: str) -> float:
    values = options.pop(name)
    if values is not None and values.size > 1:
        raise pj.InputError(f"--post gives one rate. Give one --{name.replace('_', '-')}.")
    return 0.0 if values is None else float(values[0])


def _posted(run: "Run", options: dict[str, Any], pool: dict[str, Any], calibrate: bool) -> None:
    """`popl rate --post`: one rate for all."""
    from . import _texts
    from ._report import rows
    from ._setup import BY_THE_MODEL, note

    if options["funding_rate"] is None:
        note("note: the rate assumes that the lender's funding costs nothing. Add --funding-rate.")
    secured, limit = pool.pop("lending_limit"), options.pop("limit")
    pool |= {name: _single(options, name) for name in ("share", "funding_rate")}
    pool["tail_df"] = options.pop("tail_df")
    if not calibrate and run.can_calibrate(options):
        note(BY_THE_MODEL)
    if calibrate:
        post = partial(pj.post_rate, run.calibration(options, required=True), **pool)
    else:
        post = partial(pj.post_rate, run.market, **options, **pool)
    posted = post(limit=limit)
    most = _lending_limits(run, posted.weights, required=secured)
    if secured and most is not None:
        if not (limit := np.minimum(posted.limit, most)).any():
            raise pj.InputError(
                "No portfolio has a lending value. Diversify them, as with --max-share 10%."
            )
        posted = post(limit=limit)
    table = rows(posted, False, **{} if most is None else {"lending_limit": most})
    run.report.show([table], lambda: _texts.posted(posted, most, run.report.period))
    _note_overlending(posted.limit * posted.borrows, most, "Add --lending-limit.")
    run.report.draw(posted, "gains")


@click.command()
@opt.alpha()
@opt.values("--share", "0.5", "The lender's share of the gain, in [0, 1).")
@opt.limit("1")
@opt.optional_values(
    "--funding-rate", "The lender's funding rate. With it, the result includes the floor."
)
@click.option(
    "--post",
    is_flag=True,
    help="Post one rate for all clients, since only borrowers know their own alpha.",
)
@opt.optional_values(
    "--clients", "With --post, the share of clients at each alpha.  [default: equal]"
)
@click.option(
    "--rival-rate",
    type=Number("--rival-rate"),
    help="With --post, the rate at which a competitor lends.",
)
@click.option(
    "--lending-limit", is_flag=True, help="With --post, lend no more than popl limit allows."
)
@opt.together(opt.tail_df, opt.calibrate, opt.rules, opt.shorts, opt.method, opt.risk, opt.draws)
@opt.together(opt.market, opt.hardware, opt.output, opt.plot)
def rate(calibrate: bool, post: bool, **options: Any) -> None:
    """Find the interest rate that pays both borrower and lender."""
    from ._setup import start

    of_pool = ("clients", "rival_rate", "lending_limit")
    given = [name for name in of_pool if options[name] is not None and options[name] is not False]
    if given and not post:
        raise pj.InputError(f"--{given[0].replace('_', '-')} applies only with --post. Add that.")
    run = start(options)
    pool = {name: options.pop(name) for name in of_pool}
    if post:
        _posted(run, options, pool, calibrate)
    else:
        _by_alpha(run, options, calibrate)


@click.command()
@click.option(
    "--holdings",
    metavar="FILE",
    multiple=True,
    help="An account, as a broker exports it. It may be repeated.",
)
@click.option(
    "--days",
    type=opt.NUMBER,
    default=10,
    help="The number of trading days from a margin call to liquidation.",
)
@click.option(
    "--confidence",
    type=opt.NUMBER,
    default=0.999,
    help="The probability that the haircut covers the price drop.",
)
@click.option(
    "--erosion",
    type=opt.NUMBER,
    default=0.5,
    help="The share of the initial equity that may be lost before a margin call.",
)
@opt.together(_margins.jump, _margins.volume, _margins.minimum)
@opt.together(_accounts.how_to_read, opt.reading, opt.output, opt.plot)
def limit(holdings: tuple[str, ...], **options: Any) -> None:
    """Find how much to lend against each asset, or against an account."""
    from . import _texts
    from ._setup import refuse_overwriting, start

    refuse_overwriting((*holdings, options["volume"] or ""), options["output"], options["plot"])
    reading = _accounts.take_reading(options, bool(holdings))
    run = start(options, keep_gaps=True)
    stems = [Path(path).stem for path in holdings]
    labels = stems if len(set(stems)) == len(stems) else holdings
    read = [_accounts.account(path, run, reading) for path in holdings]
    accounts = {label: held.values for label, held in zip(labels, read, strict=True)}
    options |= _margins.take_caution(options, run)
    values = pj.lending_value(run.found, accounts or None, **options)
    table = values.to_frame().rename(columns={"name": "account" if accounts else "asset"})
    if accounts:
        table["collateral"] = [sum(map(abs, held.values())) for held in accounts.values()]
        short = table["collateral"] * np.ravel(values.short_share)  # type: ignore[arg-type]
        table["most_debt"] = table["collateral"] * table["lending_value"] - 2 * short
    if any(held.left_out for held in read):
        # With no history, nothing is lent against a long holding, and a short one is a debt.
        table["set_aside"] = [sum(held.left_out.values()) for held in read]
        table["most_debt"] += [sum(min(x, 0) for x in held.left_out.values()) for held in read]
    # Programs may read an export by position, so the newer columns come last.
    for name in table.columns.intersection(["looser_than_us", "days_to_sell"]):
        table[name] = table.pop(name)
    run.report.show([table], lambda: _texts.lending_values(table, values))
    run.report.draw(values, "haircuts")


COMMANDS = [rate, limit]
