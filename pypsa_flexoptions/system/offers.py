"""What sellers offer, and the storage or fuel that backs it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.system.tables import Columns, unique_labels

DIRECTIONS = pd.Index(["up", "down"], name="direction", dtype=object)
SIGN = np.array([1.0, -1.0])  # of an up and a down move

# A seller has one offer, or two if it can move in two ways.
RUNNING = "running"
CHARGING = "charging"  # a storage unit's second offer
OFFLINE = "offline"  # a fast-start unit's second offer
CURTAILED = "curtailed"  # a wind or solar farm that sells what it leaves unscheduled


def exercise_signs(tiers: int) -> np.ndarray:
    """Levels x directions x tiers: +1 where an up tier is called, -1 where a down tier is."""
    level, tier = np.ogrid[: tiers + 1, :tiers]
    return np.stack([1.0 * (level <= tier), -1.0 * (level > tier)], axis=1)


@dataclass(frozen=True)
class Offers(Columns):
    """Each offer moves one of PyPSA's variables. MW and money are on the electric side."""

    component: np.ndarray
    name: np.ndarray
    mode: np.ndarray
    variable: np.ndarray  # such as "Generator-p"
    bus: np.ndarray
    committable: np.ndarray
    derating: np.ndarray  # the share of its capacity that maintenance takes
    extendable: np.ndarray
    capacity: np.ndarray  # snapshots x offers: `p_nom` times `p_max_pu`
    factor: np.ndarray  # snapshots x offers: MW injected per unit of the variable
    cost: np.ndarray  # per MWh, with fuel, and without the prices of energy limits
    given: np.ndarray  # snapshots x offers x (up, down): whether the user gave the strike
    bid: np.ndarray  # the same shape: the given strike, or else what a move costs to run
    strike: np.ndarray  # the same shape: the given strike, or else the bid and the energy it uses
    markup: np.ndarray  # the same shape: what a move costs beyond running and energy limits
    ramp: np.ndarray  # the same shape: MW it may move off its schedule, (11)
    ramp_pu: np.ndarray  # the same per unit of `p_nom`, for extendable sellers

    def __len__(self) -> int:
        return len(self.name)

    @property
    def labels(self) -> pd.Index:
        """The seller of each offer."""
        return unique_labels(self.component.tolist(), self.name.tolist())

    def bidding(self, bid: np.ndarray) -> Offers:
        """The same offers at other bids, before any energy limits are valued."""
        return replace(self, bid=bid, strike=bid, markup=bid - self.cost[..., None])

    def limit(self, capacity: np.ndarray) -> np.ndarray:
        """The ramp in MW, given the `p_nom` that each offer's seller ended up with."""
        relative = np.isfinite(self.ramp_pu)
        in_mw = (
            np.where(relative, self.ramp_pu, 0) * np.where(self.extendable, capacity, 0)[:, None]
        )
        return np.minimum(self.ramp, np.where(relative, in_mw, np.inf))


@dataclass(frozen=True)
class Draws(Columns):
    """When an offer moves up by one MW, a source of energy changes by `rate`."""

    offer: np.ndarray
    component: np.ndarray
    name: np.ndarray
    variable: np.ndarray  # a fuel supplier's output, or a state of charge
    rate: np.ndarray  # snapshots x draws: MW of output, or MWh stored per hour
    kept: np.ndarray  # share of the stored energy that outlasts the snapshot

    @property
    def is_stored(self) -> np.ndarray:
        return self.component != "Generator"

    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """The source number of each draw, and the first draw of each source."""
        source = pd.factorize(self.component + ":" + self.name)[0]
        return source, np.unique(source, return_index=True)[1]
