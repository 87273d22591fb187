"""The physical side of a solution: what ran, what it cost, and the energy prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.solving.program import Program, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.offers import Offers
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import NOMINAL, Timed

_COMMITTED = ("p", *_pypsa.COMMITMENT)
OPERATION = {
    "Generator": _COMMITTED,
    "Link": _COMMITTED,
    "Process": _COMMITTED,
    "StorageUnit": ("p_dispatch", "p_store", "state_of_charge", "spill"),
    "Store": ("p", "e"),
}


@dataclass(frozen=True)
class Dispatch(Timed):
    names: dict[str, pd.Index]  # by component; the arrays follow this order
    values: dict[str, np.ndarray]  # by PyPSA's variable; capacities have no snapshot axis
    costs: dict[str, np.ndarray]  # by component, weighted
    prices: np.ndarray  # snapshots x buses, per MWh

    def pick(self, variables: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Snapshots x names, for a mix of variables. NaN for a variable that does not exist."""
        picked = np.full((len(self.prices), len(names)), np.nan)
        for variable in set(variables) & self.values.keys():
            own = variables == variable
            columns = self.names[variable.split("-")[0]].get_indexer(names[own])
            picked[:, own] = self.values[variable][..., columns]
        return picked

    def injections(self, buyers: Buyers) -> np.ndarray:
        """Snapshots x buyers, in MW."""
        p = self.pick(buyers.component + "-p", buyers.name)
        return np.where(buyers.is_load, -p, p)

    def buyer_size(self, buyers: Buyers) -> np.ndarray:
        """What turns each buyer's triggers into MW."""
        capacity = self.pick(buyers.component + "-p_nom", buyers.name)[0]
        return np.where(buyers.extendable, capacity, 1.0)

    def triggers(self, buyers: Buyers) -> np.ndarray:
        return buyers.triggers * self.buyer_size(buyers)[:, None]

    def status(self, offers: Offers) -> np.ndarray:
        """Snapshots x offers. One for a seller without commitment."""
        status = self.pick(offers.component + "-status", offers.name)
        return np.where(offers.committable, status, 1.0)

    def ramp(self, offers: Offers) -> np.ndarray:
        """Snapshots x offers x directions: (11) in MW, for a seller that is on."""
        return offers.limit(self.pick(offers.component + "-p_nom", offers.name)[0])


def balance_rows(program: Program, buses: pd.Index) -> np.ndarray:
    """Snapshots x buses. PyPSA spreads the nodal balances over several constraints."""
    families = filter(_pypsa.BALANCE_ROWS.match, program.rows)
    return np.max([program.rows[family].of(buses) for family in families], axis=0)


def as_prices(solution: Solution, rows: np.ndarray, system: System) -> np.ndarray:
    """Duals per MWh. Snapshots are the first axis of `rows`."""
    return (take(solution.duals, rows).T / system.weight[:, 0]).T + 0.0


def read_dispatch(program: Program, solution: Solution, system: System) -> Dispatch:
    """`program.cost` must be what the dispatch really costs."""
    x, spent = solution.x, program.costs(solution.x)
    values = {"Load-p": system.demand}
    costs = {c: np.zeros((len(system.snapshots), len(names))) for c, names in system.names.items()}
    for component, nominal in NOMINAL.items():
        names = system.names[component]
        flow = ("s",) if nominal == "s_nom" else ()
        for attr in OPERATION.get(component, flow):
            values[f"{component}-{attr}"] = take(x, program.positions(f"{component}-{attr}", names))
        built = np.atleast_2d(program.positions(f"{component}-{nominal}", names))[0]
        values[f"{component}-{nominal}"] = np.where(
            built >= 0, x[built], system.capacity[component]
        )
    for variable, block in program.columns.items():
        component = variable.split("-")[0]
        if component in costs and block.timed and block.names is not None and block.index.ndim == 2:
            costs[component] += take(spent, block.of(system.names[component]))
    prices = as_prices(solution, balance_rows(program, system.grid.buses), system)
    return Dispatch(system.names, values, costs, prices)


def cost_by_snapshot(program: Program, spent: np.ndarray) -> tuple[np.ndarray, float]:
    """The columns' costs by snapshot, and the capital cost, which belongs to none."""
    totals = np.bincount(program.time + 1, spent)
    return totals[1:], float(totals[0])
