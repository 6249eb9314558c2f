"""The borrower's questions: solve, sweep, the classic models, plans, orders and learning."""
