"""Training a predictor of the market through the solver."""

from ._learn import Learned, learn

__all__ = ["Learned", "learn"]
