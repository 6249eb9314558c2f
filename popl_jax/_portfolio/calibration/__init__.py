"""A ceiling that is judged on data that the optimiser did not see."""
