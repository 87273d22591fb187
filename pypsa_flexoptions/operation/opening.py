"""The levels that storage starts a program from, and ends it with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.system.energy_limits import EnergyLimits
from pypsa_flexoptions.system.tables import ratio


def opening_levels(program: Program, energy_limits: EnergyLimits) -> np.ndarray:
    """Each store's level before the first snapshot, which PyPSA puts into that one's balance."""
    given = (
        -take(program.row_lower, energy_limits.balance_rows(program)[0]) - energy_limits.inflow[0]
    )
    return ratio(given, energy_limits.kept[0])


def opened_with(program: Program, energy_limits: EnergyLimits, energy: np.ndarray) -> Program:
    """With each store bringing this much `energy` into the first snapshot, its losses taken."""
    program = without_cycles(program, energy_limits).copy()
    program.hold(energy_limits.balance_rows(program)[0], -energy - energy_limits.inflow[0])
    return program


def opened_as(program: Program, energy_limits: EnergyLimits, x: np.ndarray) -> Program:
    """With each store starting from the level that the schedule `x` starts from."""
    activity = without_cycles(program, energy_limits).matrix @ x
    first = take(activity, energy_limits.balance_rows(program)[0])
    return opened_with(program, energy_limits, -first - energy_limits.inflow[0])


def leaving_for_later(program: Program, energy_limits: EnergyLimits) -> Program:
    """With storage ending the horizon no lower than a later investment period counts on."""
    is_due = np.isfinite(energy_limits.final) & energy_limits.is_final[-1]
    if not is_due.any():
        return program
    program = program.copy()
    last_levels = energy_limits.level_columns(program)[-1]
    put(program.lower, last_levels[is_due], energy_limits.final[is_due])
    return program


def without_cycles(program: Program, energy_limits: EnergyLimits) -> Program:
    """Cyclic storage starts from a given level, and no longer from the one that it ends with."""
    if not energy_limits.is_store.any():
        return program
    matrix, rows = program.matrix, energy_limits.balance_rows(program)[0, energy_limits.is_store]
    levels = energy_limits.level_columns(program)[:, energy_limits.is_store]
    for columns, wanted in ((levels[-1], 0.0), (levels[0], -1.0)):
        matrix = matrix + entries(matrix.shape, (rows, columns, wanted - matrix[rows, columns]))
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)
