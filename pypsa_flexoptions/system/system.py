"""The system that every design of a comparison runs on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.curves import Curves
from pypsa_flexoptions.system.energy_limits import CAP, EnergyLimits, read_energy_limits
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import follows_resource, weather_kind
from pypsa_flexoptions.system.offers import OFFLINE, SIGN, Draws, Offers
from pypsa_flexoptions.system.operating_reserves import Reserves
from pypsa_flexoptions.system.plan import Plan, energy_rates
from pypsa_flexoptions.system.ports import Port, read_ports
from pypsa_flexoptions.system.ramp_limits import RampLimits, read_ramp_limits
from pypsa_flexoptions.system.storage import rechargeable_stores
from pypsa_flexoptions.system.tables import COMPONENTS, NOMINAL, Timed, active, dense, has_curve


@dataclass(frozen=True)
class System(Timed):
    """What there is, what it costs and how it can move. Real time is made from this alone."""

    snapshots: pd.Index
    weight: np.ndarray  # snapshots x 1: the objective weighting, which turns MW into MWh
    hours: np.ndarray  # snapshots x 1: the weighting of storage
    grid: Grid
    names: dict[str, pd.Index]  # active components; arrays by component follow this order
    capacity: dict[str, np.ndarray]  # as given, before any expansion
    committable: dict[str, np.ndarray]
    carriers: dict[str, np.ndarray]
    ramp_limits: RampLimits
    ports: list[Port]
    demand: np.ndarray  # snapshots x loads: `p_set`
    buyers: Buyers
    probabilities: np.ndarray  # of the buyers' levels
    offers: Offers  # what a move off the schedule costs, and how far it can go
    draws: Draws
    curves: Curves  # of the sellers and their fuel suppliers
    held: np.ndarray  # by generator: keeps its schedule in real time
    sheds: np.ndarray  # by generator
    certain: np.ndarray  # by generator: wind and solar that do not buy
    certain_pu: np.ndarray  # snapshots x those: what is available, per unit
    lost_load: np.ndarray  # snapshots x 1: the price of unserved energy
    money_scale: float  # 1 for dollars or euros, and 1,000 for won: it scales our own constants
    soft_balance: tuple[float, float] | None
    reserves: Reserves  # operating reserves
    energy_limits: EnergyLimits
    plan: Plan
    rechargeable: np.ndarray  # by store
    unsettled: tuple[str, ...]  # links whose payments cannot be worked out

    @property
    def mean(self) -> np.ndarray:
        """Snapshots x buyers: the forecast that every design sees, in the unit of the triggers."""
        return self.buyers.mean(self.probabilities)

    @property
    def given_capacity(self) -> np.ndarray:
        """By unit of `ramp_limits`, before any expansion."""
        return np.r_[self.capacity["Generator"], self.capacity["Link"]]

    @property
    def starters(self) -> np.ndarray:
        """The names of the generators that can start in real time."""
        return self.offers.name[self.offers.mode == OFFLINE]

    @property
    def fast_units(self) -> np.ndarray:
        """The positions of those among the units of `ramp_limits`."""
        return self.ramp_limits.find(
            np.full(len(self.starters), "Generator", object), self.starters
        )

    @property
    def is_slow(self) -> np.ndarray:
        """By unit: the other committable ones, but for those that real time holds to schedule."""
        is_slow = self.ramp_limits.committable.copy()
        is_slow[self.fast_units] = False
        is_slow[np.flatnonzero(self.held)] = False  # generators come first
        return is_slow

    @property
    def size(self) -> int:
        """The number of buses and components, which a snapshot's model grows with."""
        return len(self.grid.buses) + sum(map(len, self.names.values()))

    def planned(self, plan: Plan) -> System:
        """The system with this plan, and with the strikes that follow from it."""
        system = replace(self, plan=plan)
        return replace(system, offers=system.valued(self.offers, self.draws))

    def valued(self, offers: Offers, draws: Draws) -> Offers:
        """The offers, with the plan's prices of the energy limits that they use.

        A given strike takes the place of the value of stored electricity, but never makes a move
        cheaper than that energy is. The prices of caps, budgets and fuel stocks come on top of it.
        """
        stored, total = np.zeros((2, *offers.cost.shape, 1))
        is_storage = np.zeros((len(offers), 1), bool)
        for offer, limit, rate in energy_rates(self.energy_limits, offers, draws, self.hours):
            used = -rate / self.weight[:, 0]
            total[:, offer, 0] += used * self.plan.price[:, limit]
            if self.energy_limits.refill[limit] > 0:
                stored[:, offer, 0] += used * self.plan.water_value[:, limit]
                is_storage[offer] = True
        markup = offers.bid - offers.cost[..., None] - offers.given * stored
        markup = np.where(is_storage, SIGN * (SIGN * markup).clip(min=0), markup)
        # A default gives way to the strike that was given for the other direction.
        up, down = markup[..., 0], markup[..., 1]
        uncrossed = np.stack([np.maximum(up, down), np.minimum(up, down)], -1)
        markup = np.where(offers.given, markup, uncrossed)
        strike = np.where(offers.given, offers.bid, offers.cost[..., None] + total + markup)
        return replace(offers, strike=strike, markup=markup)

    def positions(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Where each of the named components stands among those of its kind."""
        positions = np.zeros(len(names), int)
        for component in set(components):
            own = components == component
            positions[own] = self.names[component].get_indexer(names[own])
        return positions


def check_network(n: Network, with_periods: bool = False) -> None:
    """Refuse the networks of which nothing else can be checked."""
    problems = Problems()
    if n.has_scenarios:
        problems.add(
            "PyPSA scenarios (stochastic networks) are not supported: the levels of the triggers "
            "are this market's scenarios. Study one with `compare(n, scenario=...)`, or take it "
            "with `n.get_scenario(name)`."
        )
    if isinstance(n.snapshots, pd.MultiIndex) and not with_periods:
        problems.add(
            "Investment periods are not supported where there are several. Study one with "
            "`compare(n, period=...)`, or keep only its snapshots with `n.set_snapshots`."
        )
    problems.raise_any()
    for component in COMPONENTS:
        units = active(n, component)
        for end in (end for end in ("bus", "bus0", "bus1") if len(units) and end in units):
            if (lost := units.index[~units[end].isin(n.c.buses.static.index)]).size:
                problems.add(f"{component} {some(lost)}: `{end}` is no bus of the network. Add it.")
    problems.raise_any()


def read_system(
    n: Network,
    snapshots: pd.Index,
    grid: Grid,
    buyers: Buyers,
    offers: Offers,
    draws: Draws,
    curves: Curves,
    shedding: pd.Index,
    scarcity: np.ndarray,
    money_scale: float,
    probabilities: np.ndarray,
    soft_balance: tuple[float, float] | None,
    reserves: Reserves,
) -> System:
    """The network around these buyers and sellers, as yet without a plan.

    `scarcity` has, by snapshot, what a shortfall costs each buyer, or else its default.
    """
    units = {component: active(n, component) for component in COMPONENTS}
    generators, weights = units["Generator"], n.snapshot_weightings.loc[snapshots]
    bus, names = grid.at(generators["bus"]), generators.index
    sheds, buying = names.isin(shedding), names.isin(buyers.name[~buyers.is_load])
    moving = names.isin(
        [*offers.name[offers.component == "Generator"], *draws.name[~draws.is_stored]]
    )
    held = np.isin(grid.zone[bus], grid.zone[buyers.bus]) & ~(sheds | buying | moving)
    held[held] = ~follows_resource(n, generators[held])
    certain = (weather_kind(generators) != "").to_numpy() & grid.electric[bus] & ~buying
    shedding_cost = dense(n, "Generator", "marginal_cost", shedding, snapshots)
    shedding_cost /= generators["sign"][shedding].to_numpy(float)
    energy_limits = read_energy_limits(n, grid, snapshots)
    return System(
        snapshots=snapshots,
        weight=weights[["objective"]].to_numpy(float),
        hours=weights[["stores"]].to_numpy(float),
        grid=grid,
        names={
            **{component: table.index for component, table in units.items()},
            CAP: pd.Index(energy_limits.name[energy_limits.component == CAP]),
        },
        capacity={c: units[c][nominal].to_numpy(float) for c, nominal in NOMINAL.items()},
        committable={
            c: table["committable"].to_numpy(bool)
            for c, table in units.items()
            if "committable" in table
        },
        carriers={
            c: table["carrier"].fillna("").to_numpy(object)
            for c, table in units.items()
            if "carrier" in table
        },
        ramp_limits=read_ramp_limits(n, snapshots),
        ports=read_ports(n, grid, snapshots),
        demand=dense(n, "Load", "p_set", units["Load"].index, snapshots),
        buyers=buyers,
        probabilities=probabilities,
        offers=offers,
        draws=draws,
        curves=curves,
        held=held,
        sheds=sheds,
        certain=certain,
        certain_pu=dense(n, "Generator", "p_max_pu", names[certain], snapshots),
        lost_load=np.hstack([scarcity, shedding_cost]).max(axis=1, keepdims=True),
        money_scale=money_scale,
        soft_balance=soft_balance,
        reserves=reserves,
        energy_limits=energy_limits,
        plan=Plan.blank(energy_limits),
        rechargeable=units["Store"].index.isin(rechargeable_stores(n)),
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
