"""Kept for programs that import from here."""

from pypsa_flexoptions.forecasts.calibration import calibration

__all__ = ["calibration"]
