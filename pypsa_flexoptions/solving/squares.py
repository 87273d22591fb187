"""Squared costs by a run of linear programs.

HiGHS's quadratic solver fails or stalls on markets as small as the paper's, which are degenerate.
Its simplex does not. So each square is replaced by chords that are very short near a centre and
double in length away from it, and the centre is moved to the solution until that stays put.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.solving.program import NEEDED, Program
from pypsa_flexoptions.solving.solution import Solution, Solver

# In units of x * sqrt(curvature), where the square is z^2 / 2. The shortest chord is ten times
# the solver's tolerances, and sets the precision.
_KNOTS = np.r_[0, 1e-6 * 2.0 ** np.arange(42)]
_MOST_ROUNDS = 200


def refusal_of_integers(solver_name: str) -> InputError:
    return InputError(
        f"The solver {solver_name!r} cannot combine a quadratic cost, such as that of "
        "`soft_balance` or the `marginal_cost_quadratic` of storage, with integer commitment. "
        "Leave that cost out, pass `linearized_unit_commitment=True`, or use a solver such as "
        "Gurobi."
    )


class WithSquares:
    """Solves programs with a diagonal Hessian on a linear solver, and passes on all others."""

    def __init__(self, solver: Solver, name: str) -> None:
        self._solver = solver
        self._name = name
        self.target_gap = solver.target_gap
        self.branching_time = solver.branching_time
        self._lineage: tuple[object, ...] = ()
        self._chords: Program
        self._centre = np.empty(0)

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        if program.hessian.count_nonzero() and program.integer.any():
            raise refusal_of_integers(self._name)
        curvature = program.hessian.diagonal()
        curved = np.flatnonzero(curvature > 0)
        if not curved.size or curved.size != program.hessian.count_nonzero():
            return self._solver.solve(program, start, spent)
        scale, (rows, columns) = np.sqrt(curvature[curved]), program.matrix.shape
        if program.lineage != self._lineage:
            self._lineage, self._chords = program.lineage, _with_chords(program, curved, scale)
        if self._centre.size != curved.size:
            self._centre = np.zeros(curved.size)
        linear, began = self._chords, time.monotonic()
        for field in ("cost", "lower", "upper", "row_lower", "row_upper"):
            values = getattr(program, field)
            getattr(linear, field)[: len(values)] = values
        for _ in range(_MOST_ROUNDS):
            linear.cost[curved] = program.cost[curved] + scale * self._centre
            linear.row_lower[rows:] = linear.row_upper[rows:] = self._centre
            so_far = (spent or 0.0) + time.monotonic() - began
            if not (solution := self._solver.solve(linear, None, so_far)).ok:
                return solution
            last, self._centre = self._centre, scale * solution.x[curved]
            if np.abs(self._centre - last).max() < _KNOTS[2]:
                x = solution.x[:columns]
                objective = float(program.costs(x).sum())
                return Solution("optimal", x, solution.duals[:rows], objective, objective)
        return Solution("iteration_limit")

    def basis(self) -> None:
        return None


def _with_chords(program: Program, curved: np.ndarray, scale: np.ndarray) -> Program:
    """Rows `scale * x - steps up + steps down = centre`, with a column for each step."""
    count, size = len(curved), len(program.cost)
    length = np.tile(np.r_[np.diff(_KNOTS)[:-1], np.inf], 2 * count)
    slope = np.tile((_KNOTS[1:] + _KNOTS[:-1]) / 2, 2 * count)
    steps = sparse.kron(sparse.eye_array(count), np.repeat([[-1.0, 1.0]], len(_KNOTS) - 1, axis=1))
    scaled = sparse.csr_array((scale, (np.arange(count), curved)), shape=(count, size))
    total = size + len(length)
    return replace(
        program,
        matrix=sparse.block_array([[program.matrix, None], [scaled, steps]], format="csr"),
        row_lower=np.r_[program.row_lower, np.zeros(count)],
        row_upper=np.r_[program.row_upper, np.zeros(count)],
        cost=np.r_[program.cost, slope],
        hessian=sparse.csr_array((total, total)),
        lower=np.r_[program.lower, np.zeros(len(length))],
        upper=np.r_[program.upper, length],
        integer=np.zeros(total, bool),
        time=np.r_[program.time, np.repeat(program.time[curved], len(length) // count)],
        role=np.r_[program.role, np.full(count, NEEDED, np.int8)],
        defined=np.r_[program.defined, np.zeros(len(length), bool)],
        lineage=(object(),),
    )
