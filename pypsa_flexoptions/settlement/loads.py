"""Which loads pay for a cost that arose in some area of the grid."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import ratio


def charged_to_loads(
    system: System, dispatch: Dispatch, costs: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Snapshots x loads: their shares of each cost, given as an area's buses and its amounts.

    An area's electric loads pay pro rata to their demand. While it has none, those of its connected
    system pay, and else all of them.
    """
    grid, charges = system.grid, np.zeros(system.demand.shape)
    if (port := next((p for p in system.ports if p.component == "Load"), None)) is None:
        return charges
    demand = (-port.factor * dispatch.values["Load-p"]).clip(min=0) * grid.electric[port.bus]
    for area, amounts in costs:
        payers = demand
        for buses in (np.isin(grid.connected, grid.connected[area]), area):
            inside = demand * buses[port.bus]
            payers = np.where(inside.sum(axis=1, keepdims=True) > 1e-9, inside, payers)
        charges += amounts[:, None] * ratio(payers, payers.sum(axis=1, keepdims=True))
    return charges


def home_buses(system: System, component: str) -> np.ndarray:
    """By unit: the electric bus at which it trades; -1 if it has none."""
    grid, names = system.grid, system.names[component]
    home = np.full(len(names), -1)
    for port in (port for port in system.ports if port.component == component):
        home = np.where((port.bus >= 0) & grid.electric[port.bus], port.bus, home)
    if component == "Link":
        home[names.get_indexer(grid.links)] = grid.link_ends[1]
    return home
