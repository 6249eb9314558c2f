"""The rate card: one page, from a history to the rate that suits both sides."""

from ._findings import Terms, examine
from ._report import RateCard, card_of, noted, report

__all__ = ["RateCard", "report"]
