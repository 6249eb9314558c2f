"""One investor's question: whether to borrow, what a bad year costs, and what to trade."""

from ._advise import Advice, advise
from ._past import Past
from ._words import how_often, outcome, term_of

__all__ = ["Advice", "advise"]
