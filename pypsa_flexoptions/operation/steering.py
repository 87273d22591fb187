"""How a dispatch of some snapshots answers to the plan for those that follow.

A dispatch that ends with less energy left than planned pays the water value for it. A price alone
leaves ties, along which a store would wander off, so the distance from the path costs a little too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, take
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
    count = len(system.snapshots)
    at_end = np.outer(np.arange(count) == count - 1, which)  # snapshots x energy limits
    water_value = system.plan.water_value[-1]
    program = program.with_columns(SHORTFALL, at_end, water_value, lower=-np.inf, kind=Kind.MARKET)

    tie_break = _TIE_BREAK * system.money_scale * (_reluctance(system) > 0)[:, None, None]
    cost = tie_break if window.is_last else _surcharges(system)[-1, ..., None]
    cost = cost + system.plan.fine(system.energy_limits)[:, None, None] * (SIGN < 0)
    program, distance = _with_distance(program, STEERING, system, at_end, cost)

    shortfall = program.variable(SHORTFALL)
    left = Linear.of_rows(totals).where(at_end)
    program = program.constrain(
        SHORTFALL, left + shortfall, equals=target, where=at_end, kind=Kind.MARKET
    )
    return program.constrain(
        STEERING, shortfall - distance, equals=0.0, where=at_end, kind=Kind.MARKET
    )


def _with_distance(
    program: Program, name: str, system: System, where: np.ndarray, cost: np.ndarray | float
) -> tuple[Program, Linear]:
    """With columns of snapshots x energy limits x stretches x (below the path, above it).

    Also returns how far below its path they put each energy limit.
    """
    where = np.broadcast_to(where[..., None, None], (*where.shape, len(_STRETCHES), 2))
    lengths = _lengths(system)[..., None]
    program = program.with_columns(name, where, cost, upper=lengths, kind=Kind.MARKET)
    return program, (SIGN * program.variable(name)).sum().sum()


def _surcharges(system: System) -> np.ndarray:
    """Snapshots x energy limits x stretches."""
    least = _LEAST_SURCHARGE * system.money_scale * _reluctance(system)[:, None]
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
    energy_limits, plan = system.energy_limits, system.plan
    flows, levels = _flows_and_levels(program, energy_limits)
    program = _with_running_sums(program, energy_limits, flows)
    every = np.ones(energy_limits.kept.shape, bool)
    program, distance = _with_distance(program, EXIT, system, every, 0.0)
    left = program.variable(_SO_FAR) + levels
    planned = path.flow.cumsum(axis=0) + path.level
    program = program.constrain(EXIT, left + distance, equals=planned, kind=Kind.MARKET)
    return program, SIGN * plan.water_value[..., None, None] + _surcharges(system)[..., None]


def _flows_and_levels(program: Program, energy_limits: EnergyLimits) -> tuple[Linear, Linear]:
    """Snapshots x energy limits: what flows into each, and the levels that it counts."""
    terms = energy_limits.terms
    count = len(energy_limits)
    counted = terms.rate * Linear.of(program.columns_of(terms.variable, terms.name))
    flows = counted.where(~terms.is_level)
    levels = counted.where(terms.is_level)
    return flows.sum_by(terms.limit, count), levels.sum_by(terms.limit, count)


def _with_running_sums(program: Program, energy_limits: EnergyLimits, flows: Linear) -> Program:
    """With the flows of each cap and budget summed up to each snapshot, as a store's level is.

    Use counts as negative, so a budget is a lower bound on its sum.
    """
    allowed = np.full(len(energy_limits), np.inf)
    if (budgets := program.rows.get(_pypsa.MOST_ENERGY_ROWS)) is not None:
        own = energy_limits.component == BUDGET
        allowed[own] = take(program.row_upper, budgets.of(energy_limits.name[own]), np.inf)
    has_flows = np.broadcast_to(~energy_limits.is_store, energy_limits.kept.shape)
    program = program.with_columns(_SO_FAR, has_flows, lower=-allowed)
    so_far = program.variable(_SO_FAR)
    return program.constrain(_SO_FAR, so_far.before() + flows - so_far, equals=0.0, where=has_flows)


def tied_to_path(program: Program, system: System, window: Window) -> Program:
    """Of equally good dispatches, take the one that ends the day nearest to the stores' paths.

    The look-ahead leaves that level open, and tomorrow's errors would make it matter.
    """
    stores = system.energy_limits.is_store
    count = len(system.snapshots)
    if window.binding == count or not stores.any():
        return program
    at_midnight = np.outer(np.arange(count) == window.binding - 1, np.ones(stores.sum(), bool))
    both_ways = np.repeat(at_midnight[..., None], 2, axis=-1)
    cost = _MIDNIGHT_TIE_BREAK * system.money_scale * _reluctance(system)[stores, None]
    program = program.with_columns(_MIDNIGHT, both_ways, cost, kind=Kind.MARKET)
    level = Linear.of(system.energy_limits.level_columns(program)[:, stores])
    distance = (SIGN * program.variable(_MIDNIGHT)).sum()
    planned = system.plan.path.level[:, stores]
    return program.constrain(
        _MIDNIGHT, level + distance, equals=planned, where=at_midnight, kind=Kind.MARKET
    )
