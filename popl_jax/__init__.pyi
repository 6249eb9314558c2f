from . import core as core, plots as plots, policies as policies
from ._engine.jobs.folder import open_store as open_store
from ._io.accounts.holdings import Holdings as Holdings
from ._io.holdings import load_holdings as load_holdings
from ._io.load import load as load, load_rates as load_rates, load_returns as load_returns
from ._lending.limits.lending_value import (
    LendingValue as LendingValue,
    lending_value as lending_value,
)
from ._lending.limits.margins import Margins as Margins
from ._lending.margin.book import Book as Book, load_book as load_book
from ._lending.margin.concentration import concentration as concentration
from ._lending.margin.replay import replay as replay
from ._lending.margin.scenario import (
    StressScenario as StressScenario,
    load_scenario as load_scenario,
)
from ._lending.margin.simulate import simulate as simulate
from ._lending.margin.stress_book import stress_book as stress_book
from ._lending.pricing.decide_rate import RateDecision as RateDecision, decide_rate as decide_rate
from ._lending.pricing.post_rate import PostedRate as PostedRate, post_rate as post_rate
from ._lending.stress.backtest import backtest as backtest
from ._lending.stress.breaking_point import (
    BreakingPoint as BreakingPoint,
    breaking_point as breaking_point,
)
from ._lending.stress.ranking import Ranking as Ranking, rank as rank
from ._lending.stress.stress import stress as stress
from ._lending.stress.summary import summarize as summarize
from ._market.constraints.constraints import Constraints as Constraints
from ._market.market import Market as Market
from ._market.scenarios import Scenarios as Scenarios
from ._portfolio.calibration.calibrate import Calibration as Calibration, calibrate as calibrate
from ._portfolio.learning.learn import Learned as Learned, learn as learn
from ._portfolio.models import (
    ModelSolution as ModelSolution,
    markowitz as markowitz,
    mean_cvar as mean_cvar,
    mean_variance as mean_variance,
    roy as roy,
)
from ._portfolio.orders import Orders as Orders
from ._portfolio.plan import Plan as Plan, plan as plan
from ._portfolio.solve import Solution as Solution, solve as solve
from ._portfolio.sweep import sweep as sweep
from ._portfolio.trades import Trades as Trades
from ._report.advice.advise import Advice as Advice, advise as advise
from ._report.card.report import RateCard as RateCard, report as report
from ._util import (
    DataWarning as DataWarning,
    InputError as InputError,
    UncertifiedWarning as UncertifiedWarning,
    UnreachableWarning as UnreachableWarning,
)
from ._util.compile_cache import enable_compile_cache as enable_compile_cache
from ._version import __version__ as __version__
