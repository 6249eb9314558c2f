"""The market and what is known about it: estimators, factors, views, scenarios and periods."""
