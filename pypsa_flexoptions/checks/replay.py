"""A real-time dispatch beside the network's own tables, and the steps that came before it.

`physics` and `costs` read nothing else. They know no row of the model, so a fault there does not
reach them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.checks.findings import HUGE
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import active, built_capacity, dense

UNITS = ("Generator", "Link", "Process")  # the components that can be committed, and that ramp
LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}

# What the earlier steps left. NaN stands for what is not known.
#   "position"                      by step: where it began, in snapshots before the first one
#   "Generator-status", "-p", "-out"  steps x units, and the same for links and processes
#   "StorageUnit", "Store"          the levels. If they are missing, the schedule's count
#   "used"                          by generator: the MWh that count against its `e_sum_max`
Trail = dict[str, np.ndarray]


def opening_trail(n: Network, earlier: Mapping[str, np.ndarray], known: bool = True) -> Trail:
    """The network's initial state, and after it the `earlier` snapshots' statuses and outputs.

    Without `known`, nothing is assumed of the past.
    """
    length = _longest_time(n) + 1
    trail: Trail = {"used": np.zeros(len(active(n, "Generator")))}
    for c in UNITS:
        units, ago = active(n, c), np.arange(length, 0, -1)[:, None]
        up, down = (units[f"{way}_time_before"].to_numpy() for way in ("up", "down"))
        status = 1.0 * np.where(down > 0, ago > down, ago <= up)
        status = np.vstack([status, *earlier.get(f"{c}-status", ())])
        status = np.where(units["committable"].to_numpy(bool), status, 1.0)
        output = np.full((length, len(units)), np.nan)
        output[-1] = np.where(status[length - 1] > 0, units["p_init"].to_numpy(float), 0.0)
        output = np.vstack([output, *earlier.get(f"{c}-p", ())])
        for attr, values in (("status", status), ("p", output), ("out", np.zeros(status.shape))):
            trail[f"{c}-{attr}"] = values[-length:] * (1.0 if known else np.nan)
    unknown = {c: np.full(len(active(n, c)), np.nan) for c in LEVELS if not known}
    return trail | unknown | {"position": np.arange(-length, 0.0)}


def _longest_time(n: Network) -> int:
    times = (n.c[c].static[f"min_{way}_time"].to_numpy() for c in UNITS for way in ("up", "down"))
    return int(max(own.max(initial=1) for own in times))


@dataclass(frozen=True)
class Replay:
    """All but the network is by step. Of `system` it takes only who buys and what was offered."""

    n: Network
    system: System
    steps: Steps
    schedule: Dispatch
    outcome: Outcome
    trail: Trail

    def names(self, c: str) -> pd.Index:
        return self.system.names[c]

    def given(self, c: str, attr: str) -> np.ndarray:
        """Steps x names, from the network's tables."""
        return dense(self.n, c, attr, self.names(c), self._snapshots)[self.steps.owner]

    def size(self, c: str) -> np.ndarray:
        return built_capacity(self.n, c).to_numpy(float).clip(max=HUGE)

    def weighting(self, kind: str) -> np.ndarray:
        """Steps x 1: that of the whole snapshot."""
        return self.n.snapshot_weightings[kind][self._snapshots].to_numpy()[self.steps.owner, None]

    def value(self, c: str, attr: str) -> np.ndarray:
        return self.outcome.dispatch.values[f"{c}-{attr}"]

    def buyers_among(self, c: str) -> tuple[np.ndarray, np.ndarray]:
        """Which buyers are of this component, and their positions among its names."""
        own = self.system.buyers.component == c
        return own, self.names(c).get_indexer(self.system.buyers.name[own])

    def out(self, c: str) -> np.ndarray:
        return self.outcome.outages.of(self.system, c)

    def was_out(self, c: str) -> np.ndarray:
        return self.outcome.outages.before().of(self.system, c)

    def status(self, c: str, dispatch: Dispatch | None = None) -> np.ndarray:
        """One for a unit without commitment."""
        status = (dispatch or self.outcome.dispatch).values[f"{c}-status"]
        return np.where(self.given(c, "committable") == 1, status, 1.0)

    def switches(self, c: str, dispatch: Dispatch | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Starts and stops, read from the statuses. A failure is no stop, but a return is a start.

        Only a fleet that runs in part can start some units while it stops others, which its status
        does not show. There the dispatch's own figures count, if they are larger.
        """
        status, values = self.status(c, dispatch), (dispatch or self.outcome.dispatch).values
        before = np.vstack([self.trail[f"{c}-status"][-1], status[:-1]]) * ~self.was_out(c)
        whole = (np.abs(status - status.round()) < 1e-6) & (np.abs(before - before.round()) < 1e-6)
        counts = (self.given(c, "committable") == 1) & ~self.out(c)
        starts, stops = (
            np.fmax(change, np.where(whole, 0.0, values[f"{c}-{attr}"])).clip(min=0) * counts
            for attr, change in (("start_up", status - before), ("shut_down", before - status))
        )
        return starts, stops

    def history(self, c: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Status, output and outages, of the earlier steps and these."""
        own = {"status": self.status(c), "p": self.value(c, "p"), "out": self.out(c)}
        status, output, out = (np.vstack([self.trail[f"{c}-{k}"], v]) for k, v in own.items())
        out[-len(self.steps) - 1] = self.was_out(c)[0]
        return status, output, out > 0

    @property
    def position(self) -> np.ndarray:
        """Of the earlier steps and these."""
        return np.r_[self.trail["position"], self.steps.position]

    @property
    def used(self) -> np.ndarray:
        """Steps x generators: the MWh that each has produced by then."""
        hours = self.weighting("generators") * self.steps.share
        return self.trail["used"] + (self.value("Generator", "p") * hours).cumsum(axis=0)

    def onward(self) -> Trail:
        """The trail of the steps that follow these."""
        position = self.position - len(self.steps.counts)
        kept = position >= -_longest_time(self.n) - 1
        trail = {"position": position[kept], "used": self.used[-1]}
        for c in UNITS:
            for attr, values in zip(("status", "p", "out"), self.history(c), strict=True):
                trail[f"{c}-{attr}"] = values[kept]
        return trail | {c: self.value(c, level)[-1] for c, level in LEVELS.items()}

    @property
    def _snapshots(self) -> pd.Index:
        return self.steps.index[self.steps.edges[:-1]]
