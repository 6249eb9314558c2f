"""The life of a loan."""

from ._held import checked_maintenance, delay_in_steps, held_through
from ._simulate import simulate
