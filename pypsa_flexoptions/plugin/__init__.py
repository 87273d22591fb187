"""The hook behind `n.optimize()`, and what is stored on a network and read back from it."""
