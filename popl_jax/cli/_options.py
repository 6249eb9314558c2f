"""Options that commands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from popl_jax._util.argument_types import (
    DecimalMark,
    EstimatorName,
    Kind,
    Method,
    PrecisionName,
    RiskMeasure,
)

from ._numbers import ByAsset, Length, Money, Names, Number, Values, Whole

Decorator = Callable[[Any], Any]

ALPHAS = "0.05:0.45:9"
NUMBER, WHOLE, LENGTH, MONEY = Number(), Whole(), Length(), Money()


def choice(choices: Any) -> click.Choice:
    return click.Choice(get_args(choices))


def values(flag: str, default: str | None, text: str) -> Decorator:
    given: dict[str, Any] = {"required": True} if default is None else {"default": default}
    return click.option(flag, type=Values(flag), help=text, **given)


def optional_values(flag: str, text: str) -> Decorator:
    return click.option(flag, type=Values(flag), help=text)


def together(*decorators: Decorator) -> Decorator:
    """Several option decorators as one."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def crossed(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Each named list on an axis of its own, so that every combination is solved."""
    return options | {
        name: options[name].reshape(-1, *[1] * after) for after, name in enumerate(reversed(names))
    }


def alpha(default: str = ALPHAS) -> Decorator:
    return values("--alpha", default, "Accepted chance of falling short, in (0, 0.5).")


def limit(default: str) -> Decorator:
    return values("--limit", default, "Most that may be borrowed, per unit of own capital.")


