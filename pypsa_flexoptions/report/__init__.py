"""Stage 7: a study as a page and as CSV files."""
