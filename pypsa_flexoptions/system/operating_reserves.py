"""Operating reserves: headroom that the operator keeps under every design, and in real time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.families import RESERVE
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.tables import Timed, find_pairs

HELD, SHORT, REQUIRED = (RESERVE + name for name in ("held", "short", "required"))


@dataclass(frozen=True)
class Reserves(Timed):
    """The products, and the units that provide them. MW are on the electric side."""

    products: pd.Index
    direction: np.ndarray  # by product: 0 up, 1 down
    hours: np.ndarray  # by product: the response time; inf if there is none
    duration: np.ndarray  # by product: the hours for which stored energy or a budget must back it
    areas: tuple[np.ndarray, ...]  # by product, and by bus: whether it is held for that bus
    requirement: np.ndarray  # snapshots x products
    price: np.ndarray  # snapshots x products, per MW and hour: at this price it is released
    offer: np.ndarray  # by provider: its position among the system's offers; -1 for wind and solar
    component: np.ndarray
    name: np.ndarray
    variable: np.ndarray  # that it moves. A storage unit is two providers.
    factor: np.ndarray  # snapshots x providers: MW injected per unit of the variable
    eligible: np.ndarray  # snapshots x providers x products

    def __len__(self) -> int:
        return len(self.products)

    @property
    def bus(self) -> np.ndarray:
        """By product: the first bus of its area."""
        return np.array([area.argmax() for area in self.areas], int)

    @property
    def change(self) -> np.ndarray:
        """Snapshots x providers x products: how far a MW that is called moves the variable."""
        return SIGN[self.direction] / self.factor[..., None]

    def find(self, variables: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The position of each of these among the providers; -1 for anything else."""
        return find_pairs((self.variable, self.name), variables, names)


@dataclass(frozen=True)
class Holdings(Timed):
    """Who holds the reserves in one dispatch."""

    held: np.ndarray  # snapshots x providers x products, in MW
    short: np.ndarray  # snapshots x products
    prices: np.ndarray  # snapshots x products, per MW and hour

    @classmethod
    def none(cls, reserves: Reserves) -> Holdings:
        return cls(np.zeros(reserves.eligible.shape), *np.zeros((2, *reserves.requirement.shape)))
