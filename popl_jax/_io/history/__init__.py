"""From a table of prices or returns to clean returns. What is unclear is refused."""
