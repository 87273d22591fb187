"""What a stored MWh is worth: the cost of putting it back, read off the merit order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.inputs.buyers import Buyers
from pypsa_flexoptions.inputs.design import Design
from pypsa_flexoptions.inputs.grid import Grid
from pypsa_flexoptions.inputs.ports import link_ports
from pypsa_flexoptions.inputs.selection import sheds_load, weather_kind
from pypsa_flexoptions.inputs.tables import Key, active, dense


def cheapest_supplier(n: Network, bus: str) -> str | None:
    """The generator that supplies a fuel or heat bus at the lowest mean cost."""
    units = active(n, "Generator")
    names = units.index[(units["bus"] == bus) & (units["sign"] == 1) & ~sheds_load(units)]
    if names.empty:
        return None
    return names[dense(n, "Generator", "marginal_cost", names, n.snapshots).mean(axis=0).argmin()]


def rechargeable_stores(n: Network) -> pd.Index:
    """Stores that are filled and emptied in turn, unlike a stock of fuel or a sink for CO2."""
    stores = active(n, "Store")
    links = active(n, "Link")
    drawn = {*links["bus0"], *links["bus1"][links["p_min_pu"] < 0], *active(n, "Load")["bus"]}
    drawn |= {
        bus for c in ("Line", "Process") for end in ("bus0", "bus1") for bus in active(n, c)[end]
    }
    free = stores["marginal_cost"] <= 0
    filled = {*links["bus1"], *active(n, "Load")["bus"]} | drawn - {*links["bus0"]}
    cycles = stores["bus"].isin(drawn) & (free | stores["bus"].isin(filled))
    return stores.index[stores["e_cyclic"] | cycles]


@dataclass
class EnergyValue:
    """Values over all the network's snapshots, so that every window sees the same."""

    n: Network
    design: Design
    grid: Grid
    buyers: Buyers
    generators: pd.Index  # those that sell
    problems: Problems

    def of_storage_unit(self, name: str) -> float:
        efficiency = dense(self.n, "StorageUnit", "efficiency_store", [name], self.n.snapshots)
        bus = self.n.c.storage_units.static.at[name, "bus"]
        return self._price(bus, [("StorageUnit", name)]) / (efficiency.mean() or 1.0)

    def of_store(self, name: str, bus: str, link: str) -> float:
        """Zero for a stock or a sink, whose own `marginal_cost` is its price."""
        if name not in rechargeable_stores(self.n):
            return 0.0
        own = self.n.c.stores.static.at[name, "bus"]
        electric = set(self.grid.buses[self.grid.electric]) - {own}
        ports = link_ports(self.n, "Link", self.n.snapshots).values()
        # MWh stored per MWh of electricity, for each link between the store and the grid
        trades = [(p[own].mean(), p[b].mean()) for p in ports if own in p for b in electric & {*p}]
        chargers = [-stored / power for stored, power in trades if power < 0 < stored]
        others = [-stored / power for stored, power in trades if stored < 0 < power]
        if not chargers and self.n.c.stores.static.at[name, "marginal_cost"] > 0:
            return 0.0
        efficiency = max(chargers) if chargers else min(others, default=np.inf)
        return self._price(bus, [("Store", name), ("Link", link)]) / efficiency

    def store_at(self, bus: str) -> str | None:
        stores = active(self.n, "Store")
        names = stores.index[(stores["bus"] == bus) & (stores["sign"] == 1)]
        fixed = dense(self.n, "Store", "p_set", names, self.n.snapshots)
        return next(iter(names[np.isnan(fixed).all(axis=0)]), None)

    def _price(self, bus: str, sellers: list[Key]) -> float:
        zone = self.grid.zone[self.grid.buses.get_loc(bus)]
        price = _mean_price(self.n, self.grid.buses[self.grid.zone == zone])
        priced = "strike_up" in self.design.scalars or any(
            name in self.design.names_with(component, "strike_up") for component, name in sellers
        )
        if price is None and not priced:
            component, name = sellers[0]
            self.problems.add(
                f"{component} {name!r} has no default strike: no unit in its zone has a cost from "
                "which to value stored energy. Pass `strike_up` and `strike_down` for it."
            )
        return price or 0.0


def _mean_price(n: Network, buses: pd.Index) -> float | None:
    """The mean cost of the marginal unit at forecast net load, among units that have a cost."""
    snapshots = n.snapshots
    units = active(n, "Generator")
    units = units[units["bus"].isin(buses) & (units["sign"] == 1) & ~sheds_load(units)]
    available = dense(n, "Generator", "p_max_pu", units.index, snapshots)
    cost = dense(n, "Generator", "marginal_cost", units.index, snapshots)
    weather = (weather_kind(units) != "").to_numpy()
    growing = units["p_nom_extendable"].to_numpy(bool)
    capacity = available * np.where(
        growing & ~weather, units["p_nom_max"].clip(upper=1e9), units["p_nom"]
    )
    priced = ~weather & (cost > 0).any(axis=0)
    loads = active(n, "Load")
    demand = dense(n, "Load", "p_set", loads.index[loads["bus"].isin(buses)], snapshots).sum(axis=1)
    demand -= capacity[:, ~priced].sum(axis=1)
    stack = [(cost[:, priced], capacity[:, priced]), *_fuelled_links(n, buses)]
    costs, capacities = (np.hstack(part) for part in zip(*stack, strict=True))
    weights = n.snapshot_weightings["objective"].to_numpy()
    if costs.size:
        order = costs.argsort(axis=1)
        supplied = np.take_along_axis(capacities, order, 1).cumsum(axis=1)
        marginal = (supplied[:, :-1] < demand[:, None]).sum(axis=1)
        prices = np.sort(costs, axis=1)[np.arange(len(snapshots)), marginal]
        return max(float(np.average(prices, weights=weights)), 0.0)
    # Nothing burns fuel: more energy costs what it takes to build for it.
    hours = weights @ available
    capital = n.c.generators.periodized_cost.to_pandas().reindex(units.index).to_numpy()
    built = growing & (hours > 0) & (capital > 0)
    return (
        float((capital[built] / hours[built] + cost.mean(axis=0)[built]).min())
        if built.any()
        else None
    )


def _fuelled_links(n: Network, buses: pd.Index) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cost and capacity, on the electric side, of links that burn a priced fuel."""
    links, stores = active(n, "Link"), active(n, "Store")
    plants = []
    for name, link in links[links["bus1"].isin(buses) & ~links["bus0"].isin(buses)].iterrows():
        if (supplier := cheapest_supplier(n, link["bus0"])) is not None:
            fuel = dense(n, "Generator", "marginal_cost", [supplier], n.snapshots)
        else:
            fuel = np.nan_to_num(stores["marginal_cost"][stores["bus"] == link["bus0"]].min())
        efficiency = dense(n, "Link", "efficiency", [name], n.snapshots)
        if np.any(fuel > 0) and (efficiency > 0).all():
            size = min(link["p_nom_max"], 1e9) if link["p_nom_extendable"] else link["p_nom"]
            own = dense(n, "Link", "marginal_cost", [name], n.snapshots)
            plants.append(((own + fuel) / efficiency, size * efficiency))
    return plants
