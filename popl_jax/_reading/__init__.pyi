from ._formats._saved import write_market as write_market
from ._history import (
    describe as describe,
    fact as fact,
    is_sealed as is_sealed,
    returns_of as returns_of,
    sealed as sealed,
)
from ._rates import read_rates as read_rates
from ._records import (
    Holdings as Holdings,
    read_groups as read_groups,
    read_holdings as read_holdings,
    read_sectors as read_sectors,
)
from ._source import Source as Source, read as read
from ._table import Hints as Hints, typed_names as typed_names
