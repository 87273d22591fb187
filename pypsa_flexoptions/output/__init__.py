"""Plots and files from plain tables. Every stage may use them."""
