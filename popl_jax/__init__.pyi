from . import core as core, plots as plots, policies as policies
from ._base import (
    DataWarning as DataWarning,
    InputError as InputError,
    UncertifiedWarning as UncertifiedWarning,
    UnreachableWarning as UnreachableWarning,
)
from ._running.jobs import open_store as open_store
from ._version import __version__ as __version__
from .advice import Advice as Advice, advise as advise
from .calibration import Calibration as Calibration, calibrate as calibrate
from .card import RateCard as RateCard, report as report
from .constraints import Constraints as Constraints
from .grid import sweep as sweep
from .holdings import Holdings as Holdings, load_holdings as load_holdings
from .io import load as load, load_rates as load_rates, load_returns as load_returns
from .learning import Learned as Learned, learn as learn
from .lending import (
    Book as Book,
    BreakingPoint as BreakingPoint,
    LendingValue as LendingValue,
    Margins as Margins,
    PostedRate as PostedRate,
    Scenarios as Scenarios,
    backtest as backtest,
    breaking_point as breaking_point,
    lending_value as lending_value,
    load_book as load_book,
    post_rate as post_rate,
    replay as replay,
    simulate as simulate,
    stress as stress,
    summarize as summarize,
)
from .market import Market as Market
from .models import (
    ModelSolution as ModelSolution,
    markowitz as markowitz,
    mean_cvar as mean_cvar,
    mean_variance as mean_variance,
    roy as roy,
)
from .orders import Orders as Orders
from .planning import Plan as Plan, plan as plan
from .portfolio import Solution as Solution, solve as solve
from .rates import RateDecision as RateDecision, decide_rate as decide_rate
from .trades import Trades as Trades
