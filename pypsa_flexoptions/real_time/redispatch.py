"""The real-time market (A.1)-(A.7), made from the rows of PyPSA's own dispatch model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.algebra import PREFIX
from pypsa_flexoptions.day_ahead.dispatch import (
    Dispatch,
    balance_rows,
    cost_by_snapshot,
    read_dispatch,
)
from pypsa_flexoptions.inputs.market import SIGN, Market
from pypsa_flexoptions.inputs.offers import CHARGING, OFFLINE, RUNNING
from pypsa_flexoptions.inputs.tables import Timed, sum_by
from pypsa_flexoptions.solving.program import Block, Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution

_UNIT_ROWS = r"(Generator|Link|Process|StorageUnit|Store)-"
_LEVELS = {"StorageUnit": "StorageUnit-state_of_charge", "Store": "Store-e"}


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

    def curtailed(self, market: Market) -> np.ndarray:
        buyers = market.buyers
        output = self.dispatch.pick(market, buyers.component + "-p", buyers.name)
        return np.where(buyers.is_load, 0.0, (self.available - output).clip(min=0))

    def not_served(self, market: Market) -> np.ndarray:
        """By bus: load that went unserved, whoever bore the cost."""
        size, generators = len(market.grid.buses), market.ports[0]
        shed = generators.factor * self.dispatch.values["Generator-p"] * market.sheds
        own = sum_by(self.self_hedged.clip(min=0), market.buyers.bus, size)
        return self.unserved + own + sum_by(shed, generators.bus, size)

    def thrown_away(self, market: Market) -> np.ndarray:
        """By bus: energy that was dumped."""
        own = sum_by(self.self_hedged.clip(max=0), market.buyers.bus, len(market.grid.buses))
        return self.dumped - own


class Balancing:
    """The dispatch for known availability, with shortage and surplus priced.

    By itself this is perfect foresight. `Redispatch` ties it to a day-ahead schedule.
    """

    def __init__(self, model: Program, market: Market) -> None:
        self.market = market
        self.base = _with_slack(_physical_part(model, market), market)
        self._balance = balance_rows(self.base, market.grid.buses)
        self._output = _positions(self.base, market.buyers.component + "-p", market.buyers.name)
        draws = market.draws
        self._stores = draws.sources()[1][draws.is_stored[draws.sources()[1]]]
        self._final = _positions(self.base, draws.variable, draws.name)[-1, self._stores]

    def with_foresight(self, available: np.ndarray) -> Program:
        buyers = self.market.buyers
        position = np.where(buyers.is_load, buyers.forecast, buyers.triggers[..., -1])
        return self._facing(self.base, available, position)

    def _facing(self, program: Program, available: np.ndarray, position: np.ndarray) -> Program:
        """(A.4): buyers produce between nothing and what is available; loads take what they do."""
        market, buyers = self.market, self.market.buyers
        lower, upper, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
        put(lower, self._output, np.minimum(buyers.must_take, available))
        put(upper, self._output, available)
        # Curtailing saves `scarcity_down`, so that is what producing costs at the margin.
        put(cost, self._output, buyers.scarcity[..., 1] * market.weight)
        put(upper, program.columns["own_supply"].index, (position - available).clip(min=0))
        put(upper, program.columns["own_sink"].index, (available - position).clip(min=0))
        cost[self._final] -= market.draws.value[self._stores]
        more_load = np.zeros(len(program.row_lower))
        extra = (buyers.forecast - available) * buyers.is_load
        put(more_load, self._balance, sum_by(extra, buyers.bus, len(market.grid.buses)))
        rows = {
            "row_lower": program.row_lower + more_load,
            "row_upper": program.row_upper + more_load,
        }
        return replace(program, lower=lower, upper=upper, cost=cost, **rows)

    def outcome(
        self, solution: Solution, available: np.ndarray, schedule: Dispatch | None = None
    ) -> Outcome:
        """With a `schedule`, the cost includes the worth of stored energy that ends below it."""
        market, buyers, base, x = self.market, self.market.buyers, self.base, solution.x
        dispatch = read_dispatch(base, solution, market)
        spent = base.costs(x)

        def value(name: str, of: np.ndarray = x) -> np.ndarray:
            return take(of, base.columns[name].index)

        demand = market.demand.copy()
        loads = market.names["Load"].get_indexer(buyers.name[buyers.is_load])
        demand[:, loads] = -available[:, buyers.is_load]
        dispatch.values["Load-p"] = demand
        unused = np.where(buyers.is_load, 0.0, available - take(x, self._output))
        curtailing = unused * (buyers.cost - buyers.scarcity[..., 1]) * market.weight
        own = curtailing + value("own_supply", spent) + value("own_sink", spent)
        _charge(dispatch, market, buyers.component, buyers.name, own)
        draws, stores = market.draws, self._stores
        drained = np.zeros((len(available), len(stores)))
        if schedule is not None:
            planned = schedule.pick(market, draws.variable[stores], draws.name[stores])[-1]
            drained[-1] = draws.value[stores] * (planned - x[self._final])
        _charge(dispatch, market, draws.component[stores], draws.name[stores], drained)
        if "off_schedule" in base.columns:
            premium = value("off_schedule", spent).sum(axis=-1)
            _charge(dispatch, market, market.offers.component, market.offers.name, premium)
        cost = cost_by_snapshot(base, spent)[0] + curtailing.sum(axis=1) + drained.sum(axis=1)
        return Outcome(
            dispatch=dispatch,
            available=available,
            self_hedged=value("own_supply") - value("own_sink"),
            unserved=value("unserved"),
            dumped=value("dumped"),
            unmet=value("unmet"),
            cost=cost[:, None],
        )


class Redispatch(Balancing):
    """Commitments stand, and sellers move off their schedules at their strikes."""

    def __init__(self, model: Program, market: Market) -> None:
        super().__init__(model, market)
        offers, base = market.offers, self.base
        self._caps = {
            name: base.matrix[np.atleast_1d(block.index)[np.atleast_1d(block.index) >= 0]]
            for name, block in base.rows.items()
            if _pypsa.GLOBAL_ROWS.match(name)
        }
        base = base.select(~base.rows_like(_pypsa.GLOBAL_ROWS), np.ones(len(base.cost), bool))
        self._moving = np.isin(offers.mode, (RUNNING, CHARGING))
        self._x = np.where(self._moving, _positions(base, offers.variable, offers.name), -1)
        self._partner = _partners(market)
        self.base = self._with_ramp_rows(self._with_strikes(_without_cycles(base)))
        self._balance = balance_rows(self.base, market.grid.buses)
        known = self.base.columns_like(
            _UNIT_ROWS + r"(?!.*(piecewise|n_mod|maintenance_(cap|status)))"
        )
        self._unit_rows = self.base.rows_like(_UNIT_ROWS) & ~self.base.rows_touching(~known)

    def scheduled(self, schedule: Dispatch, cap_prices: dict[str, float]) -> Program:
        """The program for this schedule, still to be given a case with `facing`."""
        market, base = self.market, self.base
        x = np.zeros(len(base.cost))
        fixed = np.zeros(len(x), bool)
        for variable, values in schedule.values.items():
            if variable in base.columns:
                component, attr = variable.split("-")
                columns = base.positions(variable, market.names[component])
                put(x, columns, values)
                put(fixed, columns, self._stands(component, attr))
        program = base.fixed(fixed, np.where(base.integer, x.round(), x))
        program = replace(program, integer=program.integer & (program.time >= 0))
        lower, upper = program.lower, program.upper
        starters = market.offers.name[market.offers.mode == OFFLINE]
        status = base.positions("Generator-status", starters)
        put(lower, status, take(np.where(base.integer, x.round(), x), status).clip(0, 1))
        self._keep_stored_energy(lower, x)

        # What PyPSA allowed day ahead stays allowed, though rolling windows set its first state
        # and its energy budgets window by window.
        activity, own = base.matrix @ x, self._unit_rows
        equal = base.row_lower == base.row_upper
        row_lower = np.where(own & (equal | (activity < base.row_lower)), activity, base.row_lower)
        row_upper = np.where(own & (equal | (activity > base.row_upper)), activity, base.row_upper)
        self._limit_moves(schedule, x, (lower, upper), (row_lower, row_upper))
        cost = base.cost.copy()
        for name, price in cap_prices.items():
            if name in self._caps:
                cost -= price * self._caps[name].sum(axis=0)
        return replace(program, row_lower=row_lower, row_upper=row_upper, cost=cost)

    def facing(self, program: Program, schedule: Dispatch, available: np.ndarray) -> Program:
        buyers = self.market.buyers
        output = schedule.pick(self.market, buyers.component + "-p", buyers.name)
        return self._facing(program, available, np.where(buyers.is_load, -output, output))

    def _stands(self, component: str, attr: str) -> np.ndarray | bool:
        """Which of this variable's entries real time cannot change."""
        market, offers = self.market, self.market.offers
        if component == "Generator" and attr == "p":
            return market.held
        if component == "Generator" and attr in ("status", "start_up", "shut_down"):
            return ~market.names[component].isin(offers.name[offers.mode == OFFLINE])
        return attr in _pypsa.COMMITMENT or attr.endswith("_nom")

    def _keep_stored_energy(self, lower: np.ndarray, x: np.ndarray) -> None:
        """Storage that sells nothing, and so has no price for its energy, must give it back."""
        market, draws = self.market, self.market.draws
        for component, variable in _LEVELS.items():
            names = market.names[component]
            owes = ~names.isin(draws.name[draws.component == component])
            if component == "Store":
                owes &= market.rechargeable
            final = self.base.positions(variable, names[owes])[-1]
            put(lower, final, take(x, final))

    def _with_strikes(self, program: Program) -> Program:
        """(A.2a). PyPSA's objective has the cost, so a move pays what its strike adds to that."""
        offers = self.market.offers
        premium = SIGN * (offers.strike - offers.cost[..., None])
        priced = (np.abs(premium) > 1e-9).any(axis=-1) & (self._x >= 0)
        if not priced.any():
            return program
        program, rows = _with_rows(program, "off_schedule", priced, (self._x, offers.factor))
        where = np.repeat(priced[..., None], 2, axis=-1)
        cost = premium * self.market.weight[..., None]
        terms = [(np.repeat(rows[..., None], 2, axis=-1), -SIGN)]
        return program.with_columns("off_schedule", where, cost, terms)

    def _with_ramp_rows(self, program: Program) -> Program:
        """(A.5) where it spans two variables: storage's two sides, and output with a start."""
        offers, partner = self.market.offers, self._partner
        limited = np.isfinite(offers.ramp).any(axis=-1) & (partner >= 0)
        starts = offers.mode[partner] == OFFLINE
        other = _positions(program, offers.component + "-status", offers.name)
        other = np.where(starts, other, self._x[:, partner])
        weight = np.where(starts, -offers.ramp[:, partner, 0], -1.0)
        return _with_rows(program, "ramp", limited, (self._x, 1.0), (other, weight))[0]

    def _limit_moves(
        self,
        schedule: Dispatch,
        x: np.ndarray,
        columns: tuple[np.ndarray, np.ndarray],
        rows: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """(A.5): a seller stays within its ramp of its schedule."""
        market, base = self.market, self.base
        ramp, status = schedule.ramp(market), schedule.status(market)[..., None]
        room = np.where(np.isfinite(ramp), np.nan_to_num(ramp, posinf=0) * status, np.inf)
        factor = market.offers.factor[..., None]
        own = np.where(factor > 0, room, room[..., ::-1]) / np.abs(factor)
        alone = np.where(self._partner < 0, self._x, -1)
        alone[:, market.offers.mode == CHARGING] = -1
        put(columns[0], alone, take(x, alone) - own[..., 1])
        put(columns[1], alone, take(x, alone) + own[..., 0])
        activity = base.matrix @ x
        joint = base.rows["ramp"].index
        stopped = market.offers.mode[self._partner] == OFFLINE
        put(rows[0], joint, np.where(stopped, -np.inf, take(activity, joint) - room[..., 1]))
        put(rows[1], joint, take(activity, joint) + room[..., 0])
        starters = np.where(stopped & (self._partner >= 0), self._x, -1)
        put(columns[0], starters, take(x, starters) - room[..., 1])
        if "off_schedule" in base.rows:
            for bound in rows:
                at = base.rows["off_schedule"].index
                put(bound, at, take(activity, at))


def _physical_part(model: Program, market: Market) -> Program:
    """Without the day-ahead products, and without the limits that forecasts put on buyers."""
    products = model.columns_like(PREFIX)
    forecast = np.zeros(len(model.cost), bool)
    put(forecast, _positions(model, market.buyers.component + "-p", market.buyers.name), True)
    dropped = model.rows_like(PREFIX) | (
        model.rows_touching(forecast) & model.rows_like("Generator-")
    )
    dropped |= model.rows_touching(products) & ~model.rows_like(_pypsa.BALANCE_ROWS)
    part = model.select(~dropped, ~products)
    blocks = (
        {k: v for k, v in b.items() if not k.startswith(PREFIX)} for b in (part.columns, part.rows)
    )
    return replace(part, **dict(zip(("columns", "rows"), blocks, strict=True)))


def _with_slack(program: Program, market: Market) -> Program:
    """Unserved and dumped energy, self-hedging (A.2c), and the soft balance (A.2d)."""
    grid, buyers, weight = market.grid, market.buyers, market.weight
    rows = balance_rows(program, grid.buses)
    wired = (rows >= 0) & grid.electric
    for name, sign in (("unserved", 1.0), ("dumped", -1.0)):
        program = program.with_columns(name, wired, market.lost_load * weight, [(rows, sign)])
    up, down = buyers.scarcity[..., 0], buyers.scarcity[..., 1]
    at_buyers = rows[:, buyers.bus]
    program = program.with_columns(
        "own_supply", up < market.lost_load, up * weight, [(at_buyers, 1)]
    )
    is_load = np.broadcast_to(buyers.is_load, up.shape)
    program = program.with_columns("own_sink", is_load, -down * weight, [(at_buyers, -1)])

    linear, square = market.rules.soft_balance or (0.0, 0.0)
    zones = np.arange(len(grid.zones))
    soft = np.broadcast_to(
        np.isin(zones, market.trading_zones) & (square > 0), (len(rows), len(zones))
    )
    spread = (
        [(np.where(grid.zone == zones[:, None], rows[:, None], -1), grid.hub[:, None])]
        if square
        else [(np.full(soft.shape, -1), 0)]
    )
    program = program.with_columns("unmet", soft, linear * weight, spread, square * weight)
    put(program.lower, program.columns["unmet"].index, -np.inf)
    return program


def _without_cycles(program: Program) -> Program:
    """Cyclic storage starts real time from its scheduled level, not from one of its choosing."""
    matrix = program.matrix
    for component, variable in _LEVELS.items():
        if (block := program.rows.get(f"{component}-energy_balance")) and block.names is not None:
            rows, levels = block.index[0], program.positions(variable, block.names)
            for columns, wanted in ((levels[-1], 0.0), (levels[0], -1.0)):
                matrix = matrix + entries(
                    matrix.shape, (rows, columns, wanted - matrix[rows, columns])
                )
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)


