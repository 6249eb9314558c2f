from ._formats._saved import write_market as write_market
from ._history import describe as describe, returns_of as returns_of
from ._records import read_groups as read_groups, read_holdings as read_holdings
from ._source import Source as Source, read as read
from ._table import Hints as Hints
