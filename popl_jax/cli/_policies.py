"""How rate policies and dated rates are typed."""

import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import popl_jax as pj

from . import _options as opt
from ._numbers import NumberOrFile, money, number, timed

if TYPE_CHECKING:
    from ._setup import Run

SPELLINGS = (
    "fixed:RATE, spread:SPREAD, share:SHARE, posted:SHARE, table:ALPHA=RATE,..., robust:COVERAGE "
    "or max-profit; in a backtest, secured:POLICY holds one to the lending limit"
)
BOOK_SPELLINGS = (
    "book, fixed:7%/y, spread:1.5%, spread:0=2.5%,100000=1.5% or spread:FILE; blended: in place of "
    "spread: blends the tiers, and ,floor=0 floors the benchmark"
)
_NAMED = re.compile(r"([^:=]+)=(.+)")
_OF_SPREAD = re.compile(r",\s*(floor|balance|column)=([^,]*)")
_OF_FILE = ("unit", "day_count", "averages")

dated_funding = opt.together(
    click.option(
        "--funding-rate",
        type=NumberOrFile("--funding-rate"),
        default=0.0,
        help="The lender's funding rate: a number, or a file of dated rates.",
    ),
    click.option(
        "--funding-unit",
        help="The unit of the funding file: %/y as FRED's, 1/y, or 1/360 for a day.",
    ),
    click.option(
        "--funding-day-count",
        type=click.Choice([360, 365]),
        help="The day count of the funding file.  [default: by its title]",
    ),
    click.option(
        "--funding-averages/--no-funding-averages",
        default=None,
        help="Whether the funding file's rates are averages over their periods.  [default: if "
        "dated on the first of each month]",
    ),
)

of_book = opt.together(
    click.option(
        "--policy",
        multiple=True,
        help=f"A rate policy to compare with the first: {BOOK_SPELLINGS}. To name it, put NAME= "
        "before it.",
    ),
    click.option(
        "--benchmark",
        type=NumberOrFile("--benchmark"),
        help="The rate that spreads are added to: a number, or a file of dated rates.  [default: "
        "the funding rate]",
    ),
    click.option("--benchmark-unit", help="The unit of the benchmark file, as for --funding-unit."),
    click.option(
        "--attrition",
        help="How many borrowers leave: 0.1 for about 10% with each percentage point of extra "
        "interest, or model.",
    ),
)


def _spread(text: str, blended: bool) -> Any:
    """A `Spread` from 1.5%, 0=2.5%,100000=1.5% or a file, and any options after it."""
    options: dict[str, Any] = dict(_OF_SPREAD.findall(text))
    if "balance" in options:
        options["balance"] = money("--policy", options["balance"])
    spreads: Any = _OF_SPREAD.sub("", text)
    if "=" in spreads and not Path(spreads).expanduser().is_file():
        pairs = [pair.split("=") for pair in spreads.split(",")]
        if len(spreads := {money("--policy", lowest): x for lowest, x in pairs}) < len(pairs):
            raise pj.InputError(f"--policy {text} has a balance twice. Keep one.")
    return pj.policies.Spread(spreads, blended, **options)


def policy_of(spelling: str, run: "Run", clients: Any = None, known: str = SPELLINGS) -> Any:
    """One --policy, such as share:0.5."""
    kind, _, argument = spelling.partition(":")
    made: dict[str, Any] = {
        "fixed": pj.policies.Fixed,
        "share": pj.policies.ShareOfCeiling,
        "posted": partial(pj.policies.Posted, clients=clients),
        "robust": pj.policies.Robust,
    }

    def rate(text: str) -> float:
        return run.per_period("rate", timed(number, text))

    try:
        if kind in ("spread", "blended") and argument:
            return _spread(argument, kind == "blended")
        if known == BOOK_SPELLINGS:
            return (
                spelling if spelling == "book" else {"fixed": made["fixed"]}[kind](rate(argument))
            )
        if spelling == "max-profit":
            return pj.policies.MaxProfit()
        if kind == "secured":
            return pj.policies.Secured(policy_of(argument, run, clients))
        if spelling == "posted":
            return made[kind]()
        if kind == "table":
            pairs = (pair.split("=") for pair in argument.split(","))
            return pj.policies.Table({number(alpha): rate(text) for alpha, text in pairs})
        return made[kind]((rate if kind == "fixed" else number)(argument))
    except pj.InputError:
        raise
    except (KeyError, ValueError):
        raise pj.InputError(f"--policy {spelling} is not one of {known}.") from None


