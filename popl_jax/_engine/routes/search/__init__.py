"""Branch and bound, for a limit on the number of assets or a minimum position."""
