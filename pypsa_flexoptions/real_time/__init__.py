"""Stage 3: re-dispatch against what really happened."""
