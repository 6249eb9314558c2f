"""What to charge: the break-even rate, the decided and the posted rate, and rate policies."""
