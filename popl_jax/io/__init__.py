"""Reading markets and histories."""

from ._load import load, load_returns

__all__ = ["load", "load_returns"]
