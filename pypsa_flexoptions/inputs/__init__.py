"""Stage 1: files, forecasts and settings, checked and aligned into a `Market`."""
