"""The mean of the worst α of scenarios (CVaR), maximised with a proof."""

from ._rounds import Sizes, Tail, TailMix, best_tail, first_sizes, or_else, unsolved
