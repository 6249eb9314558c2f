"""Earlier releases' modules, which programs still import and pickles still name.

Each is made on demand, and looks its names up where they are today. This is all that the package
keeps of its earlier layouts.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each with the names of its `__all__`.
PUBLIC_MODULES = {
    "advice": "Advice advise",
    "calibration": "Calibration calibrate",
    "card": "Loans RateCard Review Terms card_of examine noted report",
    "constraints": "Constraints",
    "grid": "sweep",
    "holdings": "Holdings load_holdings",
    "io": "load load_rates load_returns",
    "learning": "Learned learn",
    "lending": (
        "Book BreakingPoint Fixed LendingValue Margins MaxProfit Posted PostedRate RateDecision "
        "Robust Scenarios Secured ShareOfCeiling Table backtest breaking_point decide_rate "
        "lending_value load_book post_rate replay simulate stress summarize"
    ),
    "market": "Market",
    "models": "ModelSolution markowitz mean_cvar mean_variance roy",
    "orders": "Orders",
    "planning": "Plan plan",
    "portfolio": "Solution solve",
    "rates": "RateDecision decide_rate",
    "trades": "Trades",
}
_PRIVATE_MODULES = ("_base", "_errors", "_reading", "_running")
_CORE_OF_0_1 = "popl_jax.core._certificate"

# What `popl_jax` and `popl_jax.policies` do not export, by the module that has it today. A name
# that has changed is followed by its new one.
_ELSEWHERE = {
    "_engine.placement": "Placement",
    "_engine.problem": "Problem",
    "_lending.margin.positions": "Positions",
    "_lending.stress.summary": "informed_margin",
    "_market.constraints.mix_rules": "MixRules",
    "_market.empirical": "Outcomes:EmpiricalDistribution",
    "_market.estimators": "Estimator Rule:NamedEstimator",
    "_market.factors": "Factors _Root",
    "_market.period": "Period",
    "_market.scenario_sources": (
        "Bootstrap EstimationError Explicit RandomShocks Rolling ShockGrid _resampled"
    ),
    "_market.scenarios": "estimates_from_rows",
    "_market.stack": "Recipe",
    "_portfolio.learning.learn": "_Model",
    "_portfolio.learning.steps": "Task",
    "_report.advice.words": "Section",
    "_report.book.review": "Review",
    "_report.card.contract": "Terms",
    "_report.card.evidence": "Loans",
    "_report.card.findings": "examine",
    "_report.card.report": "card_of noted",
}


def _look_up(module: str, name: str) -> Any:
    """The object that `name` in that earlier module refers to today."""
    for home, entries in _ELSEWHERE.items():
        for earlier, _, now in (entry.partition(":") for entry in entries.split()):
            if earlier == name:
                return getattr(import_module(f"popl_jax.{home}"), now or name)
    homes = ["popl_jax.core"] if module == _CORE_OF_0_1 else ["popl_jax", "popl_jax.policies"]
    for public in map(import_module, () if name.startswith("_") else homes):
        if name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _EarlierModules:
    """The finder and loader that Python's import system uses for the earlier modules."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        top = rest.partition(".")[0]
        is_earlier = package == "popl_jax" and (top in PUBLIC_MODULES or top in _PRIVATE_MODULES)
        if is_earlier or name == _CORE_OF_0_1:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's usual module will do."""

    def exec_module(self, module: ModuleType) -> None:
        names = PUBLIC_MODULES.get(module.__name__.removeprefix("popl_jax."), "").split()
        vars(module).update(
            __all__=names,
            __dir__=lambda: names,
            __getattr__=lambda name: _look_up(module.__name__, name),
        )


def install() -> None:
    sys.meta_path.append(_EarlierModules())


def earlier_module(name: str) -> ModuleType:
    return import_module(f"popl_jax.{name}")
