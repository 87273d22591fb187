"""How a dispatch of some snapshots answers to the plan for those that follow.

A dispatch that ends with less energy left than planned pays the water value for it. A price alone
leaves ties, along which a store would wander off, so the distance from the path costs a little too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.system.energy_limits import BUDGET, EnergyLimits, Path
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.system import System

SHORTFALL, STEERING = PREFIX + "shortfall", PREFIX + "steering"
EXIT, _SO_FAR = PREFIX + "exit", PREFIX + "so_far"

# The distance costs this share of the water value, over this share of what a day can use. Measured
# by its capacity, a reservoir could fall days behind, and run dry before the drought is over.
_SURCHARGES, _STRETCHES = np.array([0.005, 0.05, 0.25]), np.array([0.05, 0.15, np.inf])
_LEAST_SURCHARGE = 1e-3  # per unit, for an energy limit that is worth nothing
_TIE_BREAK = 2e-6  # per unit, where nothing follows
_MIDNIGHT, _MIDNIGHT_TIE_BREAK = PREFIX + "midnight", 1e-4


@dataclass(frozen=True)
class Window:
    """The place of a dispatch's snapshots in a longer run."""

    binding: int  # the first snapshots, which really happen; the rest are a look-ahead
    is_last: bool = True  # nothing follows, so the water value is all that counts
    behind: np.ndarray | float = 0.0  # by energy limit: how far its flows are behind the plan's


def steered(
    program: Program,
    system: System,
    window: Window,
    totals: sparse.csr_array,
    target: np.ndarray,
    which: np.ndarray,
) -> Program:
    """With `totals @ x + shortfall = target` for the marked limits, and the shortfall's cost."""
    if not which.any():
        return program
    count, water_value = len(system.snapshots), system.plan.water_value[-1]
    at_end = np.outer(np.arange(count) == count - 1, which)  # snapshots x energy limits
    program = program.with_block(SHORTFALL, at_end, totals[which])
    program = program.with_block(STEERING, at_end, sparse.csr_array(totals[which].shape))
    short, distance = (program.rows[name].index for name in (SHORTFALL, STEERING))
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, short, target)
        put(bounds, distance, 0.0)
    program = program.with_columns(SHORTFALL, at_end, water_value, [(short, 1.0), (distance, 1.0)])
    put(program.lower, program.columns[SHORTFALL].index, -np.inf)

    # snapshots x energy limits x stretches x (below the path, above it)
    where = np.broadcast_to(at_end[..., None, None], (*at_end.shape, len(_STRETCHES), 2))
    tie_break = _TIE_BREAK * (_reluctance(system) > 0)[:, None, None]
    cost = tie_break if window.is_last else _surcharges(system)[-1, ..., None]
    cost = cost + system.plan.fine(system.energy_limits)[:, None, None] * (SIGN < 0)
    program = program.with_columns(STEERING, where, cost, [(distance[..., None, None], -SIGN)])
    put(program.upper, program.columns[STEERING].index, _lengths(system)[..., None])
    return program


def _surcharges(system: System) -> np.ndarray:
    """Snapshots x energy limits x stretches."""
    least = _LEAST_SURCHARGE * _reluctance(system)[:, None]
    return np.abs(system.plan.water_value)[..., None] * _SURCHARGES + least


def _reluctance(system: System) -> np.ndarray:
    """From one down to a half, so that of two with one price the larger leaves its path first.

    The plan gives many energy limits the same price. If the solver chose among them, two designs
    would hand on different states for no reason, and later days would turn that into a cost.
    A store that only counts fuel or emissions, without a price, has no say in a tie: zero.
    """
    limits, is_free = system.energy_limits, (np.abs(system.plan.water_value) < 1e-9).all(axis=0)
    has_say = ~(limits.is_store & (limits.refill == 0) & is_free)
    rank = np.where(has_say, np.abs(limits.size), np.nan).argsort(kind="stable").argsort()
    return has_say * (1 - rank / max(2 * has_say.sum(), 1))


def _lengths(system: System) -> np.ndarray:
    """Energy limits x stretches."""
    in_a_day = np.fmin(np.abs(system.energy_limits.size), 24 * system.energy_limits.power)
    return np.outer(in_a_day.clip(min=1e-9), _STRETCHES)


