"""The day-ahead market's rows, and its awards and prices."""