def named(typed: Any) -> dict[str, str]:
    """Each policy's text by its name, as in today=spread:1.5%. An unnamed one is its own name."""
    found = dict[str, str]()
    for text in typed:
        name, spelling = match.groups() if (match := _NAMED.fullmatch(text)) else (text, text)
        if found.setdefault(name, spelling) != spelling:
            raise pj.InputError(f"Two policies are called {name!r}. Rename one.")
    return found


def files_in(typed: Any) -> list[str]:
    """The paths that these policies may read, which no output may replace."""
    return [_OF_SPREAD.sub("", x.partition(":")[2]) for x in named(typed).values()]


def take_rate_file(options: dict[str, Any], name: str) -> tuple[Path, dict[str, Any]] | None:
    """If the option is a file of dated rates, take it out of `options`, with how to read it."""
    from ._setup import refuse_overwriting

    stem = name.removesuffix("_rate")
    how = {x: options.pop(f"{stem}_{x}") for x in _OF_FILE if f"{stem}_{x}" in options}
    if isinstance(options[name], Path):
        refuse_overwriting((path := options.pop(name),), options["output"], options.get("plot"))
        return path, how
    if given := [x for x, value in how.items() if value is not None]:
        flag, whose = (f"--{x.replace('_', '-')}" for x in (f"{stem}_{given[0]}", name))
        raise pj.InputError(
            f"{flag} applies only when {whose} is a file. Give a file, or remove it."
        )
    return None


def dated_rates(run: "Run", path: Path, how: dict[str, Any], flag: str = "--funding-unit") -> Any:
    """Read a file of rates, and say how it was understood."""
    from ._setup import note

    try:
        rates = pj.load_rates(path, dayfirst=run.hints.dayfirst, **how)
    except pj.InputError as error:
        raise pj.InputError(str(error).replace("--funding-unit", flag)) from None
    dates = f"{rates.index[0]:%Y-%m-%d} to {rates.index[-1]:%Y-%m-%d}"
    span = f"{rates.min():.2%} to {rates.max():.2%} a year"
    quoted = f"quoted on {rates.attrs['day_count']} days"
    quoted += "; averages, each known only at its end" * rates.attrs["averages"]
    note(f"read {path} as {rates.attrs['unit']}: {span}, {dates}, {quoted}")
    return rates


def _attrition(text: str | None) -> float | str:
    try:
        return text if text == "model" else number(text or "0")
    except ValueError:
        raise pj.InputError(f"--attrition {text} is not a number such as 0.1, or model.") from None


def take_rate_files(options: dict[str, Any]) -> dict[str, Any]:
    return {name: take_rate_file(options, name) for name in ("funding_rate", "benchmark")}


def take_pricing(run: "Run", options: dict[str, Any], files: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `replay` that say what money costs, what is charged, and who stays."""
    found: dict[str, Any] = {"attrition": _attrition(options.pop("attrition"))}
    found["benchmark"] = options.pop("benchmark", None)
    for name, flag in (("funding_rate", "--funding-unit"), ("benchmark", "--benchmark-unit")):
        if files[name]:
            found[name] = dated_rates(run, files[name][0], files[name][1], flag)
    typed = named(options.pop("policy"))
    policies = {name: policy_of(text, run, known=BOOK_SPELLINGS) for name, text in typed.items()}
    return found | {"policies": policies or None}


def take_policies(run: "Run", options: dict[str, Any], defaults: tuple[str, ...]) -> dict[str, Any]:
    """The policies that --policy and --rate name, or else the `defaults`."""
    rates = options.pop("rate")
    fixed = [] if rates is None else [f"fixed:{rate:.12g}" for rate in rates]
    names, clients = [*options.pop("policy"), *fixed] or defaults, options.pop("clients")
    if clients is not None and not any("posted" in name for name in names):
        raise opt.only_with("clients", "--policy posted:SHARE")
    return {name: policy_of(text, run, clients) for name, text in named(names).items()}


of_model = opt.together(
    click.option(
        "--policy",
        multiple=True,
        help=f"A rate policy: {SPELLINGS}. Repeat the option to compare several.",
    ),
    opt.optional_values("--rate", "Fixed rates to compare, per period."),
    opt.alpha(),
    opt.limit("2"),
    opt.rules,
    opt.shorts,
    opt.optional_values(
        "--clients", "For a posted rate, the share of clients at each alpha.  [default: equal]"
    ),
    click.option("--full", is_flag=True, help="Export every scenario or period, not the summary."),
)
