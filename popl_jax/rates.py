"""The rate at which a loan pays both sides."""

from .lending import RateDecision, decide_rate

__all__ = ["RateDecision", "decide_rate"]
