"""Stage 7: a study as a page, and the paper's tables beside ours."""
