"""Risk-averse portfolios bought partly with a loan, each with a proof of optimality.

Start with `report` as a lender, `advise` as an investor, or `load`, `solve` and `sweep`.
The examples in the docstrings follow `import numpy as np` and `import popl_jax as pj`.
"""

import lazy_loader as _lazy

from . import _compat

# The names in __init__.pyi load on first use, so that `popl --help` does not wait for JAX.
_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
_compat.install()


def __getattr__(name: str) -> object:
    return _compat.earlier_module(name) if name in _compat.PUBLIC_MODULES else _load(name)
