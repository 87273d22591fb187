"""The physical side of a solution: what ran, what it cost, and the energy prices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import Kind, of_variable
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.offers import Offers
from pypsa_flexoptions.system.operating_reserves import HELD, REQUIRED, SHORT, Holdings
from pypsa_flexoptions.system.ramp_limits import RampLimits
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import NOMINAL, Timed, built_capacity, dense, sum_by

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
    costs: dict[str, np.ndarray]  # by component, weighted. "Bus" and "Zone" are both by bus.
    prices: np.ndarray  # snapshots x buses, per MWh
    reserves: Holdings

    def names_in(self, variable: str) -> pd.Index:
        return self.names[of_variable(variable).component]

    def pick(self, variables: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Snapshots x names, for a mix of variables. NaN for a variable that does not exist."""
        picked = np.full((len(self.prices), len(names)), np.nan)
        for variable in set(variables) & self.values.keys():
            own = variables == variable
            columns = self.names_in(variable).get_indexer(names[own])
            picked[:, own] = self.values[variable][..., columns]
        return picked

    def injections(self, buyers: Buyers) -> np.ndarray:
        """Snapshots x buyers, in MW."""
        p = self.pick(buyers.component + "-p", buyers.name)
        return np.where(buyers.is_load, -p, p)

    def with_loads(self, buyers: Buyers, injections: np.ndarray) -> Dispatch:
        """With the loads that buy at these injections (snapshots x buyers)."""
        demand = self.values["Load-p"].copy()
        loads = self.names["Load"].get_indexer(buyers.name[buyers.is_load])
        demand[:, loads] = -injections[:, buyers.is_load]
        return replace(self, values={**self.values, "Load-p": demand})

    def charged(self, components: np.ndarray, names: np.ndarray, amounts: np.ndarray) -> Dispatch:
        """With these components' costs higher by `amounts` (snapshots x names)."""
        costs = dict(self.costs)
        for component in set(components):
            known, own = self.names[component], components == component
            added = sum_by(amounts[:, own], known.get_indexer(names[own]), len(known))
            costs[component] = costs[component] + added
        return replace(self, costs=costs)

    def switch_costs(self, units: RampLimits) -> np.ndarray:
        """Snapshots x units: what their starts and stops cost."""
        switches = [self.pick(units.component + a, units.name) for a in ("-start_up", "-shut_down")]
        return (np.stack(switches, -1) * units.switch_cost).sum(axis=-1)

    def without_switch_costs(self, units: RampLimits) -> Dispatch:
        return self.charged(units.component, units.name, -self.switch_costs(units))

    def as_columns(self, program: Program) -> np.ndarray:
        """The dispatch as a point of the program; zero in the columns that it does not know."""
        x = np.zeros(len(program.cost))
        for variable in self.values.keys() & program.columns.keys():
            put(x, program.positions(variable, self.names_in(variable)), self.values[variable])
        return x

    def with_real_switches(self, program: Program) -> Dispatch:
        """Without the starts and stops that its statuses do not have."""
        x, values = Switches(program).real(self.as_columns(program)), dict(self.values)
        for variable in values:
            if of_variable(variable).kind & Kind.SWITCH:
                values[variable] = take(x, program.positions(variable, self.names_in(variable)))
        return replace(self, values=values)

    def buyer_size(self, buyers: Buyers) -> np.ndarray:
        """What turns each buyer's triggers into MW."""
        capacity = self.pick(buyers.component + "-p_nom", buyers.name)[0]
        return np.where(buyers.extendable, capacity, 1.0)

    def triggers(self, buyers: Buyers) -> np.ndarray:
        return buyers.triggers * self.buyer_size(buyers)[:, None]

    def capacity(self, ramp_limits: RampLimits) -> np.ndarray:
        return self.pick(ramp_limits.component + "-p_nom", ramp_limits.name)[0]

    def status(self, offers: Offers) -> np.ndarray:
        """Snapshots x offers. One for a seller without commitment."""
        status = self.pick(offers.component + "-status", offers.name)
        return np.where(offers.committable, status, 1.0)

    def ramp(self, offers: Offers) -> np.ndarray:
        """Snapshots x offers x directions: (11) in MW, for a seller that is on."""
        return offers.limit(self.pick(offers.component + "-p_nom", offers.name)[0])


def balance_rows(program: Program, buses: pd.Index) -> np.ndarray:
    """Snapshots x buses. PyPSA spreads the nodal balances over several constraints."""
    balances = (block for block in program.rows.values() if Kind.BALANCE in block.kind)
    return np.max([block.of(buses) for block in balances], axis=0)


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
        flow = ("s", "loss") if nominal == "s_nom" else ()
        for attr in OPERATION.get(component, flow):
            values[f"{component}-{attr}"] = take(x, program.positions(f"{component}-{attr}", names))
        built = np.atleast_2d(program.positions(f"{component}-{nominal}", names))[0]
        values[f"{component}-{nominal}"] = np.where(
            built >= 0, x[built], system.capacity[component]
        )
    for block in program.columns.values():
        is_by_unit = block.timed and block.names is not None and block.index.ndim == 2
        if block.component in NOMINAL and is_by_unit:
            costs[block.component] += take(spent, block.of(system.names[block.component]))
    prices = as_prices(solution, balance_rows(program, system.grid.buses), system)
    reserves = Holdings.none(system.reserves)
    if HELD in program.columns:
        held, short = (take(x, program.columns[name].index) for name in (HELD, SHORT))
        reserves = Holdings(held, short, as_prices(solution, program.rows[REQUIRED].index, system))
    return Dispatch(system.names, values, costs, prices, reserves)


def cost_by_snapshot(program: Program, spent: np.ndarray) -> tuple[np.ndarray, float]:
    """The columns' costs by snapshot, and the capital cost, which belongs to none."""
    totals = np.bincount(program.time + 1, spent)
    return totals[1:], float(totals[0])


def held_dispatch(n: Network, system: System) -> Dispatch:
    """The solution that the network holds, without its costs."""

    def output(component: str, attr: str, names: pd.Index, default: float = 0.0) -> np.ndarray:
        """Files leave out the series that equal their default throughout."""
        return np.nan_to_num(dense(n, component, attr, names, system.snapshots), nan=default)

    values = {"Load-p": system.demand}
    for component, nominal in NOMINAL.items():
        names = system.names[component]
        values[f"{component}-{nominal}"] = built_capacity(n, component).to_numpy(float)
        if nominal == "s_nom":
            values[f"{component}-s"] = output(component, "p0", names)
        for attr in OPERATION.get(component, ()):
            default = float(attr in ("status", "start_up", "shut_down"))
            source = "p0" if (component, attr) == ("Link", "p") else attr
            values[f"{component}-{attr}"] = output(component, source, names, default)
    prices = output("Bus", "marginal_price", system.grid.buses)
    dispatch = Dispatch(system.names, values, {}, prices, Holdings.none(system.reserves))
    return dispatch.with_loads(system.buyers, -output("Load", "p", pd.Index(system.buyers.name)))
