"""What a release promises, as data. To pin a new one: python -m tests.release.record FOLDER"""

import contextlib
import importlib
import inspect
import io
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import popl_jax as pj
from popl_jax.cli import _popl, main

from . import pickles, results

DATA = Path(__file__).parents[1] / "data"
MODULES = (
    "", ".core", ".plots", ".policies", ".market", ".portfolio", ".grid", ".rates", ".models",
    ".io", ".cli", ".constraints", ".orders", ".planning", ".calibration", ".card", ".holdings",
    ".advice", ".trades", ".learning", ".sklearn",
)  # fmt: skip
COMMANDS = (
    "solve port0 --alpha 0.05,0.3 --rate 0.03 --limit 2",
    "solve port0 --alpha 0.2 --rate 3% --limit 2 --max-weight asset1=0.5 --deposit-rate 0.01",
    "sweep port0 --alpha 0.1,0.3 --rate 0.03 --limit 0,2 --weights",
    "rate port0",
    "rate PRICES --horizon 252 --alpha 0.4 --shrinkage",
    "markowitz port0 --target 0.07",
    "roy port0 --target 0.03",
    "mean-variance port0 --risk-aversion 0.5",
    "stress port0 --count 40",
    "stress port0 --count 2 --alpha 0.3 --policy share:0.5 --full",
    "stress port0 --scenarios shocks --mean-shift -0.02,0 --alpha 0.3 --rate 0.02 --full",
    "stress PRICES --scenarios bootstrap --count 2 --alpha 0.4 --rate 0.0001 --full",
    "stress PRICES --scenarios rolling --window 27 --alpha 0.4 --rate 0.0001 --full",
    "backtest PRICES --window 20 --alpha 0.2,0.45",
    "backtest PRICES --window 26 --alpha 0.45 --full",
    "rate made-up-prices --horizon 1y --alpha 0.1,0.4 --calibrate --funding-rate 4%/y --tail-df 5",
    "solve port0 --alpha 0.3 --max-share 0.6 --max-assets 2,3",
    "solve PRICES --alpha 0.3 --capital 10000",
    "plan port0 --periods 3 --alpha 0.2 --rate 0.03 --limit 1 --cost 0.005",
    "simulate port0 --alpha 0.3 --rate 0.03 --limit 2.5 --paths 256 --steps 20 --seed 1",
    "limit made-up-prices",
    "rate made-up-prices --horizon 1y --alpha 0.2,0.4 --post --funding-rate 4%/y --lending-limit",
    "backtest made-up-prices --horizon 1y --alpha 0.3 --policy secured:posted:0.5 --delay 5d",
    "advise made-up-prices --rate 2%/y --alpha 0.3 --capital 50000 --estimator shrunk",
    "solve made-up-prices --alpha 0.1,0.3 --horizon 4w --risk cvar --scenario-count 500",
    "rate made-up-prices --horizon 1y --alpha 0.3 --estimator bayes-stein",
    "book made-up-book made-up-daily --by episode",
)


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield name, _parameters(value)
    elif inspect.isclass(value) and not issubclass(value, BaseException):
        yield name, _parameters(value)
        fields = getattr(value, "__dataclass_fields__", ())
        for member in {*dir(value), *fields} - {*dir(tuple), "mro"}:
            if not member.startswith("_"):
                yield from _members(f"{name}.{member}", getattr(value, member, None))
    else:
        yield name, None


def signatures():
    """Every public name, method and result field, with its parameters if it has any."""
    found = {}
    for module in (importlib.import_module(f"popl_jax{suffix}") for suffix in MODULES):
        for name in module.__all__:
            found |= _members(f"{module.__name__}.{name}", getattr(module, name))
    return dict(sorted(found.items()))


def flags():
    def facts(option):
        default = option.default if isinstance(option.default, str | float | int) else None
        return {
            "default": default or None,
            "required": option.required,
            "takes": "nothing" if getattr(option, "is_flag", False) else "a value",
            "repeats": option.multiple,
            "choices": list(getattr(option.type, "choices", ())),
        }

    return {
        f"{name} {spelling}": facts(option)
        for name, command in _popl.commands.items()
        for option in command.params
        for spelling in option.opts + option.secondary_opts
    }


def printed(line, form):
    words = [str(DATA / "files" / "prices.csv") if w == "PRICES" else w for w in line.split()]
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*words, "--format", form]) == 0
    return out.getvalue()


