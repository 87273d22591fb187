"""Stage 4: the hook that makes `n.optimize()` clear a stored design."""
