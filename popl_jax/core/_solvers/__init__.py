"""The solvers. Each hands in weights and a witness, and `_problem` judges them."""

from ._frontier import Frontier, trace
from ._lanes import in_turn_on_cpu
from ._methods import SOLVERS, Outcome, check_method, solve_directly, solve_point
from ._models import MODELS, Choice
from ._separation import Mix, best_mix
