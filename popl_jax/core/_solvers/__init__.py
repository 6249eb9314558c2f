"""The solvers. Each hands in weights and a witness, and `_problem` judges them."""

from . import _mehrotra as mehrotra
from ._cone import Point, Scaling, Turn
from ._frontier import Frontier, trace
from ._methods import (
    RIDGES,
    SOLVERS,
    Outcome,
    retry_by_barrier,
    retry_with_ridges,
    solve_directly,
    solve_first,
)
from ._models import MODELS, Choice
from ._perspective import relax
from ._separation import Mix, best_mix, row_prices
from ._vertex import cheapest_vertex
