"""Bidding zones: the grid as a zonal market sees it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.system.tables import Timed


@dataclass(frozen=True)
class BiddingZones(Timed):
    """A border joins two zones between which there is a branch. Trade runs from its first zone."""

    names: pd.Index
    zone: np.ndarray  # by bus: its position in `names`, and -1 if it is not electric
    ends: tuple[np.ndarray, np.ndarray]  # by border: its two zones
    capacity: np.ndarray  # snapshots x borders x (forward, back), in MW
    # The branches that cross a border.
    flow: np.ndarray  # such as "Line-s"
    branch: np.ndarray
    border: np.ndarray
    sense: np.ndarray  # +1 if its flow runs as the border's trade does, and else -1

    @property
    def exports(self) -> np.ndarray:
        """Zones x borders: what each zone exports for one MW of trade."""
        zones = np.arange(len(self.names))[:, None]
        return 1.0 * (zones == self.ends[0]) - (zones == self.ends[1])
