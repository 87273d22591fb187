"""Which buses are electric, how they hang together, and the zones in which products balance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.tables import Key, Timed, active, dense, has_curve, ratio, sum_by

PASSIVE = ("Line", "Transformer")
_ELECTRIC = r"|ac|dc|hvac|hvdc|el|elec|electric.*|power|(low|medium|high)[ _-]voltage"
_LEAST_TRANSMISSION_EFFICIENCY = 0.8  # a link that loses more converts energy


@dataclass(frozen=True)
class Grid(Timed):
    """Buses and the links that carry electricity between them. A bus is its position."""

    buses: pd.Index
    electric: np.ndarray
    island: np.ndarray  # buses joined by lines and transformers share a number
    connected: np.ndarray  # the same for those that transmission links join too
    zones: pd.Index
    zone: np.ndarray  # position in `zones`, -1 outside all
    load: np.ndarray  # snapshots x buses: forecast, in MW
    hub: np.ndarray  # the same as a share of the zone's
    links: pd.Index
    link_ends: tuple[np.ndarray, np.ndarray]
    link_efficiency: np.ndarray
    link_cost: np.ndarray
    shifters: pd.Index  # transformers whose phase shift is controlled
    watched: frozenset[Key]  # branches that must hold at every level

    @property
    def is_slack(self) -> np.ndarray:
        """The first bus of each island."""
        return ~pd.Index(self.island).duplicated()

    def at(self, buses: pd.Series) -> np.ndarray:
        return self.buses.get_indexer(buses)

    def system_mean(self, by_bus: np.ndarray) -> np.ndarray:
        """By snapshot: the load-weighted mean over the electric buses."""
        return (by_bus * self._shares).sum(axis=1)

    @cached_property
    def _shares(self) -> np.ndarray:
        load = self.load * self.electric
        load = np.where(load.sum(axis=1, keepdims=True) > 0, load, self.electric)
        return ratio(load, load.sum(axis=1, keepdims=True))

    def zone_mean(self, by_bus: np.ndarray) -> np.ndarray:
        """The load-weighted mean over each zone's buses."""
        hub = self.hub.reshape(self.hub.shape + (1,) * (by_bus.ndim - 2))
        return sum_by(hub * by_bus, self.zone, len(self.zones))


def read_grid(
    n: Network,
    zoning: str | dict | None,
    watched: frozenset[Key],
    snapshots: pd.Index,
    problems: Problems,
    setting: str = "zones",
) -> Grid:
    """`setting` is the one that the user gave `zoning` as."""
    buses = n.c.buses.static.index
    passive = _ends(n, *(active(n, component) for component in PASSIVE))
    electric = electric_buses(n)
    links = _transmission_links(n, buses[electric])
    link_ends = _ends(n, links)
    system = _connected(len(buses), np.hstack([passive, link_ends]))
    zone, zones = pd.factorize(_zone_labels(n, zoning, setting, electric, system, problems))
    for label, parts in pd.Series(system).groupby(zone).unique().drop(-1, errors="ignore").items():
        if len(parts) > 1:
            apart = [buses[(zone == label) & (system == part)][0] for part in parts]
            problems.add(
                f"Zone {zones[label]!r} holds the buses {some(apart)}, which no branch joins. "
                "Give each connected system a zone of its own."
            )

    loads = active(n, "Load")
    demand = np.nan_to_num(dense(n, "Load", "p_set", loads.index, snapshots))
    demand = (-loads["sign"].to_numpy(float) * demand).clip(min=0)
    load = sum_by(demand, buses.get_indexer(loads["bus"]), len(buses))
    weight = load * (zone >= 0)
    unloaded = sum_by(weight, zone, len(zones) + 1)[:, zone] <= 1e-9
    weight = np.where(unloaded, zone >= 0, weight)
    transformers = active(n, "Transformer")
    return Grid(
        buses=buses,
        electric=electric,
        island=_connected(len(buses), passive),
        connected=system,
        zones=pd.Index(zones, name="zone", dtype=object),
        zone=zone,
        load=load,
        hub=ratio(weight, sum_by(weight, zone, len(zones) + 1)[:, zone]),
        links=links.index,
        link_ends=(link_ends[0], link_ends[1]),
        link_efficiency=dense(n, "Link", "efficiency", links.index, snapshots),
        link_cost=dense(n, "Link", "marginal_cost", links.index, snapshots),
        shifters=transformers.index[
            transformers["phase_shift_min"] < transformers["phase_shift_max"]
        ],
        watched=watched,
    )


