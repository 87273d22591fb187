"""Sparse programs taken from linopy models, and the ways to solve them."""
