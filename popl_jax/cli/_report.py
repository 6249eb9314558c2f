"""Showing a result: a short table for people, every row for programs, and a figure."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
import pandas as pd

from .._base import replacing, results
from . import _writers

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 60
_BLOCK_CELLS = 2**21


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO" if name == "converged" else "no"
    if isinstance(value, float | np.floating):
        return (
            "-" if np.isnan(value) else f"{value + 0:.0e}" if name == "gap" else f"{value + 0:.4g}"
        )
    return "".join(c if c.isprintable() else " " for c in str(value))


def text_table(frame: pd.DataFrame) -> str:
    columns = []
    for name, values in frame.items():
        cells = [_cell("", name), *(_cell(str(name), value) for value in values)]
        width, is_text = max(map(len, cells)), isinstance(values.dtype, pd.StringDtype)
        columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def ranges(fields: dict[str, Any]) -> str:
    """The summary that stands in for a table too long to read. Fields may be lazy."""
    rows = [(name, float(x.min()), float(x.mean()), float(x.max())) for name, x in fields.items()]
    table = text_table(pd.DataFrame(rows, columns=["", "min", "mean", "max"]))
    return f"{table}\nFor every row, add --format csv or --output FILE."


def certified(converged: Any) -> str:
    passed, total = int(converged.sum()), converged.size
    return f"{passed:,} of {total:,} certified optimal."


def readable(frame: pd.DataFrame) -> str:
    """Weights become one column of the largest holdings; a long table becomes its ranges."""
    weights = frame.filter(regex="^weight_")
    shown = frame.drop(columns=weights.columns)
    if len(frame) > MOST_ROWS:
        return (
            f"{ranges(dict(shown.select_dtypes(float).items()))}\n{certified(frame['converged'])}"
        )
    if weights.size:
        names = [name.removeprefix("weight_") for name in weights.columns]
        shown["holdings"] = [results.holdings(row, names) for row in weights.to_numpy()]
    return text_table(shown)


def rows_of(result: "xr.Dataset", dims: Sequence[str]) -> Iterator[pd.DataFrame]:
    """A dataset as blocks of rows, loading no more than a block at a time."""
    from .._running import box_shape, boxes

    shape = tuple(result.sizes[dim] for dim in dims)
    most = _BLOCK_CELLS // (len(result) + result.sizes.get("asset", 0))
    for box in boxes(shape, box_shape(shape, most)):
        block = result.isel(dict(zip(dims, box, strict=True)))
        sizes = {dim: block.sizes[dim] for dim in dims}
        names = dict.fromkeys(map(str, (*dims, *block.coords, *block.data_vars)))
        columns = {
            name: block[name].variable.set_dims(sizes).values
            for name in names
            if "asset" not in block[name].dims
        }
        held = (block["weights"].values, block["asset"].values) if "weights" in block else ()
        yield results.frame(columns, *held)


@dataclass(frozen=True)
class Report:
    form: str
    output: str | None
    plot: str | None

    def show(self, blocks: _writers.Blocks, text: Callable[[], str]) -> None:
        if self.output:
            _writers.write(blocks, Path(self.output), self.form)
        if self.output or self.form == "table":
            # With --output /dev/stdout, the table for people must keep out of the data.
            click.echo(
                text(), err=bool(self.output) and not Path(str(self.output)).expanduser().is_file()
            )
        else:
            _writers.stream(blocks, sys.stdout, self.form)

    def table(self, frame: pd.DataFrame) -> None:
        self.show([frame], lambda: readable(frame))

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