rate = values("--rate", "0", "Interest on the loan: per period, or as 5%/y.")
loan = together(rate, limit("0"))
funding_rate = click.option(
    "--funding-rate",
    type=Number("--funding-rate"),
    default=0.0,
    help="What the lender pays for money.",
)
slippage = click.option("--slippage", type=NUMBER, default=0.0, help="Share lost in a forced sale.")
seed = click.option("--seed", type=WHOLE, default=0, help="Of the random draws.")
cost = click.option(
    "--cost", type=ByAsset(), default=0.0, help="For each unit traded: 0.1%, or 0.1%,AAA=1%."
)
delay = click.option(
    "--delay", type=LENGTH, default=0, help="From a margin call to the sale: steps, or 5d."
)
delisting_return = click.option(
    "--delisting-return",
    type=ByAsset(),
    help="When a series just ends: -100%, or AAA=-30%.  [default: sold at its last price]",
)
reading = together(
    click.argument("market", nargs=-1, required=True),
    click.option(
        "--kind",
        type=choice(Kind),
        help="What the file holds. Growth is 1 + return.",
    ),
    click.option("--percent/--no-percent", default=None, help="Whether 1.5 means 1.5%."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
    click.option("--decimal", type=choice(DecimalMark), help="The decimal mark."),
    click.option("--sheet", help="The Excel sheet to read."),
    click.option("--encoding", help="The text encoding, if it is not detected."),
    click.option("--table", help="Of several in one file: its number, or part of its title."),
    click.option("--columns", type=Names(), help="Keep only these assets."),
    click.option("--exclude", type=Names(), help="Leave these out."),
    click.option("--min-history", type=LENGTH, help="Leave out assets with less: 500, 80% or 5y."),
    click.option("--periods-per-year", type=NUMBER, help="Where the data have no dates."),
    click.option("--nearest-valid", is_flag=True, help="Repair an indefinite covariance."),
)
shrinkage = click.option("--shrinkage", is_flag=True, help="Shrink the covariance (Ledoit-Wolf).")


def estimator(default: str = "sample") -> Decorator:
    return click.option(
        "--estimator", type=choice(EstimatorName), default=default, help="Of a history's means."
    )


horizon = click.option(
    "--horizon", type=LENGTH, default=1, help="The holding period: rows of data, or 1y, 3m, 1w."
)
history = together(horizon, shrinkage, estimator(), reading)
market = together(
    click.option("--view", multiple=True, help="A mean, AAA=8%/y, or a lead, AAA-BBB=2%/y."),
    optional_values("--view-confidence", "From 0 to 1, for all or each.  [default: 0.5]"),
    click.option("--view-weights", type=ByAsset(), help="Start from the means that these imply."),
    history,
)
tol = click.option(
    "--tol", type=NUMBER, help="Relative gap allowed.  [default: 1e-8; float32: 1e-4]"
)
device = click.option("--device", help="cpu, gpu or gpu:N.  [default: all that JAX finds]")
dtype = click.option("--dtype", type=choice(PrecisionName), default="float64")
hardware = together(tol, device, dtype)
method = click.option("--method", type=choice(Method), default="auto")
calibrate = click.option(
    "--calibrate", is_flag=True, help="Go by the ceiling that held out of sample. Needs a history."
)
risk = click.option(
    "--risk",
    type=choice(RiskMeasure),
    default="var",
    help="Gamma is the alpha-quantile, or the mean of all that is worse.",
)
draws = together(
    click.option("--scenario-count", type=WHOLE, help="For a --horizon.  [default: 10,000]"),
    click.option("--scenario-seed", type=WHOLE, help="[default: 0]"),
)
tail_df = click.option(
    "--tail-df", type=NUMBER, help="Student-t tails with these degrees of freedom."
)
max_weight = click.option(
    "--max-weight", type=ByAsset(), help="Cap on each holding: 0.1, AAA=0.1,BBB=0.2, or both."
)
caps = together(
    max_weight,
    click.option(
        "--deposit-rate",
        type=Number("--deposit-rate"),
        help="Let capital stay in the bank at this rate.",
    ),
)
linear_rules = together(
    click.option(
        "--max-share", type=ByAsset(), help="Most of the portfolio in each: 10%, or AAA=5%."
    ),
    click.option("--min-share", type=ByAsset(), help="Least in each: AAA=20%; or -5% for shorts."),
    click.option("--groups", metavar="FILE", help="A table of group,assets,min,max."),
    click.option("--sectors", metavar="FILE", help="A table of ticker,sector."),
    click.option("--max-sector", type=ByAsset(), help="Most in any sector: 30%, or 30%,Tech=20%."),
    click.option("--min-sector", type=ByAsset(), help="Least in each sector: 5%, or Food=10%."),
    click.option(
        "--linear", metavar="FILE", help="A table of assets by rules, with rows min and max."
    ),
    click.option("--benchmark-weights", help="A file of asset,weight; AAA=60%,BBB=40%; or equal."),
    click.option("--max-tracking-error", help="From those weights: per period, or as 3%/y."),
    click.option("--previous", help="The weights that are held now, given in the same ways."),
    click.option("--max-turnover", type=NUMBER, help="Half the sum of the changes from them."),
)
shorts = together(
    click.option("--max-short", type=NUMBER, help="Most that the short positions add up to: 30%."),
    click.option("--short-fee", help="On what is short: 0.5%/y, or 0.5%/y,AAA=8%/y."),
)
search_rules = together(
    click.option(
        "--min-position", type=NUMBER, help="Least share of an asset that is held at all."
    ),
    click.option("--time-limit", type=NUMBER, help="Seconds for each search.  [default: 60]"),
)
rules = together(
    linear_rules, click.option("--max-assets", type=WHOLE, help="Most assets held."), search_rules
)
vary = click.option(
    "--vary", multiple=True, help="Compare a rule's values: max-share=5%,10%,none. Repeat it."
)
scale_out = together(
    click.option("--store", metavar="FOLDER", help="Write Zarr chunk by chunk; rerun to resume."),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster."),
)
output = together(
    click.option(
        "--format", "form", type=click.Choice(["table", "csv", "json"]), help="[default: table]"
    ),
    click.option(
        "--output", "-o", metavar="FILE", help="Write .csv, .tsv, .json, .xlsx or .parquet."
    ),
)
plot = click.option("--plot", metavar="FILE", help="Draw the result to a .png, .svg or .pdf.")
