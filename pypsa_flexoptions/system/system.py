"""The system that every design of a comparison runs on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.offers import Draws, Offers
from pypsa_flexoptions.system.ports import Port
from pypsa_flexoptions.system.tables import COMPONENTS, Timed, active


@dataclass(frozen=True)
class System(Timed):
    """What there is, what it costs and how it can move. Real time is made from this alone."""

    snapshots: pd.Index
    weight: np.ndarray  # snapshots x 1: the objective weighting, which turns MW into MWh
    hours: np.ndarray  # snapshots x 1: the weighting of storage
    grid: Grid
    names: dict[str, pd.Index]  # active components; arrays by component follow this order
    capacity: dict[str, np.ndarray]  # as given, before any expansion
    committable: dict[str, np.ndarray]
    ports: list[Port]
    demand: np.ndarray  # snapshots x loads: `p_set`
    buyers: Buyers
    probabilities: np.ndarray  # of the buyers' levels
    offers: Offers  # what a move off the schedule costs, and how far it can go
    draws: Draws
    held: np.ndarray  # by generator: keeps its schedule in real time
    sheds: np.ndarray  # by generator
    lost_load: np.ndarray  # snapshots x 1: the price of unserved energy
    soft_balance: tuple[float, float] | None
    rechargeable: np.ndarray  # by store
    unsettled: tuple[str, ...]  # links whose payments cannot be worked out

    def positions(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Where each of the named components stands among those of its kind."""
        positions = np.zeros(len(names), int)
        for component in set(components):
            own = components == component
            positions[own] = self.names[component].get_indexer(names[own])
        return positions


def check_network(n: Network) -> None:
    """Refuse the networks of which nothing else can be checked."""
    problems = Problems()
    if n.has_scenarios:
        problems.add(
            "PyPSA scenarios (stochastic networks) are not supported: the levels of the triggers "
            "are this market's scenarios. Take one with `n.get_scenario(name)`."
        )
    if isinstance(n.snapshots, pd.MultiIndex):
        problems.add("Investment periods are not supported. Clear one period as its own network.")
    problems.raise_any()
    for component in COMPONENTS:
        units = active(n, component)
        for end in units.columns.intersection(["bus", "bus0", "bus1"]):
            if (lost := units.index[~units[end].isin(n.c.buses.static.index)]).size:
                problems.add(f"{component} {some(lost)}: `{end}` is no bus of the network. Add it.")
    problems.raise_any()
