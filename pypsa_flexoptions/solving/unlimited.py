"""Bounds that stand for "no limit", such as 999,999,999, are kept from the solver.

They ruin its scaling, and interior point then calls a feasible program infeasible. An optimum
without them that keeps them anyway is the program's optimum. Only where it does not are they given.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.program import Basis, Program
from pypsa_flexoptions.solving.solution import Solution, Solver

_HUGE = 1e8
_HUGE_EACH = 1e6  # for each term of a row. A year's cap on CO2 is large, but has many terms.


class WithoutHugeBounds:
    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.target_gap = solver.target_gap
        self.branching_time = solver.branching_time
        self._reach = _HUGE  # it grows past each bound that turns out to bind

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        began = time.monotonic()
        sizes = _sizes(program)
        while (withheld := sizes > self._reach).any():
            solution = self._solver.solve(_without(program, withheld), start, spent)
            if solution.ok:
                needed = withheld & _broken(program, solution.x)
            else:
                needed = withheld & ("unbounded" in solution.condition)
            if not needed.any():
                return solution
            self._reach = 10 * sizes[needed].min()
            if spent is not None:
                spent += time.monotonic() - began
                began = time.monotonic()
        return self._solver.solve(program, start, spent)

    def basis(self) -> Basis | None:
        return self._solver.basis()


def _bounds(program: Program) -> np.ndarray:
    """Lower and upper x the columns and then the rows."""
    return np.array(
        [
            np.concatenate([program.lower, program.row_lower]),
            np.concatenate([program.upper, program.row_upper]),
        ]
    )


def _sizes(program: Program) -> np.ndarray:
    """How far out each bound lies as the solver gets it, which is without the fixed columns.

    It is zero for one that the solver must have: an equation, or a floor such as `x >= 1e9`.
    """
    lower, upper = _bounds(program)
    fixed = program.lower == program.upper
    known = program.matrix @ np.where(fixed, program.lower, 0.0)
    shift = np.concatenate([np.zeros(len(fixed)), known])
    sizes = np.array([shift - lower, upper - shift])
    sizes[np.isinf(sizes) | (lower >= upper)] = 0.0
    row_sizes = sizes[:, len(fixed) :]
    if (row_sizes > _HUGE).any():
        terms = abs(program.matrix) @ (~fixed).astype(float)
        row_sizes[row_sizes < _HUGE_EACH * terms] = 0.0
    return sizes


def _without(program: Program, withheld: np.ndarray) -> Program:
    lower, upper = np.where(withheld, [[-np.inf], [np.inf]], _bounds(program))
    count = len(program.cost)
    return replace(
        program,
        lower=lower[:count],
        upper=upper[:count],
        row_lower=lower[count:],
        row_upper=upper[count:],
    )


def _broken(program: Program, x: np.ndarray) -> np.ndarray:
    lower, upper = _bounds(program)
    values = np.concatenate([x, program.matrix @ x])
    return np.array([values < lower, values > upper])
