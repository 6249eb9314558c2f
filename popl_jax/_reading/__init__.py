"""Bytes or a frame → a table → clean returns; or a stored mean and covariance."""

from ._formats._saved import write_market
from ._history import Hints, describe, returns_of
from ._source import read
