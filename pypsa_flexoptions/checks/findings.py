"""What the checks read, and what they return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.day_ahead.awards import Cleared
from pypsa_flexoptions.system.tables import dense

HUGE = 1e30  # stands for an infinite capacity, so that zero times it is zero


class Finding(NamedTuple):
    check: str
    components: np.ndarray | str
    names: np.ndarray | pd.Index
    excess: np.ndarray  # snapshots x names, or x levels too; positive where the limit is broken


class Evidence:
    """A network's inputs and results, for any mix of components."""

    def __init__(self, n: Network, cleared: Cleared) -> None:
        self.n, self.market, self.awards = n, cleared.market, cleared.awards
        self.schedule, self.solves = cleared.awards.schedule, cleared.solves
        self.deviation = self.awards.deviation(self.market)

    def given(self, components: np.ndarray, names: np.ndarray, attr: str) -> np.ndarray:
        """Snapshots x names. NaN for a component that has no such attribute."""
        values = np.full((len(self.market.snapshots), len(names)), np.nan)
        for component in set(components):
            own = components == component
            values[:, own] = dense(self.n, component, attr, names[own], self.market.snapshots)
        return values

    def status(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """One for a unit without commitment."""
        who = components, names
        return np.where(self.given(*who, "committable") == 1, self.solved(*who, "status"), 1.0)

    def in_service(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The share of capacity that maintenance leaves."""
        taken = self.given(components, names, "maintenance_pu") * self.solved(
            components, names, "maintenance"
        )
        return 1 - np.where(self.given(components, names, "maintainable") == 1, taken, 0.0)

    def solved(self, components: np.ndarray, names: np.ndarray, attr: str) -> np.ndarray:
        return self.schedule.pick(components + f"-{attr}", names).clip(-HUGE, HUGE)
