"""Real time at a level, for a window that follows another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.steering import SHORTFALL
from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.system.offers import CHARGING, RUNNING
from pypsa_flexoptions.system.system import System


def resumed(program: Program, system: System, deviation: np.ndarray, drift: np.ndarray) -> Program:
    """Start where exercise left the sellers (MW by offer) and their stores (MWh by draw).

    The day-ahead market counted on that.
    """
    offers, energy_limits = system.offers, system.energy_limits
    moved, running = np.zeros(len(program.cost)), np.isin(offers.mode, (RUNNING, CHARGING))
    first = program.columns_of(offers.variable, offers.name)[0]
    put(moved, first[running], (deviation / offers.factor[0])[running])
    opening = program.row_times() == 0
    shift = (program.matrix @ moved) * (opening & program.rows_of_kind(Kind.RAMP))

    brought = energy_limits.kept[0] * _by_energy_limit(system, drift)
    put(shift, energy_limits.balance_rows(program)[0], -brought)
    if SHORTFALL in program.rows:
        put(shift, program.rows[SHORTFALL].index[-1], left_of(system, drift))
    return replace(
        program, row_lower=program.row_lower + shift, row_upper=program.row_upper + shift
    )


def left_of(system: System, drift: np.ndarray) -> np.ndarray:
    """What each store has left of the drift at the end. The windows before have paid for it."""
    return _by_energy_limit(system, drift) * system.energy_limits.kept.prod(axis=0)


def _by_energy_limit(system: System, drift: np.ndarray) -> np.ndarray:
    stored = np.zeros(len(system.energy_limits))
    put(stored, system.energy_limits.find(system.draws.component, system.draws.name), drift)
    return stored
