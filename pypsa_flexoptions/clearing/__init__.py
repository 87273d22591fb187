"""Solving a day-ahead market: lazy flow limits and the virtual bidder."""
