"""Training a predictor of the market through the solver."""
