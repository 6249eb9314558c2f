"""The opening of a card about a lender's own book."""

from popl_jax._lending.limits.haircuts import ENOUGH_YEARS
from popl_jax._report.book.study import BookStudy
from popl_jax._report.book.text import (
    TextColumns,
    Tile,
    exact,
    month_of,
    of_lent,
    rough,
    short_name,
    two_places,
    whole_percent,
)
from popl_jax._results.quantities import count

from .findings import Findings
from .words import Answer, is_calm, per_unit, term_name, unit


def _earnings(found: Findings, study: BookStudy) -> Tile:
    own, income, title = study.review.own, study.income, per_unit(found, "net interest income")
    if income is None or not own["rate"].any():
        return Tile(title, "not known", "the book states no rates: give --rate or --policy")
    now, mean = (float(own[x].mean()) / income.years for x in ("net_interest", "profit"))
    caption = f"at the latest rates; the mean profit in the history, after losses, is {exact(mean)}"
    return Tile(title, exact(now), caption)


def _worst_in_history(found: Findings, study: BookStudy) -> Tile:
    review = study.review
    first, lent = review.episodes.iloc[0], float(review.own["lent"])
    cases, captions = review.cases, list[str]()
    if first["loss"]:
        captions = [
            f"{month_of(first['crash'])}; {of_lent(first['loss'], lent)} of the amount lent"
        ]
    if (worst := cases["worst_loss_of_book"]).max() > worst[0]:
        captions.append(
            f"{exact(worst.max())} if liquidated {review.sale(cases['delay'][worst.argmax()])}"
        )
    captions += ["the history contains no crash"] * is_calm(found)
    title = f"Loss in the worst {term_name(found)} of the history"
    return Tile(title, exact(first["loss"]), "; ".join(captions))


def _slower_sale(study: BookStudy) -> list[str]:
    """The delay is the assumption that these losses depend on most."""
    review, cases = study.review, study.review.cases
    if "delay" not in cases or (slowest := cases["delay"].argmax()) == 0:
        return []
    losses = {"in the history": exact(cases["worst_loss_of_book"][slowest])}
    if study.stressed is not None:
        table = study.stressed.summary("delay")
        for _, row in table[table["delay"] == cases["delay"][slowest]].iterrows():
            losses[f"in {row['scenario']!r}"] = rough(row["expected_shortfall"])
    first, last = (review.sale(cases["delay"][i]).replace("later", "after") for i in (0, slowest))
    first = first.replace("at once", "on the day of")
    or_later = ", or as soon as the volume allows" * ("slowest_sale" in review.own.attrs)
    each = " and ".join(f"{loss} {where}" for where, loss in losses.items())
    return [
        f"These losses assume that an account is liquidated {first} its margin call{or_later}. If "
        f"it is liquidated {last} the call, they are {each}."
    ]


def _cautions(found: Findings, study: BookStudy) -> list[str]:
    own, said = study.review.own, list[str]()
    years = own.attrs.get("independent_years", ENOUGH_YEARS)
    if is_calm(found):
        said.append(
            "Caution: the history contains no crash, so its worst loss understates the risk."
        )
    elif years < ENOUGH_YEARS:
        said.append(
            f"Caution: {years:.2g} years is a short history, which may miss the worst case."
        )
    if own["rate"].any() and not own["funding_cost"].any():
        said.append(
            "The lender's funding is assumed to cost nothing. Give a funding rate to count it."
        )
    if own.attrs["unvalued"]:
        said.append(f"Holdings of {exact(own.attrs['unvalued'])} have no history, and count as 0.")
    return said + (study.review.looser_than_us() if own["loose_accounts"] else [])


def answer(found: Findings, study: BookStudy) -> Answer:
    """The card's opening for a book: what is lent, what it earns, and what it could lose."""
    review, stressed, concentrated = study.review, study.stressed, study.concentrated
    assert concentrated is not None
    lent, earns = exact(float(review.own["lent"])), _earnings(found, study)
    borrowers, collateral = (review.today["debt"] > 0).sum(), review.today["collateral"].sum()
    caption = f"to {count(borrowers, 'account')}; the collateral is {exact(collateral)}"
    tiles = [Tile("Lent", lent, caption), earns, _worst_in_history(found, study)]
    tiles += [*(stressed.tiles() if stressed else []), concentrated.tile()]
    past, jump = review.episodes["loss"].iloc[0], concentrated.by_asset["loss"].iloc[0]
    losses = [(past, f"{exact(past)}, in the history")]
    losses.append((jump, f"{exact(jump)}, if one security jumps"))
    for _, row in stressed.summary().iterrows() if stressed else ():
        tail = row["expected_shortfall"]
        losses.append((tail, f"{rough(tail)}, in the scenario {short_name(row['scenario'])}"))
    headline = f"The book has {lent} on loan"
    if review.own["rate"].any():
        is_loss = earns.figure.startswith("-")
        headline += (
            f" and {'loses' if is_loss else 'earns'} {earns.figure.lstrip('-')} {unit(found)}"
        )
    largest, where = max(losses)
    headline += (
        f". Its largest stress loss is {where}." if largest else ". No stress test causes a loss."
    )
    said = [review.worst(), *(stressed.sentences() if stressed else []), *_slower_sale(study)]
    said += [*concentrated.sentences(), review.standing(), *_cautions(found, study)]
    return Answer(headline, tiles, said)


def policies(found: Findings, study: BookStudy) -> TextColumns | None:
    """The rate policies side by side, if there are several. Amounts are yearly."""
    if (income := study.income) is None or not income.compares:
        return None
    past, years = income.summary(), income.years
    now = income.result["net_interest"].isel(rule=0, missing_dims="ignore").values / years
    lent = float(study.review.own["lent"])
    table = {
        "Policy": [*map(short_name, past["policy"])],
        "Net interest at the latest rates": [*map(exact, now)],
        "As a share of the loans": [two_places(x / (lent or 1)) for x in now],
        "Mean profit in the history": [*map(exact, past["profit"] / years)],
        f"In the worst {term_name(found)}": [*map(exact, past["worst_profit"] / years)],
    }
    if study.stressed is not None:
        for name, rows in study.stressed.summary("policy").groupby("scenario", sort=False):
            table[f"In {short_name(str(name))}"] = [*map(exact, rows["profit"] / rows["years"])]
    attrition = ["-", *map(whole_percent, past["break_even_attrition"][1:])]
    return table | {"Break-even attrition in the history": attrition}
