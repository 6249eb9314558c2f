"""Reading files and tables: histories, markets, interest rates and accounts."""

import lazy_loader

# Only histories need pandas, so the names in __init__.pyi load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
