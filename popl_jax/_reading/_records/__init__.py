"""Tables that people type or export: groups, sectors, holdings and books."""

from ._book import Accounts, accounts_in, accounts_of, is_ledger, read_book
from ._groups import read_groups, read_sectors
from ._holdings import Holdings, Wishes, read_holdings
