"""How a dispatch of some snapshots answers to the plan for those that follow.

What a stock falls short of its path by the last snapshot is charged at its worth. A price alone
leaves ties, along which a store would wander off, so the distance from the path costs a little too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.stocks import BUDGET, Path
from pypsa_flexoptions.system.system import System

SHORTFALL, STEERING = PREFIX + "shortfall", PREFIX + "steering"
EXIT, _SO_FAR = PREFIX + "exit", PREFIX + "so_far"

# The distance costs this share of the worth, over this share of what a day can use. Measured by
# its capacity, a reservoir could fall days behind, and run dry before the plan's drought is over.
_SURCHARGES, _STRETCHES = np.array([0.005, 0.05, 0.25]), np.array([0.05, 0.15, np.inf])
_LEAST_SURCHARGE = 1e-3  # per unit, for a stock that is worth nothing
_TIE_BREAK = 2e-6  # per unit, where nothing follows
_MIDNIGHT, _MIDNIGHT_TIE_BREAK = PREFIX + "midnight", 1e-4


@dataclass(frozen=True)
class Window:
    """The place of a dispatch's snapshots in a longer run."""

    binding: int  # the first snapshots, which really happen; the rest are a look-ahead
    is_last: bool = True  # nothing follows, so a stock's worth is all that counts
    behind: np.ndarray | float = 0.0  # by stock: how far its flows have fallen behind the plan's


def steered(
    program: Program,
    system: System,
    window: Window,
    totals: sparse.csr_array,
    target: np.ndarray,
    which: np.ndarray,
) -> Program:
    """With `totals @ x + shortfall = target` for the marked stocks, and the shortfall's cost."""
    if not which.any():
        return program
    count, worth = len(system.snapshots), system.plan.worth[-1]
    at_end = np.outer(np.arange(count) == count - 1, which)  # snapshots x stocks
    program = program.with_block(SHORTFALL, at_end, totals[which])
    program = program.with_block(STEERING, at_end, sparse.csr_array(totals[which].shape))
    short, distance = (program.rows[name].index for name in (SHORTFALL, STEERING))
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, short, target)
        put(bounds, distance, 0.0)
    program = program.with_columns(SHORTFALL, at_end, worth, [(short, 1.0), (distance, 1.0)])
    put(program.lower, program.columns[SHORTFALL].index, -np.inf)

    # snapshots x stocks x stretches x (below the path, above it)
    where = np.broadcast_to(at_end[..., None, None], (*at_end.shape, len(_STRETCHES), 2))
    cost = _TIE_BREAK if window.is_last else _surcharges(worth)[..., None]
    cost = cost + system.plan.fine(system.stocks)[:, None, None] * (SIGN < 0)
    program = program.with_columns(STEERING, where, cost, [(distance[..., None, None], -SIGN)])
    put(program.upper, program.columns[STEERING].index, _lengths(system)[..., None])
    return program


def _surcharges(worth: np.ndarray) -> np.ndarray:
    return np.abs(worth)[..., None] * _SURCHARGES + _LEAST_SURCHARGE


def _lengths(system: System) -> np.ndarray:
    """Stocks x stretches."""
    in_a_day = np.fmin(np.abs(system.stocks.size), 24 * system.stocks.power)
    return np.outer(in_a_day.clip(min=1e-9), _STRETCHES)


def with_exits(program: Program, system: System, path: Path) -> tuple[Program, np.ndarray]:
    """With each stock's distance from `path` after every snapshot, as the columns `EXIT`.

    They are free of charge. Also returns what they cost in a snapshot that ends a look-ahead.
    """
    stocks, terms = system.stocks, system.stocks.terms
    every = np.ones(stocks.kept.shape, bool)
    flowing = every & ~stocks.is_store
    program = program.with_columns(_SO_FAR, flowing, 0.0)
    so_far, columns = program.columns[_SO_FAR].index, program.columns_of(terms.variable, terms.name)
    put(program.lower, so_far, -np.inf)
    if (budgets := program.rows.get("Generator-e_sum_max")) is not None:
        own = stocks.component == BUDGET
        put(
            program.lower,
            so_far[:, own],
            -take(program.row_upper, budgets.of(stocks.name[own]), np.inf),
        )

    rows = np.arange(every.size).reshape(every.shape)
    shape, rates = (
        (every.size, len(program.cost)),
        (terms.rate * terms.is_level, terms.rate * ~terms.is_level),
    )
    totals = entries(shape, (rows, so_far, 1.0), (rows[:, terms.stock], columns, rates[0]))
    sums = entries(
        shape,
        (rows, so_far, -1.0),
        (rows[1:], so_far[:-1], 1.0),
        (rows[:, terms.stock], columns, rates[1]),
    )
    program = program.with_block(_SO_FAR, flowing, sums[flowing.ravel()])
    program = program.with_block(EXIT, every, totals)
    rows = program.rows[EXIT].index
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, program.rows[_SO_FAR].index, 0.0)
        put(bounds, rows, path.flow.cumsum(axis=0) + path.level)
    # snapshots x stocks x stretches x (below the path, above it)
    where = np.ones((*every.shape, len(_STRETCHES), 2), bool)
    program = program.with_columns(EXIT, where, 0.0, [(rows[..., None, None], SIGN)])
    put(program.upper, program.columns[EXIT].index, _lengths(system)[..., None])
    worth = system.plan.worth
    return program, SIGN * worth[..., None, None] + _surcharges(worth)[..., None]


def tied_to_path(program: Program, system: System, window: Window) -> Program:
    """Of equally good dispatches, take the one that ends the day nearest to the stores' paths.

    The look-ahead leaves that level open, and tomorrow's errors would make it matter.
    """
    stocks, count, last = system.stocks, len(system.snapshots), window.binding - 1
    if window.binding == count or not stocks.is_store.any():
        return program
    names = stocks.name[stocks.is_store]
    levels = stocks.level_columns(program)[last, stocks.is_store]
    where = np.outer(np.arange(count) == last, np.ones(len(names), bool))
    matrix = entries((len(names), len(program.cost)), (np.arange(len(names)), levels, 1.0))
    program = program.with_block(_MIDNIGHT, where, matrix)
    rows = program.rows[_MIDNIGHT].index
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, rows, system.plan.path.level[:, stocks.is_store])
    both_ways = np.repeat(where[..., None], 2, axis=-1)
    return program.with_columns(
        _MIDNIGHT, both_ways, _MIDNIGHT_TIE_BREAK, [(rows[..., None], SIGN)]
    )
