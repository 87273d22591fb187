"""The days of a horizon, and which of them a study runs."""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import day_numbers, positions_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calendar:
    """Arrays are by studied day, and hold positions among the horizon's snapshots."""

    start: np.ndarray
    end: np.ndarray

    @classmethod
    def of(cls, system: System, wanted: Any) -> Calendar:
        """The days that hold one of the `wanted` snapshots; all days for None."""
        day = day_numbers(system.snapshots, system.hours[:, 0])
        edges = np.r_[np.flatnonzero(np.diff(day, prepend=-1)), len(day)]
        if wanted is None:
            return cls(edges[:-1], edges[1:])
        given = positions_of(system.snapshots, wanted)
        if not given.size:
            raise InputError("`snapshots` is empty. Give some of the network's snapshots.")
        days = np.unique(day[given])
        if (count := np.isin(day, days).sum()) > len(given):
            logger.warning(
                "A study runs whole days: %d snapshots for the %d given.", count, len(given)
            )
        return cls(edges[days], edges[days + 1])

    def __len__(self) -> int:
        return len(self.start)

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([np.arange(*day) for day in zip(self.start, self.end, strict=True)])

    @property
    def runs(self) -> list[range]:
        """The studied days, cut wherever days are left out."""
        cuts = [0, *(np.flatnonzero(self.start[1:] != self.end[:-1]) + 1).tolist(), len(self)]
        return [range(*pair) for pair in itertools.pairwise(cuts)]
