"""The rate card: one page, from a history to the rate to post."""
