"""The lender's side: policies, scenarios, stress tests and backtests."""
