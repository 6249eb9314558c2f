"""From a table of prices or returns to clean returns. What is unclear is refused, never guessed."""

from ._clean import clean, describe
from ._frames import returns_of
from ._table import Hints, Table

__all__ = ["Hints", "Table", "clean", "describe", "returns_of"]