def datasets():
    """The dimensions of each variable, and the names of the attributes."""
    market, returns = pj.load("port0"), pj.load_returns(DATA / "files" / "prices.csv")
    scenarios = pj.Scenarios.shocks(market, [0, -0.01])
    results = (
        pj.sweep(market, 0.1, weights=True, deposit_rate=0),
        pj.stress(market, {"flat": 0.01}, scenarios, 0.1, tail_df=4),
        pj.backtest(returns, 0.1, 26),
        pj.simulate(market, 0.3, 0.03, 0, paths=256, steps=20),
    )
    return {
        result.attrs["kind"]: {name: list(result[name].dims) for name in result.variables}
        | dict.fromkeys(result.attrs, "attribute")
        for result in results
    }


def stored_jobs():
    """A job for each kind of scenario, policy and option that a store's fingerprint holds."""
    market = pj.load(DATA / "market-v1.json")
    n, made = len(market), pj.Scenarios
    history = (np.arange(12 * n).reshape(12, n) ** 2 % 17 - 7) / 128  # exact on any machine
    fitted = {"robust": pj.policies.Robust(0.8), "most": pj.policies.MaxProfit()}
    rules = pj.Constraints(max_share=0.75, groups={"first": ([0], 0.375, 0.5)})
    plain = {
        "flat": 0.01,
        "half": pj.policies.ShareOfCeiling(0.5),
        "table": pj.policies.Table({0.4: 0.02, 0.1: None}),
        "own": lambda market, alpha: alpha / 16,
    }

    def stress(scenarios, policies=plain, **options):
        return lambda store: pj.stress(market, policies, scenarios, 0.4, 2, store=store, **options)

    def sweep(**options):
        return lambda store: pj.sweep(market, [0.1, 0.4], 0.01, [0, 2], store=store, **options)

    return {
        "plain sweep": sweep(),
        "capped sweep": sweep(max_weight=0.75, deposit_rate=0.005, weights=True),
        "loose caps": sweep(max_weight=5, tol=1e-6),
        "float32": sweep(method="gradient", dtype="float32"),
        "explicit": stress(made(np.stack([market.mean, market.mean / 2]), market.cov), fitted),
        "shock grid": stress(made.shocks(market, [0, -0.01], [1, 2]), fitted),
        "random shocks": stress(made.shocks(market, [0, -0.01], count=3, seed=4), tail_df=5),
        "estimation": stress(made.estimation_error(market, 30, 3).scaled(2), funding_rate=0.01),
        "bootstrap": stress(made.bootstrap(history, 3, block=2, shrinkage=True), fitted),
        "rolling": stress(made.rolling(history, 6, 2)),
        "ruled sweep": sweep(constraints=rules),
        "ruled stress": stress(made.shocks(market, [0, -0.01]), constraints=rules),
        "factor sweep": lambda store: pj.sweep(pj.load(DATA / "market-v2.json"), 0.4, store=store),
    }


def stored(job):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.DataWarning)
        result = job(folder)
        values = result["ceiling" if "ceiling" in result else "gamma"].values
        return {"fingerprint": result.attrs["fingerprint"], "values": values.ravel().tolist()}


def promised(part):
    """The release, name and value of every entry of that part of the records."""
    return [
        (release.name, name, value)
        for release in sorted(DATA.glob("release-*"))
        for name, value in json.loads((release / f"{part}.json").read_text()).items()
    ]


def _shape(part, value):
    """What makes an entry new. Numbers that an earlier release pins need no second record."""
    if part == "output":
        return list(value[0])
    return value["fingerprint"] if part == "stores" else value


def record(folder):
    parts = {
        "signatures": signatures(),
        "flags": flags(),
        "datasets": datasets(),
        "output": {line: json.loads(printed(line, "json")) for line in COMMANDS},
        "stores": {name: stored(job) for name, job in stored_jobs().items()},
    }
    for part, entries in parts.items():
        for _, name, old in promised(part):
            if name in entries and _shape(part, old) == _shape(part, entries[name]):
                del entries[name]
    folder.mkdir()  # fails if it exists: a release is recorded once
    for name, part in parts.items():
        rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    (folder / "market.pickle").write_bytes(pickle.dumps(pj.load(DATA / "market-v1.json")))
    pickles.write(folder)
    results.write(folder)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
