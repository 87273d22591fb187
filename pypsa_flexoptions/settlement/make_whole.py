"""Make-whole payments: a committed unit does not end a day at a loss."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.system.dispatch import Dispatch
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import day_numbers, ratio, sum_by

ROUNDING = 1e-6  # of a status, or of money


def repayments(system: System, margins: np.ndarray, running: np.ndarray) -> np.ndarray:
    """Snapshots x units, per hour: each day's loss, spread over the time that the unit ran."""
    day = day_numbers(system.snapshots, system.hours[:, 0])

    def daily(values: np.ndarray) -> np.ndarray:
        return sum_by(values.T, day, day.max() + 1).T[day]

    loss = -daily(margins)
    return np.where(loss > ROUNDING, loss, 0.0) * ratio(running, daily(running * system.weight))


def load_shares(system: System, dispatch: Dispatch) -> np.ndarray:
    """Snapshots x loads: each one's share of the electricity that loads take."""
    demand = np.zeros(system.demand.shape)
    for port in system.ports:
        if port.component == "Load":
            taken = (-port.factor * dispatch.values["Load-p"]).clip(min=0)
            demand += taken * system.grid.electric[port.bus]
    return ratio(demand, demand.sum(axis=1, keepdims=True))
