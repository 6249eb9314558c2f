"""Bytes or a frame → a table → clean returns; or a stored mean and covariance."""

import lazy_loader

# Only histories need pandas, so the names in __init__.pyi load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
