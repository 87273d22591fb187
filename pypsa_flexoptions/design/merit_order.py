"""A price of electricity that is known before the solve, read off the merit order."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.system.kinds import sheds_load, weather_kind
from pypsa_flexoptions.system.tables import active, dense

_UNLIMITED = 1e9  # MW, for a unit that can be built without bound


def cheapest_supplier(n: Network, bus: str) -> str | None:
    """The generator that supplies a fuel or heat bus at the lowest mean cost."""
    units = active(n, "Generator")
    names = units.index[(units["bus"] == bus) & (units["sign"] == 1) & ~sheds_load(units)]
    if names.empty:
        return None
    return names[dense(n, "Generator", "marginal_cost", names, n.snapshots).mean(axis=0).argmin()]


def mean_price(n: Network, buses: pd.Index) -> float | None:
    """The mean cost of the marginal unit at forecast net load, among units that have a cost."""
    units, loads = active(n, "Generator"), active(n, "Load")
    units = units[units["bus"].isin(buses) & (units["sign"] == 1) & ~sheds_load(units)]
    cost = dense(n, "Generator", "marginal_cost", units.index, n.snapshots)
    weather = (weather_kind(units) != "").to_numpy()
    size = np.where(weather, units["p_nom"], _largest(units))
    capacity = size * dense(n, "Generator", "p_max_pu", units.index, n.snapshots)
    priced = ~weather & (cost > 0).any(axis=0)
    stack = [(cost[:, priced], capacity[:, priced]), *_fuelled_links(n, buses)]
    costs, capacities = (np.hstack(part) for part in zip(*stack, strict=True))
    if not costs.size:
        return _cost_of_building(n, units)

    demand = dense(n, "Load", "p_set", loads.index[loads["bus"].isin(buses)], n.snapshots)
    net_load = demand.sum(axis=1) - capacity[:, ~priced].sum(axis=1)
    supplied = np.take_along_axis(capacities, costs.argsort(axis=1), 1).cumsum(axis=1)
    marginal = (supplied[:, :-1] < net_load[:, None]).sum(axis=1)
    prices = np.sort(costs, axis=1)[np.arange(len(costs)), marginal]
    return max(float(np.average(prices, weights=n.snapshot_weightings["objective"])), 0.0)


def _cost_of_building(n: Network, units: pd.DataFrame) -> float | None:
    """Where nothing burns fuel, more energy costs what it takes to build for it."""
    available = dense(n, "Generator", "p_max_pu", units.index, n.snapshots)
    running = dense(n, "Generator", "marginal_cost", units.index, n.snapshots).mean(axis=0)
    hours = n.snapshot_weightings["objective"].to_numpy() @ available
    capital = n.c.generators.periodized_cost.to_pandas().reindex(units.index).to_numpy()
    built = units["p_nom_extendable"].to_numpy(bool) & (hours > 0) & (capital > 0)
    return float((capital[built] / hours[built] + running[built]).min()) if built.any() else None


def _largest(units: pd.DataFrame) -> pd.Series:
    limit = units["p_nom_max"].clip(upper=_UNLIMITED)
    return limit.where(units["p_nom_extendable"], units["p_nom"])


def _fuelled_links(n: Network, buses: pd.Index) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cost and capacity, on the electric side, of links that burn a priced fuel."""
    links, stores = active(n, "Link"), active(n, "Store")
    size, plants = _largest(links), []
    for name, link in links[links["bus1"].isin(buses) & ~links["bus0"].isin(buses)].iterrows():
        if (supplier := cheapest_supplier(n, link["bus0"])) is not None:
            fuel = dense(n, "Generator", "marginal_cost", [supplier], n.snapshots)
        else:
            fuel = np.nan_to_num(stores["marginal_cost"][stores["bus"] == link["bus0"]].min())
        efficiency = dense(n, "Link", "efficiency", [name], n.snapshots)
        if np.any(fuel > 0) and (efficiency > 0).all():
            own = dense(n, "Link", "marginal_cost", [name], n.snapshots)
            plants.append(((own + fuel) / efficiency, size[name] * efficiency))
    return plants
