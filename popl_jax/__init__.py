"""Risk-averse portfolios bought partly with a loan, each with a proof of optimality."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import DataWarning, InputError, UncertifiedWarning, UnreachableWarning
from ._version import __version__

if TYPE_CHECKING:
    from . import core, plots, policies
    from ._runs.store import open_store
    from .grid import sweep
    from .io import load, load_returns
    from .lending._backtest import backtest
    from .lending._breaking_point import BreakingPoint, breaking_point
    from .lending._scenarios import Scenarios
    from .lending._stress import stress
    from .lending._summary import summarize
    from .market import Market
    from .models import ModelSolution, markowitz, mean_variance, roy
    from .portfolio import Solution, solve
    from .rates import RateDecision, decide_rate

# Imported on first use, so that `import popl_jax` and `popl --help` do not wait for JAX.
_MODULES = {"core": ".core", "plots": ".plots", "policies": ".policies"}
_HOMES = {
    "BreakingPoint": ".lending._breaking_point",
    "Market": ".market",
    "ModelSolution": ".models",
    "RateDecision": ".rates",
    "Scenarios": ".lending._scenarios",
    "Solution": ".portfolio",
    "backtest": ".lending._backtest",
    "breaking_point": ".lending._breaking_point",
    "decide_rate": ".rates",
    "load": ".io",
    "load_returns": ".io",
    "markowitz": ".models",
    "mean_variance": ".models",
    "open_store": "._runs.store",
    "roy": ".models",
    "solve": ".portfolio",
    "stress": ".lending._stress",
    "summarize": ".lending._summary",
    "sweep": ".grid",
}

__all__ = [
    "BreakingPoint",
    "DataWarning",
    "InputError",
    "Market",
    "ModelSolution",
    "RateDecision",
    "Scenarios",
    "Solution",
    "UncertifiedWarning",
    "UnreachableWarning",
    "__version__",
    "backtest",
    "breaking_point",
    "core",
    "decide_rate",
    "load",
    "load_returns",
    "markowitz",
    "mean_variance",
    "open_store",
    "plots",
    "policies",
    "roy",
    "solve",
    "stress",
    "summarize",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name], __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
