from ._findings import Terms as Terms, examine as examine
from ._report import RateCard as RateCard, card_of as card_of, noted as noted, report as report
from ._review import Review as Review
