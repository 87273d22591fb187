"""A planned network as the fixed system that a study operates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.system.energy_limits import CAP
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.periods import OTHER_PERIOD
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import NOMINAL, active, has_solution

ROUNDING = 1e-4  # of a capacity in a file, which may hold only a few digits
_SPREAD = 5e-7  # of the price of a permit
_ATMOSPHERE = "co2_atmosphere"  # PyPSA-Eur's own type of cap, on the level of a Store

Capacities = dict[str, pd.Index]  # names by component


def fix_capacities(n: Network, problems: Problems) -> Capacities:
    """Give extendable components the capacities of the network's solution. Returns their names."""
    planned = {}
    for component, nominal in NOMINAL.items():
        units = active(n, component)
        units = units[units[f"{nominal}_extendable"]]
        built = units[f"{nominal}_opt"]
        solved = n.is_solved or has_solution(n)
        lacking = ~(built >= units[f"{nominal}_min"] * (1 - ROUNDING) - 0.01) | (not solved)
        if lacking.any():
            problems.add(
                f"{component} {some(units.index[lacking])} is extendable and has no planned "
                "capacity, and a study runs a fixed system. Plan it with `n.optimize()` first."
            )
        static = n.c[component].static
        static.loc[units.index, nominal] = built.clip(lower=0)
        static[f"{nominal}_extendable"] = False
        if len(units):
            planned[component] = units.index
    return planned


def capacity_notes(n: Network, planned: Capacities, free: list[str]) -> Iterator[str]:
    counts = [f"{len(names)} {n.c[c].list_name.replace('_', ' ')}" for c, names in planned.items()]
    if counts:
        yield (
            f"Capacities are those of the network's own solution, for {', '.join(counts)}. "
            "Costs are those of operation, without capital."
        )
    if free:
        yield f"These are extendable at no cost, so only their maximum limits them: {some(free)}."


def keep_atmosphere_caps(n: Network) -> pd.Series:
    """Write each `co2_atmosphere` cap as one that PyPSA builds. Returns the prices to keep.

    The workflow limits the last level of the Stores on a bus whose carrier has emissions. A cap
    whose price the user has put into their `marginal_cost` needs nothing more.
    """
    caps, carriers, stores = n.c.global_constraints.static, n.c.carriers.static, n.c.stores.static
    bus_carrier = stores["bus"].map(n.c.buses.static["carrier"])
    prices = {}
    for name, cap in caps[(caps["type"] == _ATMOSPHERE) & (caps["mu"].abs() > 1e-6)].iterrows():
        emissions = bus_carrier.map(carriers.get(cap["carrier_attribute"], {})).fillna(0)
        counted = (emissions != 0) & ~stores["e_cyclic"] & stores["active"]
        if not counted.any():
            continue
        if np.allclose(stores["marginal_cost"][counted], -abs(cap["mu"]), rtol=0.01):
            caps.loc[name, "mu"] = 0.0
            continue
        # PyPSA counts what a store loses, by an attribute of its carrier, so each gets its own.
        own, names = f"under {name}", stores.index[counted]
        stores.loc[names, "carrier"] = names
        n.add("Carrier", names.difference(n.c.carriers.static.index))
        n.c.carriers.static[own] = -1.0 * n.c.carriers.static.index.isin(names)
        room = cap["constant"] - stores["e_initial"][counted].sum()
        caps.loc[name, ["type", "carrier_attribute", "constant"]] = "primary_energy", own, room
        prices[name] = abs(cap["mu"])
    caps.loc[list(prices), "mu"] = [-price for price in prices.values()]
    return pd.Series(prices, dtype=float)


def at_kept_prices(program: Program, prices: pd.Series) -> Program:
    """The plan may buy and sell permits under these caps, which makes that their shadow price.

    At that price two fuels often tie. A tiny spread then keeps the plan at the cap.
    """
    if prices.empty:
        return program
    rows = np.array([program.rows[f"{CAP}-{name}"].index.item() for name in prices.index])
    at_end = np.zeros((program.time.max() + 1, len(prices), 2), bool)  # last: bought, and sold
    at_end[-1] = True
    cost = np.outer(prices, SIGN + _SPREAD)
    return program.with_columns("permits", at_end, cost, [(rows[None, :, None], -SIGN)])


def cap_notes(n: Network, system: System, kept: pd.Series) -> Iterator[str]:
    for name, price in kept.items():
        yield f"The cap {name!r} keeps the price that it has in the network's solution, {price:g}."
    caps = n.c.global_constraints.static
    unknown = [
        name
        for name in caps.index[caps["mu"].fillna(0).abs() > 1e-6]
        if caps.at[name, "type"] != OTHER_PERIOD
        and f"{CAP}-{name}" not in system.energy_limits.global_rows
    ]
    if unknown:
        yield (
            f"GlobalConstraint {some(unknown)} binds in the network's solution, but is of a type "
            "that PyPSA does not build, so the study lacks it. Put its price `mu` into the costs."
        )
