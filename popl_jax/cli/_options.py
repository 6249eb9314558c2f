"""Options that commands share, and how their values are spelled."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]

ALPHAS = "0.05:0.45:9"


def number(text: str) -> float:
    text = text.strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


class _Values(click.ParamType):
    name = "values"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        import numpy as np

        from .._base import checks

        pieces = []
        for piece in value.split(","):
            try:
                if ":" in piece:
                    start, stop, count = piece.split(":")
                    ends, length = (number(start), number(stop)), int(count)
                else:
                    ends, length = (number(piece),) * 2, 1
                if length < 1:
                    raise ValueError
            except ValueError:
                self.fail(
                    f"{value!r} is neither a list like 2,3 nor a range start:stop:count like "
                    "0.01:0.49:100.",
                    param,
                    ctx,
                )
            checks.finite(str(param and param.name), ends[0] if length == 1 else ends)
            checks.fits_in_memory(32 * length, "Give a smaller count.", f"The range {piece}")
            values = np.linspace(*ends, length)
            if 2 < length <= 10**5:  # so that 0.15 is not written as 0.15000000000000002
                values[1:-1] = [float(f"{x:.15g}") for x in values[1:-1]]
            pieces.append(values)
        return np.concatenate(pieces)


class _Caps(click.ParamType):
    name = "caps"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        pieces = [piece.rpartition("=") for piece in value.split(",")]
        try:
            if all(name for name, _, _ in pieces):
                return {name.strip(): number(cap) for name, _, cap in pieces}
            caps = [number(piece) for piece in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not like 0.1, or 0.1,0.2,0.7, or AAA=0.1,BBB=0.2.", param, ctx)
        return caps[0] if len(caps) == 1 else caps


def values(flag: str, default: str | None, text: str) -> Decorator:
    given: dict[str, Any] = {"required": True} if default is None else {"default": default}
    return click.option(flag, type=_Values(), help=text, **given)


def optional_values(flag: str, text: str) -> Decorator:
    return click.option(flag, type=_Values(), help=text)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def alpha(default: str = ALPHAS) -> Decorator:
    return values("--alpha", default, "Accepted chance of falling short, in (0, 0.5).")


def limit(default: str) -> Decorator:
    return values("--limit", default, "Most that may be borrowed, per unit of own capital.")


loan = together(values("--rate", "0", "Interest on the loan, per period."), limit("0"))
market = together(
    click.argument("market"),
    click.option(
        "--horizon", type=float, default=1, help="Periods of the data in one holding period."
    ),
    click.option("--shrinkage", is_flag=True, help="Shrink the covariance (Ledoit-Wolf)."),
    click.option("--kind", type=click.Choice(["prices", "returns"]), help="What the file holds."),
    click.option("--percent/--no-percent", default=None, help="Whether 1.5 means 1.5%."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--sheet", help="The Excel sheet to read."),
    click.option("--encoding", help="The text encoding, if it is not detected."),
)
tol = click.option(
    "--tol", type=float, help="Relative gap allowed.  [default: 1e-8; float32: 1e-4]"
)
hardware = together(
    tol,
    click.option("--device", help="cpu, gpu or gpu:N.  [default: all that JAX finds]"),
    click.option("--dtype", type=click.Choice(["float64", "float32"]), default="float64"),
)
method = click.option(
    "--method", type=click.Choice(["auto", "gradient", "barrier"]), default="auto"
)
constraints = together(
    click.option(
        "--max-weight", type=_Caps(), help="Cap on each holding: 0.1, or AAA=0.1,BBB=0.2."
    ),
    click.option("--deposit-rate", type=float, help="Let capital stay in the bank at this rate."),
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
