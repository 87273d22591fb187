"""Stage 2: the day-ahead market's rows, and its awards and prices."""
