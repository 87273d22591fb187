"""Everything the later stages know of a network and its design, checked and aligned once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.buyers import read_buyers
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.energy_value import rechargeable_stores
from pypsa_flexoptions.design.selection import BRANCHES
from pypsa_flexoptions.design.sellers import read_sellers
from pypsa_flexoptions.design.settings import OPTIONS, RESERVES, Rules
from pypsa_flexoptions.errors import InputError, Problems
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid, read_grid
from pypsa_flexoptions.system.kinds import sheds_load, weather_kind
from pypsa_flexoptions.system.offers import Draws, Offers
from pypsa_flexoptions.system.ports import read_ports
from pypsa_flexoptions.system.system import System, check_network
from pypsa_flexoptions.system.tables import (
    COMPONENTS,
    NOMINAL,
    Key,
    Timed,
    active,
    dense,
    has_curve,
)


@dataclass(frozen=True)
class Market(Timed):
    """A system, and the products that one design trades on it a day ahead."""

    system: System
    rules: Rules
    deliverable: bool
    grid: Grid  # with the design's zones
    buyers: Buyers
    offers: Offers
    draws: Draws

    @property
    def snapshots(self) -> pd.Index:
        return self.system.snapshots

    @property
    def weight(self) -> np.ndarray:
        return self.system.weight

    @property
    def hours(self) -> np.ndarray:
        return self.system.hours

    @property
    def names(self) -> dict[str, pd.Index]:
        return self.system.names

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
    grid = read_grid(n, design.zones, _watched(n, design, problems), snapshots, problems)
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
    system = System(
        probabilities=np.array(design.rules.probabilities),
        soft_balance=design.rules.soft_balance,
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
    return Market(system, design.rules, design.deliverable, grid, buyers, offers, draws)


def _unsettled(n: Network) -> tuple[str, ...]:
    found: list[str] = []
    for component in ("Link", "Process"):
        units = active(n, component)
        bad = units.filter(regex=r"^delay\d*$").fillna(0).to_numpy().any(axis=1)
        for attr in units.filter(regex=r"^(efficiency|rate)\d*$"):
            bad |= has_curve(n, component, attr, units.index)
        found += [f"{component} {name!r}" for name in units.index[bad]]
    return tuple(found)


def _watched(n: Network, design: Design, problems: Problems) -> frozenset[Key]:
    if not design.deliverable:
        return frozenset()
    listed = design.branches
    return frozenset(
        (c, name)
        for c in BRANCHES
        for name in (
            active(n, c).index
            if listed is None
            else listed.members(n, c, "deliverability", problems)
        )
    )
