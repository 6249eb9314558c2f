"""The lender's questions: what to charge, how much to lend, margin calls and stress tests."""
