from ._contract import Terms as Terms
from ._evidence import Loans as Loans
from ._findings import examine as examine
from ._report import RateCard as RateCard, card_of as card_of, noted as noted, report as report
from ._review import Review as Review
