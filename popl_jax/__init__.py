"""Risk-averse portfolios bought partly with a loan, each with a proof of optimality.

Start with `report` as a lender, `advise` as an investor, or `load`, `solve` and `sweep`.
The examples in the docstrings follow `import numpy as np` and `import popl_jax as pj`.
"""

import lazy_loader as _lazy

# The names in __init__.pyi load on first use, so that `popl --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
