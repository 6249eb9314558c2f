"""What the screen says of each kind of result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from popl_jax._results import points, quantities
from popl_jax._results.points import Rows, certified
from popl_jax._results.quantities import Cell, percents, sums

from ._tables import prose, ranges, text_table, width, width_beside_keys

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 60


def _holdings(weights: np.ndarray, names: list[str], columns_left: int) -> str:
    """The largest that fit."""
    texts = (points.largest(weights, names, most) for most in range(12, 1, -1))
    return next((x for x in texts if width(x) <= columns_left), points.largest(weights, names, 1))


def readable(rows: Rows, period: str) -> str:
    """One point lists all its holdings, and several their largest; many give only their ranges."""
    shown = points.for_people({**rows.columns, **rows.later})
    if len(converged := shown["converged"]) > MOST_ROWS:
        numbers = {name: x for name, x in shown.items() if x.dtype.kind == "f"}
        return f"{ranges(numbers, period)}\n{certified(converged)}"
    if rows.weights is None:
        return text_table(shown, period)
    if len(converged) > 1:
        columns_left = width_beside_keys(shown, period)
        holdings = [_holdings(row, rows.names, columns_left) for row in rows.weights]
        return text_table(shown | {"holdings": holdings}, period)
    held = points.held(rows.weights[0])
    each = {
        "asset": [rows.names[i] for i in held],
        "share of own capital": percents(rows.weights[0, held]),
    }
    return f"{text_table(shown, period)}\n\n{text_table(each) if held.size else 'Nothing is held.'}"


def sale(attrs: dict[Any, Any], step: str) -> str:
    delay = attrs["delay"]
    when = f"{delay:,} {step}{'s' * (delay > 1)} later" if delay else "at once (see --delay)"
    return (
        f"After a margin call the account is liquidated {when}, and "
        f"{quantities.risk(attrs['slippage'])} of the collateral is lost in the sale."
    )


def posted(result: Any, lending_limit: np.ndarray | None, period: str) -> str:
    clients = {name: getattr(result, name) for name in ("alpha", "clients", "limit")}
    clients |= {} if lending_limit is None else {"lending_limit": lending_limit}
    clients["ceiling"] = result.ceiling
    if result.alpha.size > MOST_ROWS:
        table = ranges(clients, period)
    else:
        clients |= {"borrows": result.borrows, "rate_alone": result.alpha_rates}
        table = text_table(clients, period)
    answer, *more = map(prose, result._notes())
    return "\n\n".join([answer, table, *more]) + f"\n{certified(result.converged)}"


def lending_values(table: Any, result: Any) -> str:
    from popl_jax._lending.limits.haircuts import BASEL_HAIRCUTS, FINRA_MAINTENANCE, REG_T_LENDS

    scale = (result.days / 10) ** 0.5
    basel = " to ".join(f"{x * scale:.0%}" for x in BASEL_HAIRCUTS.values())
    shown = {name: table[name] for name in table}
    for name in {"collateral", "most_debt", "set_aside"} & set(shown):
        shown[name] = sums(shown[name])
    shown["limit"] = [Cell(f"{x:.2f}") for x in shown["limit"]]
    if "days_to_sell" in shown:
        shown["days_to_sell"] = [Cell(f"{x:,.1f}") for x in shown["days_to_sell"]]
    label, *_ = shown
    rules = {
        "Basel": {"haircut": basel},
        "Reg T, FINRA": {
            "maintenance": quantities.percent(FINRA_MAINTENANCE),
            "lending_value": quantities.percent(REG_T_LENDS),
            "limit": f"{REG_T_LENDS / (1 - REG_T_LENDS):.2f}",
        },
    }
    columns = {
        name: [
            *values,
            *(rule if name == label else Cell(x.get(name, "")) for rule, x in rules.items()),
        ]
        for name, values in shown.items()
    }
    meaning = (
        f"The haircut is the price drop in {result.days:g} trading days that is exceeded with a "
        f"probability of at most {quantities.risk(1 - result.confidence)}. The Basel haircuts are "
        "for main-index and other shares. The lending value is the largest loan-to-value, and the "
        "limit is that loan as a multiple of own capital. Call the loan when equity falls below "
        "the maintenance margin."
    )
    return f"{text_table(columns)}\n\n{prose(' '.join([meaning, *result.notes]))}"


def margin_calls(result: "xr.Dataset") -> dict[str, Any]:
    """A simulation's cases, each figure with its error."""
    cases = result.to_dataframe(["alpha", "rate", "limit", "maintenance"]).reset_index()
    table = {x: cases[x] for x in ("alpha", "rate", "limit", "maintenance", "loan")}
    for name in ("call_probability", "default_probability", "expected_loss", "floor"):
        table[name] = list(map(Cell, map(quantities.estimate, cases[name], cases[f"{name}_error"])))
    for i in np.flatnonzero(cases["under_margin"] & (cases["loan"] > 0)):
        table["call_probability"][i] = Cell("under margin")
    for i in np.flatnonzero(cases["declined"] & (cases["loan"] < cases["limit"])):
        table["call_probability"][i] = Cell("declined")
        table["default_probability"][i] = table["expected_loss"][i] = Cell("-")
    return table


def plan(result: Any, period: str) -> str:
    if result.gamma.size > 1:
        table = Rows(result._totals())
        said = (
            f"The rate is per {period}, and the loan is that of the first period. Gamma covers all "
            "the periods."
        )
        return f"{readable(table, '')}\n{prose(said)}"
    total = f"Over the whole plan, after costs, gamma is {result.gamma.item():.3%}."
    tables = "\n\n".join(map(text_table, result._tables()))
    proved = certified(result.converged)
    return f"What to trade now, as a share of own capital:\n{tables}\n{total} {proved}"


def trades(found: Any) -> str:
    return (
        "\n".join([*found._lines(), found._totals()])
        if found.names
        else "No whole share is worth trading."
    )


def orders(bought: Any, risk: dict[str, Any], period: str, measure: str) -> str:
    from popl_jax._report.advice.words import how_often, outcome, term_of

    columns = {x.replace("price", "last price"): cells for x, cells in bought._table().items()}
    capital, alpha, term = bought.capital, risk["alpha"], term_of(period)
    meaning = f"the return that {how_often(alpha, term)} should fall short of, perhaps by far"
    if measure == "cvar":
        meaning = f"the mean return of the worst {how_often(alpha, term)}"
    said = [
        f"At alpha {quantities.risk(alpha)}, gamma is {meaning}: {outcome(bought.gamma, capital)}."
    ]
    if "calibrated_ceiling" in risk:
        said.append(
            f"Out of sample, such a bad {term} is "
            f"{outcome(risk['bad_outcome'] / capital, capital)}. A loan pays only at a rate below "
            f"the calibrated ceiling of {quantities.percent(risk['calibrated_ceiling'])}"
            + (
                ", so this one does not."
                if bought.loan and risk["rate"] >= risk["calibrated_ceiling"]
                else "."
            )
        )
    if "worst_outcome" in risk:
        worst = outcome(risk["worst_outcome"] / capital, capital)
        said.append(
            f"The history's worst {term} would have given {worst}; a crash may be far worse."
        )
    said.append(
        "Short positions need margin of their own, and can lose without limit. Ask your broker."
        if (bought.amounts < 0).any()
        else "Before you act on these orders, run popl advise."
    )
    return f"{text_table(columns)}\n{bought._totals()}\n{prose(' '.join(said))}"
