"""The ways to solve one market. `choice.py` picks one, and `route.py` is what they share."""
