"""From a table of prices or returns to clean returns. What is unclear is refused, never guessed."""

from ._audit import probability_column
from ._clean import clean
from ._columns import Columns
from ._complete import while_all_are_listed, without, without_failed
from ._facts import describe, fact, is_sealed, sealed
from ._frames import frame_table, returns_of, with_gaps
from ._gaps import Filled, History
from ._join import joined
from ._layout import to_table
from ._numbers import TEXT
from ._proxies import AVERAGE, Proxy
from ._scenarios import stated_scenarios
