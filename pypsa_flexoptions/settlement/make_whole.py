"""Make-whole payments: a committed unit does not end a day at a loss."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import day_numbers, ratio, sum_by

ROUNDING = 1e-6  # of a status, or of money


def repayments(system: System, margins: np.ndarray, running: np.ndarray) -> np.ndarray:
    """Snapshots x units, per hour: each day's loss, spread over the time that the unit ran."""
    loss, hours = -daily(system, margins), daily(system, running * system.weight)
    return np.where(loss > ROUNDING, loss, 0.0) * ratio(running, hours)


def daily(system: System, values: np.ndarray) -> np.ndarray:
    """In each snapshot's row, the sum over its day."""
    day = day_numbers(system.snapshots, system.hours[:, 0])
    return sum_by(values.T, day, day.max() + 1).T[day]
