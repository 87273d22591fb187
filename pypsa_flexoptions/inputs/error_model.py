"""Kept for programs that import from here."""

from pypsa_flexoptions.forecasts.error_model import PROBABILITIES

__all__ = ["PROBABILITIES"]
