"""What if the market is not as estimated: stress tests, breaking points and backtests."""
