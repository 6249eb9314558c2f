from ._formats._saved import write_market as write_market
from ._history import (
    AVERAGE as AVERAGE,
    Filled as Filled,
    History as History,
    Proxy as Proxy,
    describe as describe,
    fact as fact,
    is_sealed as is_sealed,
    probability_column as probability_column,
    returns_of as returns_of,
    sealed as sealed,
    while_all_are_listed as while_all_are_listed,
    with_gaps as with_gaps,
    without as without,
    without_failed as without_failed,
)
from ._rates import conventions as conventions, read_rates as read_rates
from ._records import (
    Accounts as Accounts,
    Holdings as Holdings,
    Wishes as Wishes,
    accounts_in as accounts_in,
    accounts_of as accounts_of,
    is_ledger as is_ledger,
    read_book as read_book,
    read_groups as read_groups,
    read_holdings as read_holdings,
    read_sectors as read_sectors,
)
from ._source import Source as Source, about as about, read as read
from ._table import Hints as Hints, typed_names as typed_names
