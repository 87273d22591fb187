"""Everything the later stages know of a network and its design, checked and aligned once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.inputs.buyers import Buyers, read_buyers
from pypsa_flexoptions.inputs.design import Design
from pypsa_flexoptions.inputs.energy_value import rechargeable_stores
from pypsa_flexoptions.inputs.grid import Grid, read_grid
from pypsa_flexoptions.inputs.offers import Draws, Offers
from pypsa_flexoptions.inputs.ports import Port, read_ports
from pypsa_flexoptions.inputs.selection import sheds_load, weather_kind
from pypsa_flexoptions.inputs.sellers import read_sellers
from pypsa_flexoptions.inputs.settings import OPTIONS, RESERVES, Rules
from pypsa_flexoptions.inputs.tables import COMPONENTS, NOMINAL, Timed, active, dense, has_curve

DIRECTIONS = pd.Index(["up", "down"], name="direction", dtype=object)
SIGN = np.array([1.0, -1.0])  # of an up and a down move


@dataclass(frozen=True)
class Market(Timed):
    rules: Rules
    deliverable: bool
    snapshots: pd.Index
    weight: np.ndarray  # snapshots x 1: the objective weighting, which turns MW into MWh
    hours: np.ndarray  # snapshots x 1: the weighting of storage
    grid: Grid
    buyers: Buyers
    offers: Offers
    draws: Draws
    names: dict[str, pd.Index]  # active components; arrays by component follow this order
    capacity: dict[str, np.ndarray]  # as given, before any expansion
    committable: dict[str, np.ndarray]
    ports: list[Port]
    demand: np.ndarray  # snapshots x loads: `p_set`
    sheds: np.ndarray  # by generator
    held: np.ndarray  # by generator: keeps its schedule in real time
    rechargeable: np.ndarray  # by store
    lost_load: np.ndarray  # snapshots x 1: the price of unserved energy
    unsettled: tuple[str, ...]  # links whose payments cannot be worked out

    @property
    def probabilities(self) -> np.ndarray:
        return np.array(self.rules.probabilities)

    @property
    def tiers(self) -> pd.Index:
        """Imbalance reserves are one product each way: a single tier."""
        count = {OPTIONS: len(self.probabilities) - 1, RESERVES: 1}.get(self.rules.kind, 0)
        return pd.Index(np.arange(1, count + 1), name="tier")

    @property
    def exercise(self) -> np.ndarray:
        """Levels x directions x tiers: +1 where an up tier is called, -1 where a down tier is."""
        level, tier = np.ogrid[: len(self.tiers) + 1, : len(self.tiers)]
        return np.stack([1.0 * (level <= tier), -1.0 * (level > tier)], axis=1)

    @property
    def odds(self) -> np.ndarray:
        """Directions x tiers: the probability of exercise. Reserves are cleared without one."""
        if self.rules.kind != OPTIONS:
            return np.zeros((2, len(self.tiers)))
        return np.tensordot(self.probabilities, np.abs(self.exercise), 1)

    @property
    def trading_zones(self) -> np.ndarray:
        """The positions of the zones that have buyers."""
        return np.unique(self.grid.zone[self.buyers.bus])

    def positions(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Where each of the named components stands among those of its kind."""
        positions = np.zeros(len(names), int)
        for component in set(components):
            own = components == component
            positions[own] = self.names[component].get_indexer(names[own])
        return positions


def check_network(n: Network) -> None:
    """Refuse the networks of which nothing else can be checked."""
    problems = Problems()
    if n.has_scenarios:
        problems.add(
            "PyPSA scenarios (stochastic networks) are not supported: the levels of the triggers "
            "are this market's scenarios. Take one with `n.get_scenario(name)`."
        )
    if isinstance(n.snapshots, pd.MultiIndex):
        problems.add("Investment periods are not supported. Clear one period as its own network.")
    problems.raise_any()
    for component in COMPONENTS:
        units = active(n, component)
        for end in units.columns.intersection(["bus", "bus0", "bus1"]):
            if (lost := units.index[~units[end].isin(n.c.buses.static.index)]).size:
                problems.add(f"{component} {some(lost)}: `{end}` is no bus of the network. Add it.")
    problems.raise_any()


def read_market(
    n: Network, design: Design, snapshots: pd.Index | None = None, problems: Problems | None = None
) -> Market:
    """Check the design against the network as it is now. Raises one error for all problems."""
    check_network(n)
    snapshots = n.snapshots if snapshots is None else snapshots
    problems = problems or Problems()
    weights = n.snapshot_weightings.loc[snapshots]
    weight = weights[["objective"]].to_numpy(float)
    problems.add_where(
        ~(weight > 0), snapshots, ["The network"], "its weighting {} must be above zero.", weight
    )
    grid = read_grid(n, design, snapshots, problems)
    buyers = read_buyers(n, design, grid, snapshots, problems)
    offers, draws = read_sellers(n, design, grid, buyers, snapshots, problems)
    if problems.found:
        raise InputError(problems.found)

    units = {component: active(n, component) for component in COMPONENTS}
    generators = units["Generator"]
    sheds = sheds_load(generators).to_numpy()
    electric = grid.electric[grid.at(generators["bus"])]
    free = [*offers.name[offers.component == "Generator"], *buyers.name[~buyers.is_load]]
    free += [*draws.name[~draws.is_stored], *generators.index[weather_kind(generators) != ""]]
    in_market = np.isin(grid.zone[grid.at(generators["bus"])], grid.zone[buyers.bus])
    shedding = generators[sheds & electric]
    shedding_cost = dense(n, "Generator", "marginal_cost", shedding.index, snapshots)
    shedding_cost /= shedding["sign"].to_numpy(float)
    return Market(
        rules=design.rules,
        deliverable=design.deliverable,
        snapshots=snapshots,
        weight=weight,
        hours=weights[["stores"]].to_numpy(float),
        grid=grid,
        buyers=buyers,
        offers=offers,
        draws=draws,
        names={component: table.index for component, table in units.items()},
        capacity={c: units[c][nominal].to_numpy(float) for c, nominal in NOMINAL.items()},
        committable={
            c: table["committable"].to_numpy(bool)
            for c, table in units.items()
            if "committable" in table
        },
        ports=read_ports(n, grid, snapshots),
        demand=dense(n, "Load", "p_set", units["Load"].index, snapshots),
        sheds=sheds & electric,
        held=in_market & ~sheds & ~generators.index.isin(free),
        rechargeable=units["Store"].index.isin(rechargeable_stores(n)),
        lost_load=np.hstack([buyers.scarcity[..., 0], shedding_cost]).max(axis=1, keepdims=True),
        unsettled=_unsettled(n),
    )


def _unsettled(n: Network) -> tuple[str, ...]:
    found: list[str] = []
    for component in ("Link", "Process"):
        units = active(n, component)
        bad = units.filter(regex=r"^delay\d*$").fillna(0).to_numpy().any(axis=1)
        for attr in units.filter(regex=r"^(efficiency|rate)\d*$"):
            bad |= has_curve(n, component, attr, units.index)
        found += [f"{component} {name!r}" for name in units.index[bad]]
    return tuple(found)
