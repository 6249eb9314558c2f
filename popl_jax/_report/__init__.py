"""Results for people: the rate card, the advice and the plots."""
