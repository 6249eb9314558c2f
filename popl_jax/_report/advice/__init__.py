"""One investor's question: whether to borrow, what a bad year costs, and what to trade."""
