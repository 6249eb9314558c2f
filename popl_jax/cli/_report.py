"""Showing a result: a short table for people, every row for programs, and a figure."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from popl_jax._results.points import Rows
from popl_jax._util import TABLE_ENDINGS, InputError, ending, replacing

from . import _texts

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_BLOCK_CELLS = 2**21


def rows(result: Any, weights: bool = True, **later: Any) -> Rows:
    flat = {name: np.broadcast_to(x, result.converged.shape).ravel() for name, x in later.items()}
    return Rows.of(result, weights)._replace(later=flat)


def rows_of(result: "xr.Dataset", dims: Sequence[str]) -> Iterator[Rows]:
    """A dataset as blocks of rows, loading no more than a block at a time."""
    from popl_jax._engine import box_shape, boxes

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
            weights = block["weights"].variable.set_dims(sizes | {"asset": len(assets)}).values
            yield Rows(columns, weights.reshape(-1, len(assets)), assets)
        else:
            yield Rows(columns)


def save_market(market: Any, path: str) -> None:
    """Save the market as the table that the path's ending asks for, or else as JSON."""
    if (form := ending(path)) not in TABLE_ENDINGS:
        market.save(path)
        return
    if market.scenarios is not None:
        raise InputError(f"A table would lose the scenarios. End {path} in .json.")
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
    period: str = "period"
    inputs: Sequence[tuple[str, str]] = ()  # what a workbook records

    def show(self, blocks: "Iterable[Rows | pd.DataFrame]", text: Callable[[], str]) -> None:
        """Write the `blocks` of rows to the output, or print the `text` for people."""
        if self.output or self.form != "table":
            from . import _writers

            frames = (block.frame() if isinstance(block, Rows) else block for block in blocks)
            if not self.output:
                _writers.to_standard_output(frames, self.form)
                return
            _writers.write(frames, Path(self.output), self.form, self.inputs)
        # With --output /dev/stdout, the table for people must keep out of the data.
        aside = bool(self.output) and not Path(str(self.output)).expanduser().is_file()
        if said := text():
            click.echo(said, err=aside)

    def rows(self, table: Rows) -> None:
        self.show([table], lambda: _texts.readable(table, self.period))

    def table(self, result: Any, weights: bool = True, **later: Any) -> None:
        self.rows(rows(result, weights, **later))

    def orders(self, orders: Any, risk: dict[str, Any], measure: str) -> None:
        totals = {name: getattr(orders, name) for name in ("capital", "loan", "cash", "gamma")}
        table = orders.to_frame().assign(**totals, **risk)
        self.show([table], lambda: _texts.orders(orders, risk, self.period, measure))

    def draw(self, result: Any, *panels: str | tuple[str, Any]) -> None:
        """Draw one panel for each named function of `plots`. A pair has a result of its own."""
        if self.plot is None:
            return
        from matplotlib.figure import Figure

        from popl_jax import plots

        across = min(len(panels), 2)
        down = -(-len(panels) // across)
        figure = Figure(figsize=(6.2 * across, 4.2 * down), layout="constrained")
        for i, panel in enumerate(panels):
            name, drawn = (panel, result) if isinstance(panel, str) else panel
            getattr(plots, name)(drawn, ax=figure.add_subplot(down, across, i + 1))
        with replacing(self.plot) as draft:
            figure.savefig(draft, dpi=130, format=Path(self.plot).suffix[1:].lower())
