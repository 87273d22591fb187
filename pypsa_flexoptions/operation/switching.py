"""Starts and stops that do not happen.

PyPSA asks only that a start is no less than the rise in a status. Where it costs nothing, a solver
may report a start or a stop in any snapshot, and times up and down, ramps and start-up times would
all be counted from that.
"""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.program import Program

SWITCH_TIE_BREAK = 1e-4  # on a start or stop that is free. It is never booked as a cost.


class Switches:
    """The start and stop columns of a program, each with the row that ties it to the status."""

    def __init__(self, program: Program) -> None:
        pairs = [np.empty((2, 0), int)]
        for block in program.rows.values():
            if block.kind & Kind.SWITCH and block.names is not None:
                attr = "start_up" if Kind.START in block.kind else "shut_down"
                variable = f"{block.component}-{attr}"
                both = np.array([block.index, program.positions(variable, block.names)])
                pairs.append(both[:, (both >= 0).all(axis=0)])
        rows, columns = np.hstack(pairs)
        # A fraction that is paid for is meant: part of a fleet starts while another part stops.
        may_be_idle = program.integer[columns] | (program.cost[columns] == 0)
        rows, self._columns = rows[may_be_idle], columns[may_be_idle]
        self._matrix, self._least = program.matrix[rows], program.row_lower[rows]

    def real(self, x: np.ndarray) -> np.ndarray:
        """`x` with no more starts and stops than its statuses have."""
        x = x.copy()
        idle = (self._matrix @ x - self._least).clip(0, x[self._columns].clip(min=0))
        x[self._columns] -= idle
        return x
