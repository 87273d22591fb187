"""Which stores hold electricity for later, and at what rate of exchange."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.ports import link_ports
from pypsa_flexoptions.system.tables import active, built_capacity, dense, ratio


def rechargeable_stores(n: Network) -> pd.Index:
    """Stores that are filled and emptied in turn, unlike a stock of fuel or a sink for CO2."""
    stores, links, loads = (active(n, component) for component in ("Store", "Link", "Load"))
    either_way = {*loads["bus"], *links["bus1"][links["p_min_pu"] < 0]}
    for component in ("Line", "Process"):
        either_way.update(active(n, component)[["bus0", "bus1"]].to_numpy().ravel())
    drawn = stores["bus"].isin({*links["bus0"], *either_way})
    filled = stores["bus"].isin({*links["bus1"], *loads["bus"], *(either_way - {*links["bus0"]})})
    return stores.index[stores["e_cyclic"] | (drawn & (filled | (stores["marginal_cost"] <= 0)))]


def refill_rates(n: Network, grid: Grid, component: str) -> np.ndarray:
    """By active unit: the MWh of electricity that it takes to put one stored MWh back.

    For storage that cannot charge, what a stored MWh delivers. Zero for fuel and for sinks.
    """
    units = active(n, component)
    if component == "StorageUnit":
        into, out = (
            dense(n, component, f"efficiency_{way}", units.index, n.snapshots).mean(axis=0)
            for way in ("store", "dispatch")
        )
        return np.where(into > 0, ratio(1.0, into), out)
    if units.empty:
        return np.zeros(0)
    electric = set(grid.buses[grid.electric])
    charging: dict[str, list[float]] = {bus: [1.0] for bus in electric}
    discharging: dict[str, list[float]] = {}
    for ports in link_ports(n, "Link", n.snapshots).values():
        for bus, wired in itertools.product(ports.keys() - electric, ports.keys() & electric):
            stored, power = ports[bus].mean(), ports[wired].mean()
            if stored * power < 0:
                (charging if power < 0 else discharging).setdefault(bus, []).append(-power / stored)
    rates = [
        min(charging[bus]) if bus in charging else max(discharging.get(bus, [0.0])) * (cost <= 0)
        for bus, cost in zip(units["bus"], units["marginal_cost"], strict=True)
    ]
    return np.array(rates) * units.index.isin(rechargeable_stores(n))


def outflow_limits(n: Network, component: str) -> np.ndarray:
    """By active unit: the MWh that an hour can take out; NaN for a Store without a link for it."""
    units = active(n, component)
    if component == "StorageUnit":
        out = dense(n, component, "efficiency_dispatch", units.index, n.snapshots).mean(axis=0)
        return ratio(units["p_nom"].to_numpy(float), out)
    return units["bus"].map(active(n, "Link").groupby("bus0")["p_nom"].sum()).to_numpy(float)


def leeway(n: Network, snapshots: pd.Index) -> np.ndarray:
    """Snapshots x active Stores x (lower, upper): what each limit on the level gains, per unit.

    That is within a snapshot, where the limit of the snapshot before holds if it is looser. Before
    the first stands the last, or else the initial level.
    """
    stores, rows, gains = active(n, "Store"), n.snapshots.get_indexer(snapshots), []
    initial = ratio(stores["e_initial"].to_numpy(float), built_capacity(n, "Store").to_numpy(float))
    for attr, looser in (("e_min_pu", np.minimum), ("e_max_pu", np.maximum)):
        own, before = (
            dense(n, "Store", attr, stores.index, n.snapshots[at]) for at in (rows, rows - 1)
        )
        before[rows == 0] = np.where(stores["e_cyclic"], before[rows == 0], initial)
        gains.append(looser(own, before) - own)
    return np.nan_to_num(np.stack(gains, axis=-1))
