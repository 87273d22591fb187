"""The generators and loads whose real-time output is uncertain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.system.tables import Timed, unique_labels


@dataclass(frozen=True)
class Buyers(Timed):
    """Generators first, then loads. Quantities are injections, so a load's are negative."""

    component: np.ndarray
    name: np.ndarray
    bus: np.ndarray
    extendable: np.ndarray
    portfolio: np.ndarray  # "" for a buyer that hedges alone
    triggers: np.ndarray  # snapshots x buyers x levels; MW, or per unit if extendable
    joint: np.ndarray  # the same, scaled so that a zone's add up to the levels of its real total
    forecast: np.ndarray  # `p_max_pu` or `p_set`, in the unit of the triggers
    must_take: np.ndarray  # MW that may not be curtailed
    cost: np.ndarray
    scarcity: np.ndarray  # snapshots x buyers x (up, down)

    @property
    def is_load(self) -> np.ndarray:
        return self.component == "Load"

    @property
    def labels(self) -> pd.Index:
        return unique_labels(self.component, self.name)

    def mean(self, probabilities: np.ndarray) -> np.ndarray:
        """Snapshots x buyers: the mean of the triggers, and no less than what must be taken."""
        mean = self.triggers @ probabilities
        return np.where(self.is_load, mean, np.maximum(mean, self.must_take))

    def accounts(self, with_portfolios: bool = True) -> tuple[np.ndarray, pd.MultiIndex]:
        """Who holds the options of each buyer: the buyer itself, or its portfolio."""
        alone = (self.portfolio == "") | (not with_portfolios)
        holders = [
            np.where(alone, self.component, "Portfolio"),
            np.where(alone, self.name, self.portfolio),
        ]
        return pd.MultiIndex.from_arrays(holders).factorize()
