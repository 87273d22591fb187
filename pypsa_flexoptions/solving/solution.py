"""What a solver returns, and what it must be able to do."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pypsa_flexoptions.errors import SolveError
from pypsa_flexoptions.solving.program import Basis, Program

NO_OPTIMUM = ("infeasible", "unbounded", "infeasible_or_unbounded")


@dataclass(frozen=True)
class Solution:
    condition: str  # one of linopy's termination conditions
    x: np.ndarray = field(default_factory=lambda: np.empty(0))  # empty if the solve failed
    duals: np.ndarray = field(default_factory=lambda: np.empty(0))
    objective: float = np.nan
    bound: float = np.nan  # proven: no solution costs less

    @property
    def ok(self) -> bool:
        return self.x.size > 0

    @property
    def gap(self) -> float:
        return max(self.objective - self.bound, 0.0) / max(abs(self.objective), 1e-9)

    def require(self, what: str) -> Solution:
        """Raises `SolveError` if the solve failed."""
        if self.ok:
            return self
        error = SolveError(f"{what} has no solution: the solver ended with {self.condition!r}.")
        error.condition = self.condition
        raise error


class Solver(Protocol):
    target_gap: float | None  # None if the solver cannot take a starting solution
    branching_time: float  # seconds of its time limit that a search of our own may take

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        """Solve, from the integer solution `start`, with `spent` seconds of a time limit gone.

        None gives it the whole limit: that is for pricing a solution which is already found.
        """

    def basis(self) -> Basis | None:
        """That of the last linear program, if the solver keeps one."""
