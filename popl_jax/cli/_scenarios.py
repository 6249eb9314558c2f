"""How stress scenarios are typed."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj

from . import _options as opt
from ._numbers import Pairs, money

if TYPE_CHECKING:
    from ._setup import Run

_READING = ("history", "start", "name", "columns")
_DRAWING = ("paths", "index", "volatility_factor")

options = opt.together(
    click.option(
        "--scenario",
        metavar="FILE",
        multiple=True,
        help="A stress scenario: a Federal Reserve file, your own table, or made-up-scenario. To "
        "name it, put NAME= before it.",
    ),
    click.option(
        "--scenario-history",
        metavar="FILE",
        help="The historic table that has the scenario's starting level.",
    ),
    click.option(
        "--scenario-start",
        help="The scenario's starting level, or first if its first row is the start.",
    ),
    click.option("--scenario-name", help="Which scenario to take from a file that has several."),
    click.option(
        "--scenario-columns",
        type=Pairs(),
        help="Name the columns of the scenario file: index=Level,rate=SOFR.",
    ),
    click.option(
        "--paths",
        type=opt.WHOLE,
        help="The number of random paths through each scenario.  [default: 1,000]",
    ),
    click.option(
        "--index", help="The asset that stands for the scenario's index.  [default: their average]"
    ),
    click.option(
        "--volatility-factor", type=opt.NUMBER, help="A factor on the scenario's volatility."
    ),
)


def _named(typed: str) -> tuple[str | None, str]:
    name, equals, path = typed.partition("=")
    return (name, path) if equals and not Path(typed).expanduser().exists() else (None, typed)


def files_in(given: dict[str, Any]) -> list[str]:
    return [*(_named(x)[1] for x in given["scenario"]), given["scenario_history"] or ""]


def _start(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "first") else money("--scenario-start", str(text))
    except ValueError:
        raise pj.InputError(f"--scenario-start {text} is not a level, or first.") from None


def take(given: dict[str, Any], run: "Run") -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenarios by name, and the typed keywords of `stress_book`."""
    from popl_jax import _io
    from popl_jax._lending.margin.scenario import scenario_in
    from popl_jax._util import checks

    from ._setup import note

    typed, how = given.pop("scenario"), {x: given.pop(f"scenario_{x}") for x in _READING}
    draws = {name: x for name in _DRAWING if (x := given.pop(name)) is not None}
    if "paths" in draws:
        checks.whole("--paths", draws["paths"])
    flags = [*(f"scenario-{x}" for x in how if how[x] is not None), *draws]
    if flags and not typed:
        raise opt.only_with(flags[0], "--scenario")
    how["start"], hints = _start(how["start"]), _io.Hints(dayfirst=run.hints.dayfirst)
    found, is_used = dict[str, Any](), not any(x is not None for x in how.values())
    for name, path in map(_named, typed):
        # Among several files, the options are for those that cannot be read without them.
        read = None
        if len(typed) > 1:
            with suppress(pj.InputError):
                read = scenario_in(path, None, None, None, None, hints)
        is_used |= read is None
        scenario, titles = read or scenario_in(path, *how.values(), hints)  # type: ignore[call-arg]
        used = ", ".join(f"{kind} from {title!r}" for kind, title in titles.items())
        note(f"read {path}: {scenario}; with {used}")
        if found.setdefault(name := name or scenario.name, scenario) is not scenario:
            raise pj.InputError(f"Two scenarios are called {name!r}. Put NAME= before one.")
    if not is_used:
        raise pj.InputError(f"No scenario needs --{flags[0]}. Remove it, or give that one alone.")
    return found, draws
