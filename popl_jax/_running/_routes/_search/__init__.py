"""Branch and bound, for a limit on the number of assets or a least position."""

from ._route import SearchRoute
