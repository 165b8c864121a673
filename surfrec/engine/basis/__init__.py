"""The filter's unknowns: a multigrid pyramid of B-splines, and the prior on it."""
