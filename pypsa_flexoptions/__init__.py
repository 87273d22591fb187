"""Flexibility Options for PyPSA."""
