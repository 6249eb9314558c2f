"""How margin schedules and trading volumes are typed."""

from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import popl_jax as pj

from . import _options as opt
from ._numbers import number

if TYPE_CHECKING:
    from ._setup import Run

_SPELLINGS = (
    "50%/25% (loan-to-value/maintenance), 50%, /30%, 50%/25%/30% (with a margin for shorts), us"
)

jump = click.option(
    "--jump",
    type=opt.NUMBER,
    default=0.0,
    help="The share of the largest holding that may be lost at once, as in a fraud.",
)
volume = opt.together(
    click.option(
        "--volume",
        metavar="FILE",
        help="A file of the value traded each day, by asset or by date and asset.",
    ),
    click.option(
        "--volume-scale",
        type=opt.NUMBER,
        help="The unit of the volume file: 1000 if it is in thousands.",
    ),
    click.option(
        "--participation",
        type=opt.NUMBER,
        help="The share of a day's volume that a liquidation can take.  [default: 20%]",
    ),
)
minimum = click.option("--minimum", help="The minimum margin rules: us, or as 50%/25%/30%.")


def was_typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def take_maintenance(options: dict[str, Any]) -> Any:
    """The maintenance margin for the library.

    If none was typed, a book's own margins come first.
    """
    from popl_jax._lending.limits.margins import OTHERS, USUAL_MAINTENANCE

    def starred(typed: Any) -> Any:
        return {x or OTHERS: y for x, y in typed.items()} if isinstance(typed, dict) else typed

    long, short = options.pop("maintenance"), options.pop("short_maintenance", None)
    long = starred(long) if was_typed("maintenance") else USUAL_MAINTENANCE
    return long if short is None else pj.Margins(long, None, starred(short))


def rule_of(flag: str, text: str, usual: Any) -> Any:
    """A rule such as 50%/25%. What it leaves out is as in `usual`."""
    from popl_jax._lending.limits.margins import US, as_margins
    from popl_jax._lending.margin.rules import BY_RISK

    names = [US, BY_RISK][: 1 + (flag == "--rule")]
    if text.casefold() in names:
        return text.casefold()
    usual, (lent, *margins) = as_margins(flag, usual), text.split("/")
    try:
        if len(margins) > 2:
            raise ValueError
        own = [*map(number, margins), usual.maintenance, usual.short_maintenance]
        short = own[1] if len(margins) == 2 else usual.short_maintenance
        return pj.Margins(own[0], number(lent) if lent else None, short)
    except ValueError:
        known = ", ".join([_SPELLINGS, *names[1:]])
        raise pj.InputError(f"{flag} {text} must have one of these forms: {known}.") from None


def take_caution(options: dict[str, Any], run: "Run") -> dict[str, Any]:
    """The keywords `volume`, `participation` and `minimum`, where they were typed."""
    from popl_jax import _io
    from popl_jax._util import checks

    from ._setup import note

    path, scale, part = (options.pop(x) for x in ("volume", "volume_scale", "participation"))
    least = options.pop("minimum", None)
    found = {} if least is None else {"minimum": rule_of("--minimum", least, 0.0)}
    if path is None:
        if scale is not None or part is not None:
            raise opt.only_with("participation" if scale is None else "volume_scale", "--volume")
        return found
    scale = 1 if scale is None else checks.positive("--volume-scale", scale)
    traded = _io.read_volumes(path, run.hints.dayfirst) * scale
    usual = traded.where(traded > 0).median()
    usual = usual.median() if traded.ndim == 2 else usual  # type: ignore[union-attr]
    note(f"read {path} as the value traded each day: {usual:,.0f} for a typical asset")
    return found | {"volume": traded} | ({} if part is None else {"participation": part})
