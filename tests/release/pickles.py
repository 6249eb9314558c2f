"""The objects of which each release keeps a pickle, and what must be found in them again."""

import json
import pickle

import numpy as np

import popl_jax as pj

from ..oracles import DATA

HISTORY = (np.arange(36).reshape(12, 3) ** 2 % 17 - 7) / 128  # exact on any machine


def objects():
    market = pj.load(DATA / "market-v1.json")
    scenarios = pj.Market.from_scenarios(HISTORY, names=list("ABC"))
    rules = pj.Constraints(max_share=0.75, groups={"first": ([0], 0.375, 0.5)})
    sparse = {"one": {"A": 900}, "two": {"B": 200, "C": -50}, "three": {"C": 10}}
    return {
        "market of factors": pj.load(DATA / "market-v2.json"),
        "market of scenarios": scenarios,
        "market from a history": pj.Market.from_returns(HISTORY, periods_per_year=12, horizon=3),
        "sparse book": pj.Book(sparse, [400, 20, -5], "6%/y"),
        "dense book": pj.Book(np.array([[600.0, 300, 100], [50, 150, 0]]), [700, 90], [0.05, 0.07]),
        "solution": pj.solve(market, [0.1, 0.4], 0.01, 2),
        "solution with caps": pj.solve(market, 0.4, 0.01, 2, max_weight=0.9, deposit_rate=0.005),
        "solution with constraints": pj.solve(market, 0.4, 0.01, 2, constraints=rules),
        "solution on scenarios": pj.solve(scenarios, 0.45, risk="cvar"),
    }


def facts(value):
    """What a user can read off the object, or work out from it, as names and numbers."""
    if isinstance(value, pj.Market):
        names, period = value.names, [value.horizon, value.observations, value.periods_per_year]
        numbers = [value.mean, value.cov, value.scenarios, value.probabilities, *period]
    elif isinstance(value, pj.Book):
        names = value.accounts + value.assets
        numbers = [value.holdings, value.debt, value.yearly_rate, value.exposures()]
    else:
        names, numbers = [*value.names, value.risk], [value.to_frame().iloc[:, :10], value.weights]
        if not value.gamma.ndim:
            numbers.append(value.orders(10_000, prices=25).shares)
    flat = [np.asarray(x, float).ravel() for x in numbers if x is not None]
    return {"names": names, "numbers": np.concatenate(flat).tolist()}


def write(folder):
    made = objects()
    with (folder / "objects.pickle").open("xb") as file:  # a release is recorded once
        pickle.dump(made, file)
    rows = (f"{json.dumps(name)}: {json.dumps(facts(value))}" for name, value in made.items())
    (folder / "objects.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
