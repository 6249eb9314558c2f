"""Margin calls: along simulated paths, and for a book of loans through a history."""
