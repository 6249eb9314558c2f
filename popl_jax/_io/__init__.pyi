from .accounts.book import (
    Accounts as Accounts,
    accounts_in as accounts_in,
    accounts_of as accounts_of,
    is_ledger as is_ledger,
    read_book as read_book,
)
from .accounts.exposures import read_by_label as read_by_label
from .accounts.groups import read_groups as read_groups, read_sectors as read_sectors
from .accounts.holdings import Holdings as Holdings
from .accounts.rate_schedule import read_rate_schedule as read_rate_schedule
from .accounts.spreads import (
    LARGEST_SPREAD as LARGEST_SPREAD,
    check_benchmarks as check_benchmarks,
    floating_rate as floating_rate,
)
from .accounts.table import Wishes as Wishes
from .accounts.volumes import read_volumes as read_volumes
from .formats.saved import write_market as write_market
from .history.audit import probability_column as probability_column
from .history.complete import (
    while_all_are_listed as while_all_are_listed,
    without as without,
    without_failed as without_failed,
)
from .history.frames import returns_of as returns_of, with_gaps as with_gaps
from .history.gaps import Filled as Filled, History as History
from .history.metadata import (
    describe as describe,
    fact as fact,
    is_sealed as is_sealed,
    sealed as sealed,
)
from .history.proxies import AVERAGE as AVERAGE, Proxy as Proxy
from .inputs import as_market as as_market, estimation_rows as estimation_rows
from .rates import conventions as conventions, read_rates as read_rates
from .scenarios import market_of_scenarios as market_of_scenarios
from .source import Source as Source, about as about, read as read
from .stress_scenario import FIRST_ROW as FIRST_ROW, read_stress_scenario as read_stress_scenario
from .table import Hints as Hints, typed_names as typed_names
