"""The dispatch for known availability, made from the rows of PyPSA's own model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import balance_rows, cost_by_snapshot, read_dispatch
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.operation.reserve_energy import with_reserve_energy
from pypsa_flexoptions.operation.shortage import DUMPED, UNSERVED, with_shortage
from pypsa_flexoptions.operation.steering import Window, steered, tied_to_path
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Block, Program, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.operating_reserves import HELD, SHORT
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import sum_by

_BUYERS_RESERVES = "buyers_reserves"


class Balancing:
    """A dispatch in which shortage and surplus are priced, so that it is always feasible.

    By itself this is perfect foresight. `Rebalancing` ties it to a day-ahead schedule. With a
    `window` it pays the plan's prices for caps; without one they are limits.
    """

    def __init__(self, model: Program, system: System, window: Window | None = None) -> None:
        self.system = system
        base = _with_soft_balance(_with_slack(physical_part(model, system), system), system)
        base = _with_buyers_reserves(base, system)
        if window is not None:
            energy_limits, plan = system.energy_limits, system.plan
            base = base.without_rows(base.rows_named(*energy_limits.global_rows))
            base = with_reserve_energy(base, system)
            target = plan.path.total + window.behind
            base = steered(base, system, window, energy_limits.as_rows(base), target, plan.priced)
            base = tied_to_path(base, system, window)
        self.base = base
        self.balance = balance_rows(base, system.grid.buses)
        self._output = base.columns_of(system.buyers.component + "-p", system.buyers.name)

    def facing(
        self, program: Program, available: np.ndarray, size: np.ndarray | float = 1.0
    ) -> Program:
        """A copy of `program` for this availability. `size` turns the buyers' triggers into MW."""
        program = program.copy()
        self.face(program, available, size)
        return program

    def face(
        self, program: Program, available: np.ndarray, size: np.ndarray | float, first: int = 0
    ) -> None:
        """(A.4): buyers produce between nothing and what is available; loads take what they do.

        A buyer can self-hedge what it lacks of its highest level, and a load what it has beyond
        its lowest, whatever was scheduled. `available` has the snapshots from `first` on.
        """
        buyers, span = self.system.buyers, slice(first, first + len(available))
        output, rows = self._output[span], self.balance[span]
        put(program.lower, output, np.minimum(buyers.must_take[span], available))
        put(program.upper, output, available)
        if (block := program.rows.get(_BUYERS_RESERVES)) is not None:
            put(program.row_upper, block.index[span, :, 0], available)
            put(program.row_lower, block.index[span, :, 1], take(program.lower, output))
        # Curtailing saves `scarcity_down`, so that is what producing costs at the margin.
        put(program.cost, output, buyers.scarcity[span, :, 1] * self.system.weight[span])
        least, most = buyers.triggers[span, :, 0] * size, buyers.triggers[span, :, -1] * size
        for name, room in (("own_supply", most - available), ("own_sink", available - least)):
            put(program.upper, program.columns[name].index[span], room.clip(min=0))
        extra = (buyers.forecast[span] - available) * buyers.is_load
        demand = take(self.base.row_lower, rows) + sum_by(extra, buyers.bus, rows.shape[1])
        program.hold(rows, demand)

    def outcome(self, solution: Solution, available: np.ndarray) -> Outcome:
        """With every cost booked to whoever bears it. The energy limits are yet to be `charged`."""
        system, buyers, grid, x = self.system, self.system.buyers, self.system.grid, solution.x
        dispatch = read_dispatch(self.base, solution, system).with_loads(buyers, available)
        spent = self.base.costs(x) * ~self.base.columns_of_kind(Kind.MARKET)

        def value(name: str, of: np.ndarray = x) -> np.ndarray:
            return take(of, self.base.columns[name].index)

        def by_bus(by_zone: np.ndarray) -> np.ndarray:
            return by_zone[:, grid.zone] * grid.hub

        unused = np.where(buyers.is_load, 0.0, available - take(x, self._output))
        curtailing = unused * (buyers.cost - buyers.scarcity[..., 1]) * system.weight
        self_hedging = curtailing + value("own_supply", spent) + value("own_sink", spent)
        dispatch = dispatch.charged(buyers.component, buyers.name, self_hedging)
        if "off_schedule" in self.base.columns:
            markups = value("off_schedule", spent).sum(axis=-1)
            dispatch = dispatch.charged(system.offers.component, system.offers.name, markups)
        dispatch.costs["Bus"] = value(UNSERVED, spent) + value(DUMPED, spent)
        dispatch.costs["Zone"] = by_bus(value("unmet", spent))

        if SHORT in self.base.columns:
            dispatch.costs["Zone"] += sum_by(
                value(SHORT, spent), system.reserves.bus, len(grid.buses)
            )
        running, _ = cost_by_snapshot(self.base, spent)
        return Outcome(
            dispatch=dispatch,
            nodal_prices=dispatch.prices,
            path=system.energy_limits.path(self.base, x),
            available=available,
            self_hedged=value("own_supply") - value("own_sink"),
            unserved=value(UNSERVED),
            dumped=value(DUMPED),
            unmet=by_bus(value("unmet")),
            cost=(running + curtailing.sum(axis=1))[:, None],
            gap=solution.gap,
            outages=Outages.none(len(available)),
            handed_on=np.zeros(system.energy_limits.kept.shape),
            startable=system.fast_units,
            ordered=np.ones((len(available), len(system.starters))),
        )


