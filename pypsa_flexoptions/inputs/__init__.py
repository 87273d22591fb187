"""Aliases of public names, kept so that programs which import them from here still run."""