def _ends(n: Network, *branches: pd.DataFrame) -> np.ndarray:
    both = pd.concat([table[["bus0", "bus1"]] for table in branches])
    return np.array([n.c.buses.static.index.get_indexer(both[end]) for end in both])


def _connected(size: int, ends: np.ndarray) -> np.ndarray:
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def electric_buses(n: Network) -> np.ndarray:
    """By carrier, less the buses that only hold a Store: their carrier is often left at "AC"."""
    buses = n.c.buses.static
    electric = buses["carrier"].astype(str).str.lower().str.fullmatch(_ELECTRIC).to_numpy(bool)
    used = {bus for c in ("Generator", "Load", "StorageUnit") for bus in active(n, c)["bus"]}
    electric = electric & ~buses.index.isin(set(active(n, "Store")["bus"]) - used)
    electric[_ends(n, *(active(n, component) for component in PASSIVE)).ravel()] = True
    return electric


def _transmission_links(n: Network, electric: pd.Index) -> pd.DataFrame:
    links = active(n, "Link")
    efficiency = dense(n, "Link", "efficiency", links.index, n.snapshots)
    carries = links["bus0"].isin(electric) & links["bus1"].isin(electric) & (links["delay"] == 0)
    carries &= ((efficiency >= _LEAST_TRANSMISSION_EFFICIENCY) & (efficiency <= 1)).all(axis=0)
    carries &= ~has_curve(n, "Link", "efficiency", links.index)
    for port in n.c.links.additional_ports:
        carries &= links[f"bus{port}"].fillna("") == ""
    return links[carries]


def _zone_labels(
    n: Network,
    zones: str | dict | None,
    setting: str,
    electric: np.ndarray,
    system: np.ndarray,
    problems: Problems,
) -> pd.Series:
    buses = n.c.buses.static
    if isinstance(zones, dict):
        labels = pd.Series(zones, dtype=object).reindex(buses.index)
    elif zones in buses.columns:
        labels = buses[zones].astype(object).where(buses[zones] != "")
    else:
        if zones is not None:
            problems.add(
                f"`{setting}` is {zones!r}, which is no column of `n.buses`. Add the column."
            )
        labels = buses.index.to_series().astype(object).groupby(system).transform("first")
        if labels[electric].nunique() == 1:
            labels[:] = "system"
    return labels.where(electric)


class PowerFlow:
    """How the flows on lines and transformers follow injections, in PyPSA's linear model.

    Needs the per-unit impedances that PyPSA works out when it builds a model.
    """

    def __init__(self, n: Network, grid: Grid) -> None:
        tables = [active(n, component) for component in PASSIVE]
        self.names = dict(zip(PASSIVE, (table.index for table in tables), strict=True))
        branches = pd.concat([t[["bus0", "bus1", "x_pu_eff", "r_pu_eff"]] for t in tables])
        direct = branches["bus0"].map(n.c.buses.static["carrier"]) == "DC"
        impedance = branches["r_pu_eff"].where(direct, branches["x_pu_eff"]).to_numpy(float)
        impedance = np.where(impedance == 0, 1e-8 * (np.abs(impedance).sum() or 1), impedance)
        buses = sparse.eye_array(len(grid.buses), format="csr")
        incidence = buses[grid.at(branches["bus0"])] - buses[grid.at(branches["bus1"])]
        self._free = np.flatnonzero(~grid.is_slack)
        self._flow_by_angle = (sparse.diags_array(1 / impedance) @ incidence)[:, self._free]
        shifting = len(self.names["Line"]) + self.names["Transformer"].get_indexer(grid.shifters)
        per_degree = -np.deg2rad(1) / impedance[shifting]
        place = shifting, np.arange(len(shifting))
        self._pushed = sparse.csr_array((per_degree, place), shape=(len(impedance), len(shifting)))
        self.incidence = incidence
        self._susceptance = (incidence[:, self._free].T @ self._flow_by_angle).tocsc()

    def _angles(self, injections: np.ndarray) -> np.ndarray:
        return splu(self._susceptance).solve(injections) if injections.size else injections

    def flows(self, injections: np.ndarray) -> np.ndarray:
        """Branches x cases, for injections (buses x cases) that sum to zero on each island."""
        return self._flow_by_angle @ self._angles(injections[self._free])

    @cached_property
    def per_degree(self) -> np.ndarray:
        """Branches x shifters: how the flows change with each controlled phase shift."""
        pushed = self._pushed.toarray()
        return pushed - self.flows(self.incidence.T @ pushed)
