"""What a stored MWh is worth: the cost of putting it back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.merit_order import mean_price
from pypsa_flexoptions.errors import Problems
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.ports import link_ports
from pypsa_flexoptions.system.tables import Key, active, dense


def rechargeable_stores(n: Network) -> pd.Index:
    """Stores that are filled and emptied in turn, unlike a stock of fuel or a sink for CO2."""
    stores, links, loads = (active(n, component) for component in ("Store", "Link", "Load"))
    either_way = {*loads["bus"], *links["bus1"][links["p_min_pu"] < 0]}
    for component in ("Line", "Process"):
        either_way.update(active(n, component)[["bus0", "bus1"]].to_numpy().ravel())
    drawn = stores["bus"].isin({*links["bus0"], *either_way})
    filled = stores["bus"].isin({*links["bus1"], *loads["bus"], *(either_way - {*links["bus0"]})})
    return stores.index[stores["e_cyclic"] | (drawn & (filled | (stores["marginal_cost"] <= 0)))]


def store_at(n: Network, bus: str) -> str | None:
    """The first Store at the bus that is free to follow a link."""
    stores = active(n, "Store")
    names = stores.index[(stores["bus"] == bus) & (stores["sign"] == 1)]
    fixed = dense(n, "Store", "p_set", names, n.snapshots)
    return next(iter(names[np.isnan(fixed).all(axis=0)]), None)


@dataclass(frozen=True)
class EnergyValue:
    """Values over all the network's snapshots, so that every window sees the same."""

    n: Network
    design: Design
    grid: Grid
    problems: Problems

    def of_storage_unit(self, name: str) -> float:
        efficiency = dense(self.n, "StorageUnit", "efficiency_store", [name], self.n.snapshots)
        bus = self.n.c.storage_units.static.at[name, "bus"]
        return self._price(bus, [("StorageUnit", name)]) / (efficiency.mean() or 1.0)

    def of_store(self, name: str, bus: str, link: str) -> float:
        """Zero for a stock or a sink, whose own `marginal_cost` is its price."""
        if name not in rechargeable_stores(self.n):
            return 0.0
        chargers, dischargers = self._exchange_rates(self.n.c.stores.static.at[name, "bus"])
        if not chargers and self.n.c.stores.static.at[name, "marginal_cost"] > 0:
            return 0.0
        stored_per_mwh = max(chargers) if chargers else min(dischargers, default=np.inf)
        return self._price(bus, [("Store", name), ("Link", link)]) / stored_per_mwh

    def _exchange_rates(self, bus: str) -> tuple[list[float], list[float]]:
        """MWh at `bus` per MWh of electricity, for the links that fill it and those that draw."""
        electric = set(self.grid.buses[self.grid.electric]) - {bus}
        chargers, dischargers = [], []
        for ports in link_ports(self.n, "Link", self.n.snapshots).values():
            for other in electric.intersection(ports) if bus in ports else ():
                stored, power = ports[bus].mean(), ports[other].mean()
                if power < 0 < stored:
                    chargers.append(-stored / power)
                elif stored < 0 < power:
                    dischargers.append(-stored / power)
        return chargers, dischargers

    def _price(self, bus: str, sellers: list[Key]) -> float:
        zone = self.grid.zone[self.grid.buses.get_loc(bus)]
        price = mean_price(self.n, self.grid.buses[self.grid.zone == zone])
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
