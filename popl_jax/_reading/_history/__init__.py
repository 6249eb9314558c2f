"""From a table of prices or returns to clean returns. What is unclear is refused, never guessed."""

from ._clean import clean
from ._columns import Columns
from ._facts import describe, fact, is_sealed, sealed
from ._frames import frame_table, returns_of
from ._join import joined
from ._layout import to_table
from ._numbers import TEXT
