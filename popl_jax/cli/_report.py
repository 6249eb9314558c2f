"""Showing a result: a short table for people, every row for programs, and a figure."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from .._base import TABLE_ENDINGS, ending, replacing, results
from .._base.results import Rows

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MOST_ROWS = 60
_BLOCK_CELLS = 2**21


class Cell(str):
    """A number that is written already."""


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO" if name == "converged" else "no"
    if isinstance(value, float | np.floating):
        return (
            "-" if np.isnan(value) else f"{value + 0:.0e}" if name == "gap" else f"{value + 0:.4g}"
        )
    return "".join(c if c.isprintable() else " " for c in str(value))


def text_table(table: "dict[str, Any] | pd.DataFrame") -> str:
    columns = []
    for name, values in table.items():
        cells = [_cell("", name), *(_cell(str(name), value) for value in values)]
        width, is_text = (
            max(map(len, cells)),
            all(isinstance(x, str) and not isinstance(x, Cell) for x in values),
        )
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def ranges(fields: dict[str, Any]) -> str:
    """The summary that stands in for a table too long to read. Fields may be lazy."""
    known = [x[~np.isnan(x)] if isinstance(x, np.ndarray) else x for x in fields.values()]
    columns = {
        way: [float(getattr(x, way)()) if x.size else np.nan for x in known]
        for way in ("min", "mean", "max")
    }
    table = text_table({"": list(fields), **columns})
    return f"{table}\nFor every row, add --format csv or --output FILE."


def certified(converged: Any) -> str:
    passed, total = int(converged.sum()), converged.size
    return f"{passed:,} of {total:,} certified optimal."


def rows(result: Any, weights: bool = True, **later: Any) -> Rows:
    flat = {name: np.broadcast_to(x, result.converged.shape).ravel() for name, x in later.items()}
    return Rows.of(result, weights)._replace(later=flat)


def readable(rows: Rows) -> str:
    """Weights become one column of the largest holdings; a long table becomes its ranges."""
    shown: dict[str, Any] = {**rows.columns, **rows.later}
    if len(converged := shown["converged"]) > MOST_ROWS:
        numbers = {name: x for name, x in shown.items() if x.dtype.kind == "f"}
        return f"{ranges(numbers)}\n{certified(converged)}"
    if rows.weights is not None:
        shown["holdings"] = [results.holdings(row, rows.names) for row in rows.weights]
    return text_table(shown)


def rows_of(result: "xr.Dataset", dims: Sequence[str]) -> Iterator[Rows]:
    """A dataset as blocks of rows, loading no more than a block at a time."""
    from .._running import box_shape, boxes

    shape = tuple(result.sizes[dim] for dim in dims)
    most = _BLOCK_CELLS // (len(result) + result.sizes.get("asset", 0))
    for box in boxes(shape, box_shape(shape, most)):
        block = result.isel(dict(zip(dims, box, strict=True)))
        sizes = {dim: block.sizes[dim] for dim in dims}
        names = dict.fromkeys(map(str, (*dims, *block.coords, *block.data_vars)))
        columns = {
            name: block[name].variable.set_dims(sizes).values.ravel()
            for name in names
            if "asset" not in block[name].dims
        }
        if "weights" in block:
            assets = block["asset"].values
            yield Rows(columns, block["weights"].values.reshape(-1, len(assets)), assets)
        else:
            yield Rows(columns)


def margin_calls(result: "xr.Dataset") -> dict[str, Any]:
    """A simulation's cases, each figure with its error."""
    cases = result.to_dataframe(["alpha", "rate", "limit", "maintenance"]).reset_index()
    table = {x: cases[x] for x in ("alpha", "rate", "limit", "maintenance", "loan")}
    for name in ("call_probability", "default_probability", "expected_loss", "floor"):
        table[name.removesuffix("_probability")] = [
            Cell(
                "-"
                if np.isnan(x)
                else "none"
                if np.isinf(x)
                else f"< {100 * error:.2g}%"
                if x == 0 and error
                else f"{x:.2%} ± {100 * error:.2f}"
            )
            for x, error in zip(cases[name], cases[f"{name}_error"], strict=True)
        ]
    under = cases["under_margin"] & (cases["loan"] > 0)
    table["call"] = [
        Cell("under margin") if flag else x for x, flag in zip(table["call"], under, strict=True)
    ]
    return table


def save_market(market: Any, path: str) -> None:
    """As the table that its name asks for, else as JSON. `load` reads either."""
    if (form := ending(path)) not in TABLE_ENDINGS:
        market.save(path)
        return
    import pandas as pd

    from . import _writers

    # The prefix keeps an asset's name from acting as a formula.
    table = pd.DataFrame(market.cov, columns=[f"cov_{name}" for name in market.names])
    table.insert(0, "mean", market.mean)
    table.insert(0, "asset", market.names)
    _writers.write([table], Path(path), form)


@dataclass(frozen=True)
class Report:
    form: str
    output: str | None
    plot: str | None

    def show(self, blocks: "Iterable[Rows | pd.DataFrame]", text: Callable[[], str]) -> None:
        if self.output or self.form != "table":
            from . import _writers

            frames = (block.frame() if isinstance(block, Rows) else block for block in blocks)
            if not self.output:
                _writers.to_standard_output(frames, self.form)
                return
            _writers.write(frames, Path(self.output), self.form)
        # With --output /dev/stdout, the table for people must keep out of the data.
        aside = bool(self.output) and not Path(str(self.output)).expanduser().is_file()
        click.echo(text(), err=aside)

    def rows(self, table: Rows) -> None:
        self.show([table], lambda: readable(table))

    def table(self, result: Any, weights: bool = True, **later: Any) -> None:
        self.rows(rows(result, weights, **later))

    def orders(self, orders: Any) -> None:
        totals = {name: getattr(orders, name) for name in ("capital", "loan", "cash", "gamma")}

        def text() -> str:
            columns = {"asset": orders.names, "amount": [Cell(f"{x:,.2f}") for x in orders.amounts]}
            if not np.isnan(orders.prices).all():
                columns["shares"] = [
                    Cell("-" if np.isnan(x) else f"{x:,.0f}") for x in orders.shares
                ]
                columns["last price"] = [Cell(f"{x:,.6g}") for x in orders.prices]
            money = ", ".join(f"{name} {totals[name]:,.2f}" for name in ("capital", "loan", "cash"))
            bought = f"As bought, gamma is {orders.gamma:.3%}."
            return f"{text_table(columns)}\n{money.capitalize()}. {bought}"

        self.show([orders.to_frame().assign(**totals)], text)

    def draw(self, result: Any, *panels: str) -> None:
        """One panel for each named function of `plots`."""
        if self.plot is None:
            return
        from matplotlib.figure import Figure

        from .. import plots

        across = min(len(panels), 2)
        down = -(-len(panels) // across)
        figure = Figure(figsize=(6.2 * across, 4.2 * down), layout="constrained")
        for i, panel in enumerate(panels):
            getattr(plots, panel)(result, ax=figure.add_subplot(down, across, i + 1))
        with replacing(self.plot) as draft:
            figure.savefig(draft, dpi=130, format=Path(self.plot).suffix[1:].lower())
