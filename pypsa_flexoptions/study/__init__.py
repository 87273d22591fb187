"""Stage 6: designs compared day by day."""
