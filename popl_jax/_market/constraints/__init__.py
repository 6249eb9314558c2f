"""Constraints on a portfolio: as the user states them, and as arrays for the solvers."""