def physical_part(model: Program, system: System) -> Program:
    """Without the day-ahead products, and without the limits that forecasts put on buyers."""
    products = model.columns_of_kind(Kind.MARKET)
    output = np.zeros(len(model.cost), bool)
    put(output, model.columns_of(system.buyers.component + "-p", system.buyers.name), True)
    dropped = model.rows_of_kind(Kind.MARKET)
    dropped |= model.rows_touching(output) & model.rows_of_kind(Kind.UNIT)
    dropped |= model.rows_touching(products) & ~model.rows_of_kind(Kind.BALANCE)
    part = model.select(~dropped, ~products)

    def physical(blocks: dict[str, Block]) -> dict[str, Block]:
        return {name: block for name, block in blocks.items() if Kind.MARKET not in block.kind}

    return replace(part, columns=physical(part.columns), rows=physical(part.rows))


def _with_slack(program: Program, system: System) -> Program:
    """Unserved and dumped energy, and self-hedging (A.2c)."""
    buyers, weight = system.buyers, system.weight
    program = with_shortage(program, system)
    rows = balance_rows(program, system.grid.buses)[:, buyers.bus]
    up, down = buyers.scarcity[..., 0], buyers.scarcity[..., 1]
    is_cheaper, is_load = up < system.lost_load, np.broadcast_to(buyers.is_load, up.shape)
    program = program.with_columns(
        "own_supply", is_cheaper, up * weight, [(rows, 1)], kind=Kind.RECOURSE | Kind.SCARCITY
    )
    return program.with_columns(
        "own_sink", is_load, -down * weight, [(rows, -1)], kind=Kind.RECOURSE
    )


def _with_buyers_reserves(program: Program, system: System) -> Program:
    """Rows (snapshot, buyer, direction): its output if its operating reserves were called."""
    buyers, reserves = system.buyers, system.reserves
    provider = reserves.find(buyers.component + "-p", buyers.name)
    if not (provider >= 0).any():
        return program
    output = Linear.of(program.columns_of(buyers.component + "-p", buyers.name))
    held = program.variable(HELD)[:, provider].sum_by(reserves.direction, len(SIGN))
    called = output[..., None] + SIGN * held
    return program.constrain(_BUYERS_RESERVES, called, where=(provider >= 0)[:, None])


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
    return program.with_columns(
        "unmet",
        soft,
        linear * weight,
        [(rows, shares)],
        lower=-np.inf,
        square=square * weight,
        kind=Kind.RECOURSE | Kind.SCARCITY,
    )
