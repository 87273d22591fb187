"""The energy behind operating reserves: a unit holds no more than its budget has left."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.system.energy_limits import BUDGET
from pypsa_flexoptions.system.operating_reserves import HELD
from pypsa_flexoptions.system.plan import energy_rates
from pypsa_flexoptions.system.system import System

_LEFT, _BACKING = PREFIX + "budget_left", PREFIX + "reserve_energy"


def with_reserve_energy(program: Program, system: System) -> Program:
    """After each snapshot, what is left of an `e_sum_max` covers the reserves that draw on it."""
    energy_limits, reserves = system.energy_limits, system.reserves
    if HELD not in program.columns or "Generator-e_sum_max" not in program.rows:
        return program
    terms = np.flatnonzero(energy_limits.component[energy_limits.terms.limit] == BUDGET)
    budgets, used_per_mw = energy_limits.terms.limit[terms], -energy_limits.terms.rate[:, terms]
    names = energy_limits.name[budgets]
    allowed = take(program.row_upper, program.rows["Generator-e_sum_max"].of(names), np.inf)

    # Snapshots x budgets x providers: the MWh of a budget that one MW could use in an hour.
    needed = np.zeros((*used_per_mw.shape, len(reserves.name)))
    for offer, limit, rate in energy_rates(
        energy_limits, system.offers, system.draws, system.hours
    ):
        for budget in np.flatnonzero((budgets == limit) & np.isfinite(allowed)):
            per_hour = -rate / np.where(used_per_mw[:, budget] > 0, used_per_mw[:, budget], np.inf)
            needed[:, budget, reserves.offer == offer] += per_hour[:, None]
    backs = np.broadcast_to((needed > 0).any(axis=(0, 2)), used_per_mw.shape)
    if not backs.any():
        return program

    program = program.with_columns(_LEFT, backs, 0.0)
    left, output = program.columns[_LEFT].index, program.positions("Generator-p", names)
    upward = program.columns[HELD].index[:, None, :, reserves.direction == 0]
    needed = needed[..., None] * reserves.duration[reserves.direction == 0]
    row = np.arange(left.size).reshape(left.shape)
    shape = (row.size, len(program.cost))
    falls = entries(shape, (row, left, 1.0), (row[1:], left[:-1], -1.0), (row, output, used_per_mw))
    covers = entries(shape, (row, left, 1.0), (row[..., None, None], upward, -needed))
    program = program.with_block(_LEFT, backs, falls[backs.ravel()])
    program = program.with_block(_BACKING, backs, covers[backs.ravel()])
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, program.rows[_LEFT].index, np.where(row < len(names), allowed, 0.0))
    put(program.row_lower, program.rows[_BACKING].index, 0.0)
    return program
