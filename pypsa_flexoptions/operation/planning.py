"""Making the plan: by one plain solve at the mean forecast, or from a solution that is at hand."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.dispatch import Dispatch, as_prices, read_dispatch
from pypsa_flexoptions.operation.opening import leaving_for_later
from pypsa_flexoptions.operation.shortage import LastResort
from pypsa_flexoptions.solving.duals import aimed, with_slivers
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver
from pypsa_flexoptions.system.energy_limits import BUDGET, CAP, EnergyLimits, Path
from pypsa_flexoptions.system.plan import Plan
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import sum_by

_TOLERANCE = 1e-4  # relative: an interior-point solution is no more exact


@dataclass(frozen=True)
class Planned:
    plan: Plan
    dispatch: Dispatch


def solve_plan(model: Program, system: System, solver: Solver, name: str = "The plan") -> Planned:
    """The plan, with commitment relaxed. Raises a `SolveError` that calls it by this `name`.

    Where the duals are not unique, it takes the lowest prices of energy and caps, and then for
    stored energy the value that is nearest to the cost of putting it back.
    """
    balancing = Balancing(model.relaxed(), system)
    program = with_slivers(_at_mean(balancing), "prices", balancing.balance)
    program = _with_energy_slivers(program, system)
    zero = np.zeros(1)

    def at_lowest_prices(program: Program) -> Solution:
        at_zero = aimed(aimed(program, "prices", zero), "limits", zero)
        return solver.solve(aimed(at_zero, "stores", zero, sliver=1e-9))

    if "infeasible" in (lowest := at_lowest_prices(program)).condition:
        program = LastResort.of(program, has_past=False).eased(program, solver)
        lowest = at_lowest_prices(program)
    prices = as_prices(lowest.require(name), balancing.balance, system)
    priced = solver.solve(_aimed_at_refill(aimed(program, "limits", zero), system, prices))
    solution = solver.solve(program).require(name)
    duals = (priced if priced.ok else solution).duals
    plan = _read_plan(program, system, duals, system.energy_limits.path(program, solution.x))
    return Planned(plan, read_dispatch(program, solution, system))


def adopt_plan(
    model: Program,
    system: System,
    held: Dispatch,
    cap_duals: pd.Series,
    losses: np.ndarray,
    solver: Solver,
) -> Planned | None:
    """The plan that a solution stands for, or None if it does not solve this system.

    It does if it is feasible, and no unit could earn more at its prices. The units' problems at
    those prices come apart and are quick to solve, and their duals are the water values.
    `losses` are the MW by snapshot that the solution's grid lost.
    """
    balancing = Balancing(model.relaxed(), system)
    program = _at_mean(balancing)
    x = held.as_columns(program)
    if not _is_feasible(program, x, balancing.balance, losses):
        return None
    duals = np.zeros(len(program.row_lower))
    markets = program.rows_of_kind(Kind.BALANCE)
    put(duals, balancing.balance, held.prices * system.weight)
    caps = program.rows_named(*system.energy_limits.global_rows)
    for name, dual in cap_duals.items():
        duals[program.rows_named(f"{CAP}-{name}") & caps] = dual
    bound = np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower)
    unused_room = np.abs(duals[caps] * (program.matrix @ x - bound)[caps]).sum()

    units = program.columns_of_kind(Kind.UNIT)
    rows = ~markets & ~caps & ~program.rows_touching(~units)
    reach = np.abs(x).max() + 1  # without it, a price's last digit would pay a boundless unit
    boxed = replace(
        program.priced(duals),
        lower=program.lower.clip(min=-2 * reach),
        upper=program.upper.clip(max=2 * reach),
    )
    apart = _with_energy_slivers(boxed.select(rows, units), system)
    best = solver.solve(_aimed_at_refill(apart, system, held.prices))
    if not best.ok:
        return None
    regret = boxed.cost[units] @ (x[units] - best.x[: units.sum()]) + unused_room
    if regret > _TOLERANCE * np.abs(program.costs(x)).sum() + 1e-2:
        return None
    duals[rows] = best.duals
    return Planned(_read_plan(program, system, duals, system.energy_limits.path(program, x)), held)


def _at_mean(balancing: Balancing) -> Program:
    system, buyers = balancing.system, balancing.system.buyers
    program = balancing.facing(balancing.base, system.mean)
    program = leaving_for_later(program, system.energy_limits)
    if not (growing := buyers.extendable).any():
        return program
    output, size = (
        program.positions(f"Generator-{attr}", buyers.name[growing]) for attr in ("p", "p_nom")
    )
    put(program.upper, output, np.inf)
    put(program.upper, program.columns["own_supply"].index[:, growing], 0.0)
    available = system.mean[:, growing] * Linear.of(size)
    return program.constrain("available", Linear.of(output) - available, at_most=0.0)


def _limit_rows(program: Program, energy_limits: EnergyLimits) -> np.ndarray:
    """2 x energy limits: the rows of caps, and the upper and lower rows of budgets."""
    rows, budget = np.full((2, len(energy_limits)), -1), energy_limits.component == BUDGET
    for limit in np.flatnonzero(energy_limits.component == CAP):
        if (block := program.rows.get(f"{CAP}-{energy_limits.name[limit]}")) is not None:
            rows[0, limit] = block.index
    for side, family in enumerate((_pypsa.MOST_ENERGY_ROWS, _pypsa.LEAST_ENERGY_ROWS)):
        if family in program.rows:
            rows[side, budget] = program.rows[family].of(energy_limits.name[budget])
    return rows


def _with_energy_slivers(program: Program, system: System) -> Program:
    program = with_slivers(program, "stores", system.energy_limits.balance_rows(program))
    return with_slivers(program, "limits", _limit_rows(program, system.energy_limits)[None])


def _aimed_at_refill(program: Program, system: System, prices: np.ndarray) -> Program:
    """Towards the cost of putting a stored MWh back, at the median price of electricity."""
    usual = np.median(system.grid.system_mean(prices))
    # Where a snapshot stands for many like it, so does each MWh that is left in store.
    repeats = system.weight.sum() / (system.hours.sum() or np.inf)
    return aimed(program, "stores", max(usual, 0.0) * system.energy_limits.refill * repeats)


def _read_plan(program: Program, system: System, duals: np.ndarray, path: Path) -> Plan:
    """A store is worth, after a snapshot, what its next energy balance would pay for more."""
    energy_limits, terms = system.energy_limits, system.energy_limits.terms
    of_limits = -take(duals, _limit_rows(program, energy_limits)).sum(axis=0)
    of_stores = take(duals, energy_limits.balance_rows(program))
    water_value = np.roll(of_stores * energy_limits.kept, -1, axis=0)

    # No balance follows a store that is not cyclic. Unless it expires, it keeps its last value.
    stores = np.flatnonzero(energy_limits.is_store)
    own = terms.is_level & energy_limits.is_store[terms.limit]
    holding = take(program.cost, program.columns_of(terms.variable[own], terms.name[own])[-1])
    ending = ~energy_limits.cyclic[stores]
    water_value[-1, stores[ending]] = (of_stores[-1, stores] + holding)[ending]

    # A cap that counts a store's level pays for it already.
    counted = terms.is_level & ~own
    paid = terms.rate[:, counted] * of_limits[terms.limit[counted]]
    water_value -= sum_by(paid, energy_limits.counted_stores()[counted], len(energy_limits))
    return Plan(
        np.ones(len(energy_limits), bool), of_stores + of_limits, water_value + of_limits, path
    )


def _is_feasible(program: Program, x: np.ndarray, balance: np.ndarray, losses: np.ndarray) -> bool:
    """Within the rounding of a solver and a file. Flows may be those of a grid with losses."""
    activity, size = program.matrix @ x, abs(program.matrix) @ np.abs(x)
    allowed = 1e-3 + 1e-6 * size
    put(allowed, balance, take(allowed, balance) + losses[:, None])
    allowed[program.rows_of_kind(Kind.KIRCHHOFF | Kind.LOSS)] = np.inf
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    beyond = np.maximum(program.lower - x, x - program.upper)
    return bool((excess <= allowed).all() and (beyond <= 1e-3 + 1e-6 * np.abs(x)).all())
