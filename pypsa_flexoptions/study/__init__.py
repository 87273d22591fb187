"""Designs compared day by day."""
