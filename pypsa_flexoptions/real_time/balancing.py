"""The dispatch for known availability, made from the rows of PyPSA's own model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.algebra import PREFIX
from pypsa_flexoptions.solving.program import Block, Program, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.dispatch import (
    Dispatch,
    balance_rows,
    cost_by_snapshot,
    read_dispatch,
)
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import Timed, sum_by


@dataclass(frozen=True)
class Outcome(Timed):
    """One case of real time. Arrays are MW, except `cost`."""

    dispatch: Dispatch
    available: np.ndarray  # by buyer, as injections
    self_hedged: np.ndarray  # by buyer: what it makes up, or throws away, at its own cost
    unserved: np.ndarray  # by bus
    dumped: np.ndarray  # by bus
    unmet: np.ndarray  # by zone: the soft balance
    cost: np.ndarray  # snapshots x 1: day-ahead and real time together
    gap: float  # proven, where real time has commitments to decide

    def curtailed(self, system: System) -> np.ndarray:
        buyers = system.buyers
        output = self.dispatch.pick(buyers.component + "-p", buyers.name)
        return np.where(buyers.is_load, 0.0, (self.available - output).clip(min=0))

    def not_served(self, system: System) -> np.ndarray:
        """By bus: load that went unserved, whoever bore the cost."""
        size, generators = len(system.grid.buses), system.ports[0]
        shed = generators.factor * self.dispatch.values["Generator-p"] * system.sheds
        own = sum_by(self.self_hedged.clip(min=0), system.buyers.bus, size)
        return self.unserved + own + sum_by(shed, generators.bus, size)

    def thrown_away(self, system: System) -> np.ndarray:
        """By bus: energy that was dumped."""
        own = sum_by(self.self_hedged.clip(max=0), system.buyers.bus, len(system.grid.buses))
        return self.dumped - own


class Balancing:
    """A dispatch in which shortage and surplus are priced, so that it is always feasible.

    By itself this is perfect foresight. `Redispatch` ties it to a day-ahead schedule.
    """

    def __init__(self, model: Program, system: System) -> None:
        buyers, draws = system.buyers, system.draws
        self.system = system
        self.base = _with_soft_balance(_with_slack(_physical_part(model, system), system), system)
        self._balance = balance_rows(self.base, system.grid.buses)
        self._output = self.base.columns_of(buyers.component + "-p", buyers.name)
        _, sources = draws.sources()
        self._stores = sources[draws.is_stored[sources]]  # as positions among the draws
        self._final = self.base.columns_of(draws.variable, draws.name)[-1, self._stores]

    def with_foresight(self, available: np.ndarray) -> Program:
        buyers = self.system.buyers
        position = np.where(buyers.is_load, buyers.forecast, buyers.triggers[..., -1])
        return self._facing(self.base, available, position)

    def _facing(self, program: Program, available: np.ndarray, position: np.ndarray) -> Program:
        """(A.4): buyers produce between nothing and what is available; loads take what they do.

        A buyer can self-hedge no more than its imbalance from `position`.
        """
        system, buyers = self.system, self.system.buyers
        lower, upper, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
        put(lower, self._output, np.minimum(buyers.must_take, available))
        put(upper, self._output, available)
        # Curtailing saves `scarcity_down`, so that is what producing costs at the margin.
        put(cost, self._output, buyers.scarcity[..., 1] * system.weight)
        put(upper, program.columns["own_supply"].index, (position - available).clip(min=0))
        put(upper, program.columns["own_sink"].index, (available - position).clip(min=0))
        cost[self._final] -= system.draws.value[self._stores]

        more_load = np.zeros(len(program.row_lower))
        extra = (buyers.forecast - available) * buyers.is_load
        put(more_load, self._balance, sum_by(extra, buyers.bus, len(system.grid.buses)))
        return replace(
            program,
            lower=lower,
            upper=upper,
            cost=cost,
            row_lower=program.row_lower + more_load,
            row_upper=program.row_upper + more_load,
        )

    def outcome(
        self, solution: Solution, available: np.ndarray, schedule: Dispatch | None = None
    ) -> Outcome:
        """With a `schedule`, the cost includes the worth of stored energy that ends below it."""
        system, buyers, draws, x = self.system, self.system.buyers, self.system.draws, solution.x
        dispatch = read_dispatch(self.base, solution, system)
        dispatch.values["Load-p"] = self._demand(available)
        spent = self.base.costs(x)

        def value(name: str, of: np.ndarray = x) -> np.ndarray:
            return take(of, self.base.columns[name].index)

        unused = np.where(buyers.is_load, 0.0, available - take(x, self._output))
        curtailing = unused * (buyers.cost - buyers.scarcity[..., 1]) * system.weight
        self_hedging = curtailing + value("own_supply", spent) + value("own_sink", spent)
        drained, stores = self._drained(x, schedule), self._stores
        _charge(dispatch, system, buyers.component, buyers.name, self_hedging)
        _charge(dispatch, system, draws.component[stores], draws.name[stores], drained)
        if "off_schedule" in self.base.columns:
            above_cost = value("off_schedule", spent).sum(axis=-1)
            _charge(dispatch, system, system.offers.component, system.offers.name, above_cost)

        running, _ = cost_by_snapshot(self.base, spent)
        return Outcome(
            dispatch=dispatch,
            available=available,
            self_hedged=value("own_supply") - value("own_sink"),
            unserved=value("unserved"),
            dumped=value("dumped"),
            unmet=value("unmet"),
            cost=(running + curtailing.sum(axis=1) + drained.sum(axis=1))[:, None],
            gap=solution.gap,
        )

    def _demand(self, available: np.ndarray) -> np.ndarray:
        system, buyers = self.system, self.system.buyers
        demand = system.demand.copy()
        loads = system.names["Load"].get_indexer(buyers.name[buyers.is_load])
        demand[:, loads] = -available[:, buyers.is_load]
        return demand

    def _drained(self, x: np.ndarray, schedule: Dispatch | None) -> np.ndarray:
        """Snapshots x stores: the worth of what is missing at the end, booked at the end."""
        system, draws, stores = self.system, self.system.draws, self._stores
        drained = np.zeros((len(system.snapshots), len(stores)))
        if schedule is not None:
            planned = schedule.pick(draws.variable[stores], draws.name[stores])[-1]
            drained[-1] = draws.value[stores] * (planned - x[self._final])
        return drained


def _physical_part(model: Program, system: System) -> Program:
    """Without the day-ahead products, and without the limits that forecasts put on buyers."""
    products = model.columns_like(PREFIX)
    output = np.zeros(len(model.cost), bool)
    put(output, model.columns_of(system.buyers.component + "-p", system.buyers.name), True)
    dropped = model.rows_like(PREFIX)
    dropped |= model.rows_touching(output) & model.rows_like("Generator-")
    dropped |= model.rows_touching(products) & ~model.rows_like(_pypsa.BALANCE_ROWS)
    part = model.select(~dropped, ~products)

    def physical(blocks: dict[str, Block]) -> dict[str, Block]:
        return {name: block for name, block in blocks.items() if not name.startswith(PREFIX)}

    return replace(part, columns=physical(part.columns), rows=physical(part.rows))


def _with_slack(program: Program, system: System) -> Program:
    """Unserved and dumped energy, and self-hedging (A.2c)."""
    grid, buyers, weight = system.grid, system.buyers, system.weight
    rows = balance_rows(program, grid.buses)
    wired = (rows >= 0) & grid.electric
    for name, sign in (("unserved", 1.0), ("dumped", -1.0)):
        program = program.with_columns(name, wired, system.lost_load * weight, [(rows, sign)])
    up, down = buyers.scarcity[..., 0], buyers.scarcity[..., 1]
    at_buyers = rows[:, buyers.bus]
    is_cheaper, is_load = up < system.lost_load, np.broadcast_to(buyers.is_load, up.shape)
    program = program.with_columns("own_supply", is_cheaper, up * weight, [(at_buyers, 1)])
    return program.with_columns("own_sink", is_load, -down * weight, [(at_buyers, -1)])


def _with_soft_balance(program: Program, system: System) -> Program:
    """(A.2d): unmet load of either sign in each zone, spread over its buses as its load is."""
    grid, weight = system.grid, system.weight
    linear, square = system.soft_balance or (0.0, 0.0)
    zones = np.arange(len(grid.zones))
    soft = np.zeros((len(weight), len(zones)), bool)
    rows, shares = np.full(soft.shape, -1), np.zeros(1)
    if square > 0:
        soft[:, system.grid.zone[system.buyers.bus]] = True
        in_zone = grid.zone == zones[:, None]
        rows = np.where(in_zone, balance_rows(program, grid.buses)[:, None], -1)
        shares = grid.hub[:, None]
    program = program.with_columns(
        "unmet", soft, linear * weight, [(rows, shares)], square * weight
    )
    put(program.lower, program.columns["unmet"].index, -np.inf)
    return program


def _charge(
    dispatch: Dispatch, system: System, components: np.ndarray, names: np.ndarray, costs: np.ndarray
) -> None:
    positions = system.positions(components, names)
    for component in set(components):
        own = np.where(components == component, positions, -1)
        dispatch.costs[component] += sum_by(costs, own, len(system.names[component]))
