"""Small tables that people type or export: groups, sectors and holdings."""

from ._groups import read_groups, read_sectors
from ._holdings import Holdings, read_holdings