def with_exits(program: Program, system: System, path: Path) -> tuple[Program, np.ndarray]:
    """With each energy limit's distance from `path` after every snapshot, as the columns `EXIT`.

    A rolling window can end at any snapshot, and must value there what it leaves to later ones. The
    columns are free of charge. Also returns what they cost in the snapshot that ends a window.
    """
    program = _with_running_sums(program, system.energy_limits)
    every = np.ones(system.energy_limits.kept.shape, bool)
    program = program.with_block(EXIT, every, _totals_so_far(program, system.energy_limits))
    rows = program.rows[EXIT].index
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, rows, path.flow.cumsum(axis=0) + path.level)

    # snapshots x energy limits x stretches x (below the path, above it)
    where = np.ones((*every.shape, len(_STRETCHES), 2), bool)
    program = program.with_columns(EXIT, where, 0.0, [(rows[..., None, None], SIGN)])
    put(program.upper, program.columns[EXIT].index, _lengths(system)[..., None])
    return program, SIGN * system.plan.water_value[..., None, None] + _surcharges(system)[..., None]


def _with_running_sums(program: Program, energy_limits: EnergyLimits) -> Program:
    """With the flows of each cap and budget summed up to each snapshot, as a store's level is.

    Use counts as negative, so a budget is a lower bound on its sum.
    """
    has_flows = np.broadcast_to(~energy_limits.is_store, energy_limits.kept.shape)
    program = program.with_columns(_SO_FAR, has_flows, 0.0)
    so_far, terms = program.columns[_SO_FAR].index, energy_limits.terms
    put(program.lower, so_far, -np.inf)
    if (budgets := program.rows.get("Generator-e_sum_max")) is not None:
        own = energy_limits.component == BUDGET
        allowed = take(program.row_upper, budgets.of(energy_limits.name[own]), np.inf)
        put(program.lower, so_far[:, own], -allowed)

    row, flows = np.arange(so_far.size).reshape(so_far.shape), terms.rate * ~terms.is_level
    sums = entries(
        (row.size, len(program.cost)),
        (row, so_far, -1.0),
        (row[1:], so_far[:-1], 1.0),
        (row[:, terms.limit], program.columns_of(terms.variable, terms.name), flows),
    )
    program = program.with_block(_SO_FAR, has_flows, sums[has_flows.ravel()])
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, program.rows[_SO_FAR].index, 0.0)
    return program


def _totals_so_far(program: Program, energy_limits: EnergyLimits) -> sparse.csr_array:
    """Rows (snapshot, energy limit): its running sum, and the levels that it counts."""
    so_far, terms = program.columns[_SO_FAR].index, energy_limits.terms
    row, levels = np.arange(so_far.size).reshape(so_far.shape), terms.rate * terms.is_level
    return entries(
        (row.size, len(program.cost)),
        (row, so_far, 1.0),
        (row[:, terms.limit], program.columns_of(terms.variable, terms.name), levels),
    )


def tied_to_path(program: Program, system: System, window: Window) -> Program:
    """Of equally good dispatches, take the one that ends the day nearest to the stores' paths.

    The look-ahead leaves that level open, and tomorrow's errors would make it matter.
    """
    energy_limits, count, last = system.energy_limits, len(system.snapshots), window.binding - 1
    if window.binding == count or not energy_limits.is_store.any():
        return program
    names = energy_limits.name[energy_limits.is_store]
    levels = energy_limits.level_columns(program)[last, energy_limits.is_store]
    where = np.outer(np.arange(count) == last, np.ones(len(names), bool))
    matrix = entries((len(names), len(program.cost)), (np.arange(len(names)), levels, 1.0))
    program = program.with_block(_MIDNIGHT, where, matrix)
    rows = program.rows[_MIDNIGHT].index
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, rows, system.plan.path.level[:, energy_limits.is_store])
    both_ways = np.repeat(where[..., None], 2, axis=-1)
    cost = _MIDNIGHT_TIE_BREAK * _reluctance(system)[energy_limits.is_store, None]
    return program.with_columns(_MIDNIGHT, both_ways, cost, [(rows[..., None], SIGN)])
