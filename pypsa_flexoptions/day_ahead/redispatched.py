"""What redispatch changes in a schedule, and what that costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.result import Members, Result, providers, reserve_numbers
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.operation.steps import Steps, is_event
from pypsa_flexoptions.system.energy_limits import CAP

# Beside the changes in PyPSA's variables, each per hour.
COST = "cost"  # how much more a unit costs, with the value of the energy that it is left without
RUNNING = "running_cost"  # all that it then costs, but for its starts and stops
SHORTAGE = "shortage"  # MW more unserved, less those dumped

Parts = dict[tuple[str, str], np.ndarray]  # by component and attribute: snapshots x names

_ATTRS = {
    component: (*(attr for attr in attrs if "maintenance" not in attr), COST, RUNNING)
    for component, attrs in OPERATION.items()
} | {CAP: (COST, RUNNING), "Bus": (SHORTAGE, COST)}
_KEYS = [(component, attr) for component, attrs in _ATTRS.items() for attr in attrs]


def _names(market: Market) -> dict[str, pd.Index]:
    return market.names | {"Bus": market.grid.buses}


def _members(market: Market) -> Members:
    names, parts = _names(market), []
    for component, attr in _KEYS:
        is_stored = market.system.committable[component] if attr in _pypsa.COMMITMENT else True
        labels = (np.asarray(own, object) for own in (component, names[component], attr))
        parts.append(np.broadcast_arrays(*labels, is_stored))
    return Members(*map(np.concatenate, zip(*parts, strict=True)))


def _split(values: np.ndarray, names: Mapping[str, pd.Index]) -> Parts:
    """The buses come last, so their number follows."""
    of_units = [len(names[component]) for component, _ in _KEYS[: -len(_ATTRS["Bus"])]]
    *parts, of_buses = np.split(values, np.cumsum(of_units), axis=1)
    parts += np.split(of_buses, len(_ATTRS["Bus"]), axis=1)
    return dict(zip(_KEYS, parts, strict=True))


class Redispatched(Result):
    """Snapshots x each component's attributes, side by side."""

    def joined(self, parts: Parts) -> np.ndarray:
        return np.hstack([parts[key] for key in _KEYS])

    def parts(self, values: np.ndarray, market: Market) -> Parts:
        return _split(values, market.names)

    def variables(self) -> list[tuple[str, str]]:
        """The parts that are changes in PyPSA's variables."""
        return [(c, attr) for c, attr in _KEYS if attr in OPERATION.get(c, ())]

    def by_step(self, values: np.ndarray, steps: Steps, market: Market) -> np.ndarray:
        """A unit starts or stops in a snapshot's first step."""
        opens = (steps.offset == 0)[:, None]
        parts = self.parts(values, market).items()
        return self.joined({k: v * opens if is_event("-".join(k)) else v for k, v in parts})

    def applied(self, schedule: Dispatch, values: np.ndarray) -> Dispatch:
        parts, changed = _split(values, schedule.names), dict(schedule.values)
        for component, attr in self.variables():
            variable = f"{component}-{attr}"
            changed[variable] = changed[variable] + parts[component, attr]
        return replace(schedule, values=changed)


class ReservesMoved(Result):
    """The MW of operating reserves that each provider holds beyond what it sold."""

    def applied(self, schedule: Dispatch, values: np.ndarray) -> Dispatch:
        reserves = replace(schedule.reserves, held=schedule.reserves.held + values)
        return replace(schedule, reserves=reserves)


REDISPATCHED = Redispatched("redispatch_{label}", _members)
RESERVES_MOVED = ReservesMoved("redispatch_reserve_{}{label}", providers, (reserve_numbers,))
