"""Recognising wind, solar, load shedding and other plants that follow a resource."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.system.curves import average_cost
from pypsa_flexoptions.system.grid import electric_buses
from pypsa_flexoptions.system.tables import active, dense, ratio, sum_by

# The first that matches counts.
_WEATHER = {"solar": r"solar|photovoltaic|(?<![a-z])(?:rt)?pv(?![a-z])", "wind": r"wind"}
_SHEDDING = r"load[ _-]?shed|shedding|^shed|unserved|lost[ _-]?load|(?<![a-z])voll(?![a-z])"
_RESOURCE = r"(?<![a-z])(ror|tidal|wave)(?![a-z])|run[ _-]?of[ _-]?river"
_FUEL = r"(?i)gas|coal|lignite|diesel|biomass|[oc]cgt|(?<![a-z])(?:oil|lng)(?![a-z])"

LOST_LOAD = 2000.0  # per MWh, by default: the value in the input files of the paper's authors
_DEAR = 1000.0  # per MWh: in dollars or euros, no usual plant costs that, and load shedding does
_SHEDDING_FACTOR = 10  # times a usual plant's cost
_FREE = 1.0  # per MWh: a plant that costs less burns no fuel

# Columns that `add_operating_limits` writes, and a user may too.
STARTS_FAST = "starts_fast"  # of generators: the default of `fast_start`
IS_FLEET = "is_fleet"  # of generators and links: it may stand for many units


def marked(units: pd.DataFrame, column: str) -> pd.Series:
    """The committable units for which an optional column is true."""
    return units["committable"] & (units[column] == 1 if column in units else False)


def has_fleets(n: Network) -> bool:
    return any(marked(n.c[c].static, IS_FLEET).any() for c in ("Generator", "Link"))


def runs_in_fractions(n: Network) -> bool:
    """Whether its plants stand for fleets, by their marks or by how it was last solved."""
    commits = any(n.c[c].static["committable"].any() for c in ("Generator", "Link", "Process"))
    return has_fleets(n) or (commits and _pypsa.is_linearized(n))


def weather_kind(generators: pd.DataFrame) -> pd.Series:
    """`"wind"`, `"solar"` or `""`, by the carrier, or by the name where there is no carrier."""
    kinds = [_kind(carrier or name) for carrier, name in _labels(generators)]
    return pd.Series(kinds, generators.index, dtype=object).where(~called_shedding(generators), "")


def follows_resource(n: Network, generators: pd.DataFrame) -> np.ndarray:
    """Wind, solar, run-of-river and the like: by label, or as free output with a varying limit."""
    labelled = [bool(re.search(_RESOURCE, c or name)) for c, name in _labels(generators)]
    limit = dense(n, "Generator", "p_max_pu", generators.index, n.snapshots)
    cost = average_cost(n, generators.index, n.snapshots)
    varies = (np.ptp(limit, axis=0) > 0) & (np.abs(cost) < _FREE).all(axis=0)
    varies &= ~generators["committable"].to_numpy(bool) & ~np.isfinite(generators["e_sum_max"])
    return (
        np.array(labelled, bool) | (weather_kind(generators) != "").to_numpy() | np.asarray(varies)
    )


def load_shedding(n: Network, plants: Collection[str] = ()) -> pd.Index:
    """The active generators that stand for unserved demand.

    They are called so, or they are far dearer than the plants and can meet their bus's whole load.
    `plants` are known to be real, whatever they cost.
    """
    units = active(n, "Generator")
    called = called_shedding(units).to_numpy()
    cost = _cost_per_mwh(n, units, n.snapshots).min(axis=0)
    dear = (cost >= _DEAR) & ~units["committable"].to_numpy(bool)
    dear &= ~called & ~units.index.isin(plants)
    if not dear.any():
        return units.index[called]
    size = units["p_nom"].where(~units["p_nom_extendable"], units["p_nom_max"]) * units["sign"]
    peak = _peak_load(n)
    has_demand = electric_buses(n) | (peak > 0).to_numpy()  # a bus for fuel has none to shed
    dear &= has_demand[peak.index.get_indexer(units["bus"])]
    peak = units["bus"].map(peak[peak > 0]).fillna(peak.max()).to_numpy(float)
    dear &= size.to_numpy() >= peak * (1 - 1e-9)
    if (usual := cost[~dear & ~called & (cost >= _FREE)]).size:
        dear &= cost >= _SHEDDING_FACTOR * np.median(usual)
        if np.median(usual) > _DEAR:  # as in won, where the cost alone says little
            dear &= ~units["carrier"].str.contains(_FUEL, na=False).to_numpy(bool)
    else:
        dear &= size.to_numpy() >= 100 * peak
    return units.index[called | dear]


class PlantCosts(NamedTuple):
    """Per MWh."""

    usual: float
    dearest: float

    @property
    def money_scale(self) -> float:
        """The power of 1,000 by which the defaults in money must grow, as in won or yen."""
        scale = 1.0
        while self.usual > scale * _DEAR and self.dearest > scale * LOST_LOAD:
            scale *= 1000
        return scale


def plant_costs(n: Network, shedding: pd.Index) -> PlantCosts:
    """Of the generators that burn or supply fuel; without any, of links and stores.

    The usual cost is the median by capacity, so that a few tiny units do not decide it.
    """
    units, peak = active(n, "Generator"), max(_peak_load(n).sum(), 1.0)
    units = units[~units.index.isin(shedding) & (weather_kind(units) == "")]
    costs = _cost_per_mwh(n, units, n.snapshots).mean(axis=0)
    sizes = units["p_nom"].mask(units["p_nom_extendable"], peak).clip(1e-9, peak).to_numpy(float)
    if not (costs >= _FREE).any():
        others = np.concatenate([active(n, c)["marginal_cost"] for c in ("Link", "Store")])
        costs, sizes = np.r_[costs, others], np.r_[sizes, np.ones(len(others))]
    if not (burns := costs >= _FREE).any():
        return PlantCosts(0.0, costs.max(initial=0))
    usual = np.quantile(costs[burns], 0.5, weights=sizes[burns], method="inverted_cdf")
    return PlantCosts(usual, costs.max())


def shedding_price(n: Network, shedding: pd.Index, snapshots: pd.Index) -> np.ndarray:
    """Snapshots x 1: what the dearest of these costs per MWh. NaN unless it is a last resort."""
    units = active(n, "Generator")
    cost, own = _cost_per_mwh(n, units, snapshots), units.index.isin(shedding)
    price = cost[:, own].max(axis=1, initial=0, keepdims=True)
    plants = cost[:, ~own & ~called_shedding(units)].max(axis=1, initial=0, keepdims=True)
    return np.where(price > plants, price, np.nan)


def called_shedding(generators: pd.DataFrame) -> pd.Series:
    """As `add_load_shedding` makes them, or by their names."""
    labelled = [c == "load" or _sheds(c) or _sheds(name) for c, name in _labels(generators)]
    return (generators["sign"] > 0) & np.array(labelled, bool)


def _cost_per_mwh(n: Network, units: pd.DataFrame, snapshots: pd.Index) -> np.ndarray:
    """Zero for a generator that takes power."""
    sign = units["sign"].to_numpy(float)
    return ratio(average_cost(n, units.index, snapshots), sign) * (sign > 0)


def _peak_load(n: Network) -> pd.Series:
    loads, buses = active(n, "Load"), n.c.buses.static.index
    demand = np.nan_to_num(dense(n, "Load", "p_set", loads.index, n.snapshots))
    demand *= -loads["sign"].to_numpy(float)
    return pd.Series(sum_by(demand, buses.get_indexer(loads["bus"]), len(buses)).max(axis=0), buses)


def _labels(generators: pd.DataFrame) -> list[tuple[str, str]]:
    pairs = zip(generators["carrier"].fillna("").tolist(), generators.index.tolist(), strict=True)
    return [(str(carrier).lower(), str(name).lower()) for carrier, name in pairs]


@functools.cache
def _kind(label: str) -> str:
    return next((kind for kind, pattern in _WEATHER.items() if re.search(pattern, label)), "")


@functools.cache
def _sheds(label: str) -> bool:
    return bool(re.search(_SHEDDING, label))
