"""The rate card: one page, from a history to the rate to post. And a book, reviewed in words."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
