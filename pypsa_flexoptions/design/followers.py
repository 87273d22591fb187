"""Who makes up for a selling link's moves at its other buses, such as those of fuel and heat."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.system.curves import average_cost, has_cost_curve
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.tables import Key, active, dense

_MINOR = 0.1  # of the largest flow at its bus: a smaller source would hold the links back


def follower(n: Network, bus: str, shedding: pd.Index, largest_flow: float) -> Key | None:
    """The cheapest generator at the bus, or else the largest free Store.

    A generator that is small or follows the weather is taken only if there is neither.
    """
    units = active(n, "Generator")
    units = units[(units["bus"] == bus) & (units["sign"] == 1) & ~units.index.isin(shedding)]
    available = dense(n, "Generator", "p_max_pu", units.index, n.snapshots).clip(min=0).mean(axis=0)
    units, available = units[available > 0], available[available > 0]
    supply = _most(units, "p_nom") * available
    can_follow = (supply >= _MINOR * largest_flow) & (weather_kind(units) == "")
    if (names := units.index[can_follow]).size:
        return "Generator", names[average_cost(n, names, n.snapshots).mean(axis=0).argmin()]

    stores = active(n, "Store")
    stores = stores[(stores["bus"] == bus) & (stores["sign"] == 1)]
    is_free = np.isnan(dense(n, "Store", "p_set", stores.index, n.snapshots)).all(axis=0)
    stores = stores[is_free & ~has_cost_curve(n, "Store", stores.index)]
    if len(stores):
        return "Store", _most(stores, "e_nom").idxmax()
    return ("Generator", supply.idxmax()) if len(units) else None


def largest_flow(n: Network, bus: str, ports: dict[str, dict[str, np.ndarray]]) -> float:
    """The MW of the bus's peak load or of its largest link, of those whose size is given."""
    loads, links = active(n, "Load"), active(n, "Link")
    demand = dense(n, "Load", "p_set", loads.index[loads["bus"] == bus], n.snapshots)
    flows = [
        links.at[name, "p_nom"] * np.abs(own[bus]).max()
        for name, own in ports.items()
        if bus in own and own[bus].any() and not links.at[name, "p_nom_extendable"]
    ]
    return max([np.nansum(demand, axis=1).max(), *flows])


def _most(units: pd.DataFrame, nominal: str) -> pd.Series:
    return units[f"{nominal}_max"].where(units[f"{nominal}_extendable"], units[nominal])