def _with_rows(
    program: Program, name: str, where: np.ndarray, *terms: tuple[np.ndarray, np.ndarray | float]
) -> tuple[Program, np.ndarray]:
    """With a row of `(columns, coefficients)` terms at each marked place, so far unbounded."""
    count = int(where.sum())
    new = np.where(where, np.cumsum(where).reshape(where.shape) - 1, -1)
    matrix = entries((count, len(program.cost)), *((new, *term) for term in terms))
    rows = np.where(where, new + len(program.row_lower), -1)
    program = program.with_rows(matrix, np.full(count, -np.inf), np.full(count, np.inf))
    return replace(program, rows={**program.rows, name: Block(rows)}), rows


def _positions(program: Program, variables: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Snapshots x names: the columns of a mix of variables."""
    positions = np.full((program.time.max() + 1, len(names)), -1)
    for variable in set(variables):
        positions[:, variables == variable] = program.positions(
            variable, names[variables == variable]
        )
    return positions


def _partners(market: Market) -> np.ndarray:
    """For a seller's first offer, the position of its second; else -1."""
    offers = market.offers
    second = np.flatnonzero(np.isin(offers.mode, (CHARGING, OFFLINE)))
    found = pd.Index(offers.labels[second]).get_indexer(offers.labels)
    return np.where((found >= 0) & (offers.mode == RUNNING), np.r_[second, -1][found], -1)


def _charge(
    dispatch: Dispatch, market: Market, components: np.ndarray, names: np.ndarray, costs: np.ndarray
) -> None:
    positions = market.positions(components, names)
    for component in set(components):
        own = np.where(components == component, positions, -1)
        dispatch.costs[component] += sum_by(costs, own, len(market.names[component]))
