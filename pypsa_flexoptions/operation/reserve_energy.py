"""The energy behind operating reserves: a unit holds no more than its budget has left."""

from __future__ import annotations

from math import prod

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, entries, take
from pypsa_flexoptions.system.energy_limits import BUDGET
from pypsa_flexoptions.system.operating_reserves import HELD
from pypsa_flexoptions.system.plan import energy_rates
from pypsa_flexoptions.system.system import System

_LEFT, _BACKING = PREFIX + "budget_left", PREFIX + "reserve_energy"


def with_reserve_energy(program: Program, system: System) -> Program:
    """After each snapshot, what is left of an `e_sum_max` covers the reserves that draw on it.

    That holds for the schedule and under exercise, so no MWh backs both a reserve and a product.
    """
    energy_limits, reserves = system.energy_limits, system.reserves
    if HELD not in program.columns or _pypsa.MOST_ENERGY_ROWS not in program.rows:
        return program
    terms = np.flatnonzero(energy_limits.component[energy_limits.terms.limit] == BUDGET)
    budgets, used_per_mw = energy_limits.terms.limit[terms], -energy_limits.terms.rate[:, terms]
    rows = _budget_rows(program, energy_limits.name[budgets])
    allowed = take(program.row_upper, rows, np.inf)

    # Snapshots x budgets x providers: the MWh of a budget that one MW could use in an hour.
    needed = np.zeros((*used_per_mw.shape, len(reserves.name)))
    for offer, limit, rate in energy_rates(
        energy_limits, system.offers, system.draws, system.hours
    ):
        for budget in np.flatnonzero(budgets == limit):
            per_hour = -rate / np.where(used_per_mw[:, budget] > 0, used_per_mw[:, budget], np.inf)
            needed[:, budget, reserves.offer == offer] += per_hour[:, None]
    is_drawn_on = (needed > 0).any(axis=(0, 2)) & np.isfinite(allowed)
    if not is_drawn_on.any():
        return program

    # From here on: snapshots x outcomes x budgets.
    backs = np.broadcast_to(is_drawn_on, (len(needed), *rows.shape))
    program = program.with_columns(_LEFT, backs)
    left = program.variable(_LEFT)
    opening = np.zeros(backs.shape)
    opening[0] = allowed
    balance = left - left.before() + _by_snapshot(program, rows)
    program = program.constrain(_LEFT, balance, equals=opening, where=backs)

    is_upward = reserves.direction == 0
    held = program.variable(HELD)[:, None, :, is_upward]
    called = (held * (needed[..., None] * reserves.duration[is_upward])).sum().sum()
    return program.constrain(_BACKING, left - called[:, None], at_least=0.0, where=backs)


def _budget_rows(program: Program, names: np.ndarray) -> np.ndarray:
    """Outcomes x budgets: PyPSA's own rows, and then their copies under exercise."""
    own = program.rows[_pypsa.MOST_ENERGY_ROWS]
    copies = [block for block in program.rows.values() if block.copy_of == _pypsa.MOST_ENERGY_ROWS]
    return np.vstack([block.of(names) for block in (own, *copies)])


def _by_snapshot(program: Program, rows: np.ndarray) -> Linear:
    """Each snapshot's terms in these rows."""
    term = Linear(rows, program.matrix).as_matrix().tocoo()
    shape = program.time.max() + 1, *rows.shape
    entry = program.time[term.col] * rows.size + term.row
    split = entries((prod(shape), len(program.cost)), (entry, term.col, term.data))
    return Linear.of_rows(split, *shape)
