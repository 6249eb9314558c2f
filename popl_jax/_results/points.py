"""How results turn into tables and reprs."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from popl_jax._util import listed

from . import display, quantities

if TYPE_CHECKING:
    import pandas as pd

HELD = 5e-5  # a weight that shows at four decimals
_DISTRIBUTIONS = {"normal": "a normal distribution", "scenarios": "the scenarios"}


class Rows(NamedTuple):
    """One row for each point. It is a table without pandas, which is slow to import."""

    columns: dict[str, np.ndarray]
    weights: np.ndarray | None = None
    names: Any = ()
    later: Mapping[str, np.ndarray] = {}  # columns that follow the weights

    @classmethod
    def of(cls, result: Any, weights: bool) -> "Rows":
        fields = {name: getattr(result, name) for name in result._COLUMNS}
        shape = result.converged.shape
        columns = {k: np.broadcast_to(x, shape).ravel() for k, x in fields.items() if x is not None}
        held = result.weights.reshape(-1, len(result.names)) if weights else None
        return cls(columns, held, result.names)

    @classmethod
    def joined(cls, parts: "list[Rows]") -> "Rows":
        def stacked(tables: list[Any]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

        columns, weights, names, later = zip(*parts, strict=True)
        return cls(stacked([*columns]), np.concatenate(weights), names[0], stacked([*later]))

    def frame(self) -> "pd.DataFrame":
        """The prefix keeps an asset's name from acting as a formula."""
        import pandas as pd

        table = pd.DataFrame(self.columns)
        if self.weights is None:
            return table.assign(**self.later)
        held = pd.DataFrame(self.weights, columns=[f"weight_{name}" for name in self.names])
        return pd.concat([table, held, pd.DataFrame(dict(self.later), table.index)], axis=1)


def held(weights: np.ndarray, least: float = HELD) -> np.ndarray:
    """The positions of the holdings whose size is above `least`, largest first."""
    sizes = np.abs(weights)
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > least)]


def largest(weights: np.ndarray, names: list[str], most: int, written: str = ".1%") -> str:
    return listed(held(weights), lambda i: f"{names[i]} {weights[i]:{written}}", most) or "nothing"


def for_people(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns for a table on screen.

    Those that name a row come first, although exports have them last. `safe_limit` is renamed,
    since that limit is not safe.
    """
    if "max_assets" in columns:
        columns = {"max_assets": columns["max_assets"]} | columns
    if "funding_rate" in columns:
        columns = {x: columns[x] for x in ("alpha", "share", "limit", "funding_rate")} | columns
    if "safe_limit" in columns:
        columns["break-even_limit"] = columns.pop("safe_limit")
    return columns


def certified(converged: Any) -> str:
    passed, total = int(converged.sum()), converged.size
    return f"{passed:,} of {total:,} certified optimal."


def certified_with_caveat(converged: Any) -> str:
    """The certificate, with a caveat: after a calm market, the next year may not reach this γ."""
    caveat = (
        "The proof assumes that the estimates are right; real returns can fall far short of them."
    )
    return f"{certified(converged)} {caveat}"


def by_asset(weights: np.ndarray, names: list[str], labels: dict[str, Any]) -> "pd.DataFrame":
    """Rows of weights, under their flat `labels`, for the assets that any of them holds."""
    import pandas as pd

    rows = weights.reshape(-1, len(names))
    kept = held(np.fmax.reduce(np.abs(rows), axis=0, initial=0), 0)
    index = pd.MultiIndex.from_arrays([*labels.values()], names=[*labels])
    columns = pd.Index([names[i] for i in kept], name="asset")
    return pd.DataFrame(
        rows[:, kept], index if index.nlevels > 1 else index.get_level_values(0), columns
    )


def varying(result: Any, inputs: Iterable[str]) -> dict[str, np.ndarray]:
    """The inputs that tell its points apart, flat."""
    given = {name: x.ravel() for name in inputs if (x := getattr(result, name)) is not None}
    return {name: x for name, x in given.items() if (x != x[:1]).any()}


class Points:
    """The base class of results that have one portfolio at each point."""

    _COLUMNS: ClassVar[tuple[str, ...]]

    def _inputs(self: Any) -> tuple[str, ...]:
        """The first is always given."""
        return ("alpha", "rate", "limit")

    @property
    def holdings(self: Any) -> "pd.Series | pd.DataFrame":
        """The `weights` that are not 0, by asset and largest first.

        One point gives a series. Several give a row each, indexed by the inputs that vary.

        Examples:
            >>> pj.solve(pj.load("port0"), 0.48).holdings.round(2).to_dict()
            {'asset4': 0.57, 'asset3': 0.43}
        """
        first = (inputs := self._inputs())[0]
        labels = varying(self, inputs) or {first: getattr(self, first).ravel()}
        table = by_asset(self.weights, self.names, labels)
        return table if self.converged.ndim else table.iloc[0].rename("weight")

    def _figures(self: Any) -> dict[str, Any]:
        """The figures that a notebook shows for each point."""
        return {name: x for name in self._COLUMNS if (x := getattr(self, name)) is not None}

    def _notes(self: Any) -> list[str]:
        return []

    def _repr_html_(self: Any) -> str:
        shape, count, names = self.converged.shape or (1,), self.converged.size, self.names
        at = np.unravel_index(display.shown_rows(count), shape) if count else slice(0)
        columns: dict[str, Any] = {
            name: np.broadcast_to(x, shape)[at] for name, x in self._figures().items()
        }
        weights, lists = self.weights.reshape(*shape, len(names))[at], []
        if count != 1:
            columns["holdings"] = [largest(row, names, 3) for row in weights]
        elif (own := held(weights[0])).size:
            shares = quantities.percents(weights[0, own])
            lists = [
                display.table({"asset": [names[i] for i in own], "share of own capital": shares})
            ]
        notes = self._notes()
        if tail := tail_of(self):
            notes = [*notes, f"γ, and so each ceiling, is the mean of the worst α of {tail}."]
        return display.page(
            f"{type(self).__name__}:",
            " ".join([certified_with_caveat(self.converged), *notes]),
            display.table(columns, self._time_unit, count),
            *lists,
        )


def span(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "none"
    low, high = f"{known.min():.4g}", f"{known.max():.4g}"
    return low if low == high else f"{low} to {high}"


def tail_of(result: Any) -> str:
    """Whose tail a CVaR is the mean of; empty if γ is a quantile."""
    if getattr(result, "risk", "") != "cvar":
        return ""
    return _DISTRIBUTIONS.get(getattr(result, "distribution", ""), "outcomes")


def describe(result: Any, fields: tuple[str, ...], extra: str = "") -> str:
    """A result's `repr`: the range of each of these fields, and whether it is certified."""
    converged = result.converged
    parts = [f"{name} {span(getattr(result, name))}" for name in fields]
    if converged.ndim:
        parts.insert(0, f"shape {converged.shape}")
    parts += [f"CVaR of {tail}"] if (tail := tail_of(result)) else []
    failed = np.count_nonzero(~converged)
    status = f"{failed:,} NOT certified" if failed else "certified"
    return f"{type(result).__name__}({', '.join(parts)}; {extra + '; ' if extra else ''}{status})"


def echoed(inputs: dict[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, Any]:
    """Copies of the inputs in the broadcast shape, for a result to keep."""
    return {name: np.broadcast_to(x.copy(), shape) for name, x in inputs.items()}
