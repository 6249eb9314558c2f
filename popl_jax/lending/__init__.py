"""The lender's side, with a room for each question.

_charge     what to charge: the floor, rates and policies
_limits     how much to lend: haircuts and lending values
_what_if    what if: scenarios, stress tests, breaking points and backtests
_life       the life of a loan: margin calls along simulated paths, and a book through the past
"""

import lazy_loader

# A plain rate need not wait for xarray and SciPy, so the names in __init__.pyi load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
