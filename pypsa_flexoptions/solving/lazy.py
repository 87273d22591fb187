"""Solving a large program through a `ReducedProblem`, and guessing which rows that needs."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from pypsa_flexoptions.solving import bases
from pypsa_flexoptions.solving.program import NEEDED, SELDOM, Basis, Program, put, take
from pypsa_flexoptions.solving.progress import Progress
from pypsa_flexoptions.solving.reduced import Clock, ReducedProblem
from pypsa_flexoptions.solving.solution import Solution, Solver

LEAST_ROWS = 1000  # to be saved; a smaller program is quicker as it is
LEAST_FOR_PILOT = 2000  # flows, or rows that seldom bind, in a snapshot
_MANY_STORES = 300  # paths of stored energy
_NEAR = 0.02  # a line that comes this close to its limit in one program may bind in the next


class Lazy:
    def __init__(self, open_solver: Callable[[], Solver]) -> None:
        self._open, self._solver = open_solver, open_solver()
        self.target_gap, self.branching_time = self._solver.target_gap, self._solver.branching_time
        self._reduced: ReducedProblem | None = None
        self._route: tuple[object, str] | None = None  # for the programs of one lineage

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        if np.count_nonzero(program.role != NEEDED) < LEAST_ROWS:
            return self._solver.solve(program, start, spent)
        if self._route is None or self._route[0] is not program.lineage[0]:
            self._route = program.lineage[0], route(program)
        if (method := self._route[1]) != "reduced":
            return self._solver.solve(replace(program, interior=method == "interior"), start, spent)
        began, progress, guide = time.monotonic(), Progress(), program.guide

        def so_far() -> float | None:
            return None if spent is None else spent + time.monotonic() - began

        # Only at the costs that a pilot found it with is its basis a good start.
        priced = program if guide is None else program.priced(guide)
        if self._reduced is None or not self._reduced.fits(program):
            if wants_pilot(program) and (self._reduced is None or guide is not None):
                self._solver = self._open()
                likely, basis = _pilot(priced, self._open(), so_far, progress)
                # Large snapshots that commitment ties together stall a cold simplex. Many small
                # ones, on the other hand, stall the interior point.
                self._reduced = ReducedProblem(priced, likely, basis, interior=True)
            else:
                self._reduced = ReducedProblem(priced, _likely(self._reduced, program))
        solution = self._reduced.solve(priced, self._solver, start, so_far, progress)
        if "unbounded" in solution.condition:  # as a part may be, where the whole is not
            return self._solver.solve(program, None, so_far())
        if guide is None or not solution.ok:
            return solution
        if solution.duals.size:
            solution.duals[: len(guide)] += guide
        objective = float(program.costs(solution.x).sum())
        return replace(
            solution, objective=objective, bound=objective + (solution.bound - solution.objective)
        )

    def basis(self) -> None:
        return None


def route(program: Program) -> Literal["reduced", "simplex", "interior"]:
    """How to solve a large program: as a reduced problem, or whole by one of the two methods.

    Rounds of lazy rows pay where the grid or the plants' ramps are most of the program. Where
    storage is, each round moves all of it. Very many stores make every simplex step dear, and
    interior point is then the quicker, unless capacities give it dense columns.
    """
    if wants_pilot(program):
        return "reduced"
    stores = np.count_nonzero((program.spans() > 0) & (program.row_lower == program.row_upper))
    if stores >= _MANY_STORES * program.time.max() > 0 and program.time.min() == 0:
        return "interior"
    ramps = np.count_nonzero((program.role == SELDOM) & ~program.rows_touching(program.defined))
    return "simplex" if stores > max(program.defined.sum(), ramps / 2) else "reduced"


def wants_pilot(program: Program) -> bool:
    """Whether there are several large snapshots: with a large grid, or with next to no ties."""
    count = program.time.max() + 1
    if count == 1 or program.time.min() < 0:
        return False
    if program.defined.sum() >= LEAST_FOR_PILOT * count:
        return True
    seldom = np.count_nonzero(program.role == SELDOM)  # such as the segments of cost curves
    return bool(seldom >= LEAST_FOR_PILOT * count and (program.spans() > 0).mean() < 0.01)


def _likely(before: ReducedProblem | None, program: Program) -> np.ndarray:
    """The rows that bound the program before, if it had this shape, as yesterday's has."""
    likely, places = np.zeros(len(program.role), bool), program.places()
    if before is not None and len(before.places) == len(places):
        put(likely, places, take(before.binding(_NEAR), before.places, False))
    return likely


def _pilot(
    program: Program, solver: Solver, so_far: Clock, progress: Progress
) -> tuple[np.ndarray, Basis | None]:
    """The rows that bind when each snapshot is solved alone, and a basis if few rows tie those.

    A simplex step costs more the larger the program, so the many rounds that find the congested
    lines are best taken in single snapshots. Storage follows the program's `guide`, or else goes
    on from the snapshot before.
    """
    ties = program.spans() > 0
    cut = ties if program.guide is not None else ties & (program.row_lower < program.row_upper)
    apart, kept = program.relaxed().without_rows(cut), np.flatnonzero(~cut)
    likely, whole = np.zeros(len(ties), bool), bases.slack(len(program.cost), len(ties))
    x, reduced, has_basis = np.zeros(len(program.cost)), None, program.is_large_and_loose()
    for now in range(count := program.time.max() + 1):
        (rows, columns), window = apart.within(now, now + 1), apart.window(now, now + 1, x)
        reduced = ReducedProblem(window, _likely(reduced, window))
        progress.say(f"looking for the limits that bind: snapshot {now + 1} of {count}")
        if (solution := reduced.solve(window, solver, None, so_far, Progress())).ok:
            x[columns], likely[kept[rows]] = solution.x, reduced.binding(_NEAR)
            found = solver.basis() if has_basis else None
            has_basis = found is not None
            if found is not None:
                own = reduced.basis(found)
                whole.columns[columns], whole.rows[kept[rows]] = own.columns, own.rows
    return likely, whole if has_basis else None
