"""Options that commands share."""

from collections.abc import Callable
from typing import Any, get_args

import click

from popl_jax._util import InputError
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
    """Combine several option decorators into one."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def cash_and_currencies(source: str) -> Decorator:
    """The options that one account's file and a book of accounts share."""
    return together(
        click.option(
            "--cash-rows",
            type=Names(),
            help="Rows to treat as cash, although their names do not say so.",
        ),
        click.option(
            "--exchange-rates",
            type=ByAsset(),
            help=f"Exchange rates for a {source} in several currencies: CODE=RATE.",
        ),
    )


def only_with(name: str, needed: str) -> InputError:
    """The error for the option `name`, which has no effect without the flag `needed`."""
    flag = f"--{name.replace('_', '-')}"
    return InputError(f"{flag} applies only with {needed}. Add that, or remove it.")


def crossed(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Put each named list on an axis of its own, so that every combination is solved."""
    return options | {
        name: options[name].reshape(-1, *[1] * after) for after, name in enumerate(reversed(names))
    }


def alpha(default: str = ALPHAS) -> Decorator:
    return values(
        "--alpha",
        default,
        "Risk tolerance: the accepted probability of a return below gamma, between 0 and 0.5.",
    )


def limit(default: str) -> Decorator:
    return values(
        "--limit", default, "The most that may be borrowed, as a multiple of own capital."
    )


rate = values("--rate", "0", "The interest rate on the loan: per period, or as 5%/y.")
loan = together(rate, limit("0"))
funding_rate = click.option(
    "--funding-rate",
    type=Number("--funding-rate"),
    default=0.0,
    help="The lender's funding rate: per period, or as 4%/y.",
)
slippage = click.option(
    "--slippage",
    type=NUMBER,
    default=0.0,
    help="The share of the collateral that is lost in a liquidation.",
)
seed = click.option("--seed", type=WHOLE, default=0, help="The seed of the random draws.")
cost = click.option(
    "--cost",
    type=ByAsset(),
    default=0.0,
    help="The trading cost, as a share of each trade: 0.1%, or 0.1%,AAA=1%.",
)
delay = click.option(
    "--delay",
    type=LENGTH,
    default=0,
    help="The time from a margin call to liquidation: a number of steps, or a duration such as 5d.",
)
delisting_return = click.option(
    "--delisting-return",
    type=ByAsset(),
    help="The return of an asset whose prices end early: -100%, or AAA=-30%.  [default: "
    "sold at its last price]",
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
    click.option(
        "--table",
        help="Which table to read from a file with several: its number, or part of its title.",
    ),
    click.option("--columns", type=Names(), help="Keep only these assets."),
    click.option("--exclude", type=Names(), help="Leave out these assets."),
    click.option(
        "--min-history",
        type=LENGTH,
        help="Leave out assets with a shorter history: 500 rows, 80% of the longest, or 5y.",
    ),
    click.option(
        "--periods-per-year",
        type=NUMBER,
        help="The number of rows in a year, for data with no dates.",
    ),
    click.option("--nearest-valid", is_flag=True, help="Repair an indefinite covariance."),
)
shrinkage = click.option("--shrinkage", is_flag=True, help="Shrink the covariance (Ledoit-Wolf).")


def estimator(default: str = "sample") -> Decorator:
    return click.option(
        "--estimator",
        type=choice(EstimatorName),
        default=default,
        help="The estimator of the means and covariance.",
    )


horizon = click.option(
    "--horizon", type=LENGTH, default=1, help="The holding period: rows of data, or 1y, 3m, 1w."
)
history = together(horizon, shrinkage, estimator(), reading)
market = together(
    click.option(
        "--view",
        multiple=True,
        help="A Black-Litterman view: a mean, AAA=8%/y, or a difference of means, AAA-BBB=2%/y.",
    ),
    optional_values(
        "--view-confidence", "Confidence from 0 to 1, for all views or for each.  [default: 0.5]"
    ),
    click.option(
        "--view-weights",
        type=ByAsset(),
        help="Start from the means that these portfolio weights imply.",
    ),
    history,
)
tol = click.option(
    "--tol",
    type=NUMBER,
    help="The tolerance on the relative duality gap.  [default: 1e-8; float32: 1e-4]",
)
device = click.option("--device", help="cpu, gpu or gpu:N.  [default: all that JAX finds]")
dtype = click.option(
    "--dtype", type=choice(PrecisionName), default="float64", help="The precision."
)
hardware = together(tol, device, dtype)
method = click.option("--method", type=choice(Method), default="auto", help="The solver.")
calibrate = click.option(
    "--calibrate",
    is_flag=True,
    help="Use the ceiling that held out of sample. This needs a history.",
)
risk = click.option(
    "--risk",
    type=choice(RiskMeasure),
    default="var",
    help="var makes gamma the alpha-quantile of the return. cvar makes it the mean of the "
    "worst alpha.",
)
draws = together(
    click.option(
        "--scenario-count",
        type=WHOLE,
        help="The number of scenarios to compound over a --horizon.  [default: 10,000]",
    ),
    click.option("--scenario-seed", type=WHOLE, help="The seed of the random draws.  [default: 0]"),
)
tail_df = click.option(
    "--tail-df", type=NUMBER, help="Use Student's t returns with this many degrees of freedom."
)
max_weight = click.option(
    "--max-weight",
    type=ByAsset(),
    help="A cap on each holding, as a multiple of own capital: 0.1, AAA=0.1,BBB=0.2, or both.",
)
caps = together(
    max_weight,
    click.option(
        "--deposit-rate",
        type=Number("--deposit-rate"),
        help="Allow capital to stay in cash, which earns this rate.",
    ),
)
linear_rules = together(
    click.option(
        "--max-share",
        type=ByAsset(),
        help="The largest share of the portfolio in each asset: 10%, or AAA=5%.",
    ),
    click.option(
        "--min-share",
        type=ByAsset(),
        help="The smallest share in each asset: AAA=20%, or -5% to allow short positions in a "
        "command that takes them.",
    ),
    click.option("--groups", metavar="FILE", help="A table of group,assets,min,max."),
    click.option("--sectors", metavar="FILE", help="A table of ticker,sector."),
    click.option(
        "--max-sector",
        type=ByAsset(),
        help="The largest share in any sector: 30%, or 30%,Tech=20%.",
    ),
    click.option(
        "--min-sector", type=ByAsset(), help="The smallest share in each sector: 5%, or Food=10%."
    ),
    click.option(
        "--linear",
        metavar="FILE",
        help="A file of linear constraints: a row for each asset, a column for each constraint, "
        "and rows min and max.",
    ),
    click.option(
        "--benchmark-weights",
        help="The benchmark: a file of asset,weight, a list such as AAA=60%,BBB=40%, or equal.",
    ),
    click.option(
        "--max-tracking-error",
        help="The largest tracking error against the benchmark: per period, or as 3%/y.",
    ),
    click.option("--previous", help="The weights that are held now, given in the same ways."),
    click.option(
        "--max-turnover",
        type=NUMBER,
        help="The largest turnover: half the sum of the absolute changes from --previous.",
    ),
)
shorts = together(
    click.option(
        "--max-short", type=NUMBER, help="The most that the short positions may add up to: 30%."
    ),
    click.option(
        "--short-fee", help="The borrowing fee on short positions: 0.5%/y, or 0.5%/y,AAA=8%/y."
    ),
)
search_rules = together(
    click.option(
        "--min-position", type=NUMBER, help="The smallest share of any asset that is held."
    ),
    click.option(
        "--time-limit",
        type=NUMBER,
        help="The seconds allowed for each search over the assets to hold.  [default: 60]",
    ),
)
rules = together(
    linear_rules,
    click.option("--max-assets", type=WHOLE, help="The most assets that may be held."),
    search_rules,
)
vary = click.option(
    "--vary",
    multiple=True,
    help="Compare several values of a constraint, as in max-share=5%,10%,none. It may be repeated.",
)
scale_out = together(
    click.option(
        "--store",
        metavar="FOLDER",
        help="Write the result to this Zarr folder, chunk by chunk. Run the command again to "
        "resume.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Compute on this Dask cluster."),
)
output = together(
    click.option(
        "--format",
        "form",
        type=click.Choice(["table", "csv", "json"]),
        help="The format of the standard output.  [default: table]",
    ),
    click.option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write the table to a .csv, .tsv, .json, .xlsx or .parquet file.",
    ),
)
plot = click.option("--plot", metavar="FILE", help="Plot the result in a .png, .svg or .pdf file.")
