"""The solvers. Each hands in weights and a witness, and `_problem` judges them."""

from . import _mehrotra as mehrotra
from ._cone import Point, Scaling, Turn
from ._frontier import Frontier, trace
from ._methods import (
    RETRIES,
    RIDGES,
    SOLVERS,
    Outcome,
    Strategy,
    is_better,
    solve_directly,
    solve_with,
    strategy_for,
)
from ._models import MODELS, Choice
from ._perspective import relax
from ._separation import Mix, best_mix, lines_in_limit, row_prices, with_loan
from ._vertex import cheapest_vertex
