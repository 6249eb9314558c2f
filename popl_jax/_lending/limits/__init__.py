"""How much to lend: haircuts and lending values."""
