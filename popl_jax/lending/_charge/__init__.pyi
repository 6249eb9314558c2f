from ._deal import Deal as Deal
from ._decision import RateDecision as RateDecision, decide_rate as decide_rate
from ._losses import Law as Law, law_for as law_for
from ._policies import (
    Evidence as Evidence,
    Fixed as Fixed,
    MaxProfit as MaxProfit,
    Policy as Policy,
    Posted as Posted,
    Robust as Robust,
    Secured as Secured,
    ShareOfCeiling as ShareOfCeiling,
    Table as Table,
    named_policies as named_policies,
)
from ._pool import client_weights as client_weights
from ._posted import PostedRate as PostedRate, post_rate as post_rate
