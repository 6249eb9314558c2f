"""The life of a loan."""

from ._simulate import simulate
