"""The part of a large program that a solver gets to see. It grows until both have one optimum.

It lacks the columns that equations define, and the rows that seldom bind. A row is added once a
solution breaks it. The answer is the whole program's, with all its values and duals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_flexoptions.solving import bases
from pypsa_flexoptions.solving.elimination import Elimination
from pypsa_flexoptions.solving.program import NEEDED, SELDOM, Basis, Program, last_snapshots
from pypsa_flexoptions.solving.progress import Progress
from pypsa_flexoptions.solving.solution import Solution, Solver

Clock = Callable[[], float | None]  # how much of a time limit is gone
_BROKEN = 1e-7  # a solver's own tolerance
_DENSE_PER_SNAPSHOT = 15  # in a round. Mending the worst overloads mends most others.


class ReducedProblem:
    """`_rows` are the positions of the small program's rows in the whole one."""

    def __init__(
        self,
        program: Program,
        likely: np.ndarray,
        basis: Basis | None = None,
        interior: bool = False,
    ) -> None:
        """It starts with the `likely` rows, and from `basis`; both are of the whole program."""
        self._basis, self._interior = basis, interior
        self._program, self._elimination, self._likely = program, Elimination(program), likely
        self._rows, self._waiting = np.empty(0, int), np.empty(0, bool)
        self._matrix = sparse.csr_array((0, len(self._elimination.kept)))
        self._lineage: tuple[object, ...] = (object(),)
        self.places, self._x = program.places(), np.zeros(len(program.cost))

    def fits(self, program: Program) -> bool:
        known = self._program.lineage
        return program.lineage[: len(known)] == known and self._elimination.holds_for(program)

    def solve(
        self,
        program: Program,
        solver: Solver,
        start: np.ndarray | None,
        so_far: Clock,
        progress: Progress,
    ) -> Solution:
        """`start` is a solution with whole values, for a search to begin from."""
        self._follow(program)
        if program.integer.any():  # a search would make use of each row that it lacks
            self._add(np.flatnonzero(self._waiting & ~self._dense))
        while True:
            own = None if start is None else start[self._elimination.kept]
            if not (solution := solver.solve(self._small(), own, so_far())).ok:
                return solution
            solution, self._basis = self._whole(solution), None
            if not (broken := self._add_broken(solution.x)):
                return solution
            progress.say(
                f"cost {solution.objective:,.2f}, {broken:,} limits broken, "
                f"{len(self._rows):,} of {len(program.role):,} rows in use"
            )
            if program.integer.any():  # the same commitment may do, and spare another search
                fixed = program.fixed(program.integer, solution.x.round())
                if (mended := self.solve(fixed, solver, None, lambda: None, progress)).ok:
                    mended = replace(mended, condition=solution.condition, bound=solution.bound)
                    if solution.condition != "optimal" or mended.gap <= (solver.target_gap or 0.0):
                        return mended
                    start = mended.x
                self._follow(program)

    def binding(self, near: float) -> np.ndarray:
        """The rows at whose bound the last solution was. For a line, this share of it is near."""
        program = self._program
        size = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
        margin = near * np.nan_to_num(size, posinf=0) * self._dense
        return (self._excess(self._x) > -margin - 1e-5) & (~self._waiting | (margin > 0))

    def basis(self, found: Basis) -> Basis:
        """The solver's basis for the small program, as one of the whole."""
        whole = bases.slack(*self._program.matrix.shape[::-1])
        whole.columns[self._elimination.kept], whole.rows[self._rows] = found.columns, found.rows
        return whole

    def _follow(self, program: Program) -> None:
        """Take on the program's bounds and costs, and the rows that it has gained."""
        self._program, elimination = program, self._elimination
        if (first := len(self._waiting)) < len(program.role):
            matrix, marked = program.matrix, np.zeros(len(program.cost), bool)
            marked[elimination.columns] = True
            self._dense = program.rows_touching(marked)
            self._time = last_snapshots(matrix, program.time)
            # A row with one column that can change is a bound, which costs a solver nothing.
            moving = (matrix != 0) @ (program.lower < program.upper).astype(int)
            seldom = (program.role == SELDOM) & (self._dense | (moving > 1))
            seldom[: len(self._likely)] &= ~self._likely
            self._waiting = np.r_[self._waiting, seldom[first:]]
            self._add(np.setdiff1d(first + np.flatnonzero(~seldom[first:]), elimination.rows))
        self._constant = program.matrix @ elimination.whole(
            program, np.zeros(len(elimination.kept))
        )
        self._cost = elimination.cost(program)

    def _small(self) -> Program:
        program, kept, rows = self._program, self._elimination.kept, self._rows
        curved = program.hessian.nnz
        return Program(
            matrix=self._matrix,
            row_lower=program.row_lower[rows] - self._constant[rows],
            row_upper=program.row_upper[rows] - self._constant[rows],
            cost=self._cost,
            hessian=program.hessian[kept][:, kept]
            if curved
            else sparse.csr_array((len(kept),) * 2),
            lower=program.lower[kept],
            upper=program.upper[kept],
            integer=program.integer[kept],
            time=program.time[kept],
            columns={},
            rows={},
            role=np.full(len(rows), NEEDED, np.int8),
            defined=np.zeros(len(kept), bool),
            lineage=self._lineage,
            interior=self._interior,
            basis=self._basis and Basis(self._basis.columns[kept], self._basis.rows[rows]),
        )

    def _whole(self, found: Solution) -> Solution:
        program, elimination = self._program, self._elimination
        self._x = x = elimination.whole(program, found.x)
        objective, duals = float(program.costs(x).sum()), found.duals
        if duals.size:
            duals = np.zeros(len(program.role))
            duals[self._rows] = found.duals
            duals[elimination.rows] = elimination.duals(program.cost - duals @ program.matrix)
        bound = objective + (found.bound - found.objective)
        return replace(found, x=x, duals=duals, objective=objective, bound=bound)

    def _add_broken(self, x: np.ndarray) -> int:
        """Returns how many rows `x` breaks."""
        excess = self._excess(x)
        broken = np.flatnonzero(self._waiting & (excess > _BROKEN))
        if not broken.size:
            return 0
        dense, others = broken[self._dense[broken]], broken[~self._dense[broken]]
        rank = pd.Series(-excess[dense]).groupby(self._time[dense]).rank(method="first").to_numpy()
        # What broke one ramp limit would break that of the next hour, or of the next level.
        moved = np.zeros(len(x), bool)
        moved[self._program.matrix[others].indices] = True
        moved &= self._program.time >= 0
        beside = self._program.rows_touching(moved) & self._waiting & ~self._dense
        self._add(
            np.union1d(np.r_[dense[rank <= _DENSE_PER_SNAPSHOT], others], np.flatnonzero(beside))
        )
        return len(broken)

    def _excess(self, x: np.ndarray) -> np.ndarray:
        program = self._program
        activity = program.matrix @ x
        return np.maximum(program.row_lower - activity, activity - program.row_upper)

    def _add(self, rows: np.ndarray) -> None:
        program = self._program
        added = self._elimination.rewritten(program.matrix[rows])
        self._matrix = sparse.vstack([self._matrix, added], format="csr")
        self._rows, self._waiting[rows] = np.r_[self._rows, rows], False
        self._lineage = (*self._lineage, object())
