"""Kept for programs that import from here."""

from pypsa_flexoptions.forecasts.triggers import (
    triggers_from_ensemble,
    triggers_from_history,
    triggers_from_quantiles,
)

__all__ = ["triggers_from_ensemble", "triggers_from_history", "triggers_from_quantiles"]
