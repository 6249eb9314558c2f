"""A book of loans in words and short tables, for the command and for the card."""
