"""Solving a day-ahead market: the virtual bidder, commitment and prices."""
