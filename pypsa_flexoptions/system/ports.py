"""Where each component meets the buses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.families import of_variable
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.tables import Timed, active, dense

_ONE_PORTS = {
    "Generator-p": 1,
    "Load-p": 1,
    "StorageUnit-p_dispatch": 1,
    "StorageUnit-p_store": -1,
    "Store-p": 1,
}


@dataclass(frozen=True)
class Port(Timed):
    """Active components of one kind inject `factor` times `variable` at `bus` (-1: nowhere)."""

    variable: str
    bus: np.ndarray
    factor: np.ndarray

    @property
    def component(self) -> str:
        return of_variable(self.variable).component


def read_ports(n: Network, grid: Grid, snapshots: pd.Index) -> list[Port]:
    """All ports but those of transmission, whose takings are the congestion rent."""
    ports = []
    for variable, sign in _ONE_PORTS.items():
        units = active(n, of_variable(variable).component)
        factor = np.broadcast_to(sign * units["sign"].to_numpy(float), (len(snapshots), len(units)))
        ports.append(Port(variable, grid.at(units["bus"]), factor))
    for component in ("Link", "Process"):
        for buses, factor in _ends(n, component, snapshots):
            converts = ~buses.index.isin(grid.links) | (component != "Link")
            ports.append(Port(f"{component}-p", np.where(converts, grid.at(buses), -1), factor))
    return [port for port in ports if (port.bus >= 0).any()]


def link_ports(n: Network, component: str, snapshots: pd.Index) -> dict[str, dict[str, np.ndarray]]:
    """For each link, the MW it delivers to each of its buses per unit of `p`."""
    ports: dict[str, dict[str, np.ndarray]] = {name: {} for name in active(n, component).index}
    for buses, factor in _ends(n, component, snapshots):
        for (name, bus), delivered in zip(buses.items(), factor.T, strict=True):
            if bus in n.c.buses.static.index:
                ports[name][bus] = ports[name].get(bus, 0) + delivered
    return ports


def _ends(n: Network, component: str, snapshots: pd.Index) -> list[tuple[pd.Series, np.ndarray]]:
    units = active(n, component)
    ends = []
    for port in n.c[component].ports:
        efficiency = "efficiency" if port == "1" else f"efficiency{port}"
        attr = f"rate{port}" if component == "Process" else efficiency
        factor = np.nan_to_num(dense(n, component, attr, units.index, snapshots))
        ends.append((units[f"bus{port}"], factor - ((component, port) == ("Link", "0"))))
    return ends
