"""Tables about accounts: holdings, books of loans, groups and sectors."""
