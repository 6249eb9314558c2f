from ._deal import Deal as Deal, paid_for_trades as paid_for_trades
from ._decision import RateDecision as RateDecision, decide_rate as decide_rate
from ._losses import Law as Law
from ._policies import (
    Evidence as Evidence,
    Fixed as Fixed,
    MaxProfit as MaxProfit,
    Policy as Policy,
    Robust as Robust,
    ShareOfCeiling as ShareOfCeiling,
    Table as Table,
    named_policies as named_policies,
    typed_rates as typed_rates,
)
