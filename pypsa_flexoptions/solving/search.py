"""From a program to a solution with prices: lazy rows, integer commitment, and the pricing run."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_flexoptions.solving.branching import Counts, Tree, Variant, fraction_of, is_within_reach
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver

# Returns the program with the rows that `x` breaks, or None if it breaks none.
LazyRows = Callable[[Program, np.ndarray], Program | None]

_NEIGHBOURS = 2  # snapshots on each side of a fractional status that stay undecided


@dataclass
class Search:
    """Solves one program, again and again as its bounds change. It keeps the rows it has found."""

    program: Program
    solver: Solver
    lazy: LazyRows | None = None
    began: float = field(default_factory=time.monotonic)  # a time limit counts from here

    def relaxation(self) -> Solution:
        return self._solve(Program.relaxed)

    def priced(self, rounded: bool = False) -> Solution:
        """The best solution, with the duals of the program that has its integers fixed.

        With `rounded`, the first solution that rounding the relaxation gives is kept.
        """
        integer = self.program.integer
        if not integer.any():
            return self._solve(lambda program: program)
        best = self._commit(rounded)
        if not best.ok:
            return best
        whole = np.round(best.x)
        priced = self._solve(lambda program: program.fixed(integer, whole), timed=False)
        return replace(priced, condition=best.condition, bound=best.bound) if priced.ok else priced

    def _commit(self, rounded: bool) -> Solution:
        """Round the relaxation. Search on from there unless that is already proven good enough."""
        target = self.solver.target_gap
        if target is None and not rounded and self.lazy is None:
            return self._solve(lambda program: program)
        relaxed = self.relaxation()
        if not relaxed.ok:
            return relaxed
        guess = Solution("unknown", bound=relaxed.objective)
        if rounded or target is not None:
            guess = self._round(relaxed, np.inf if rounded or target is None else target)
        if guess.ok and target is not None and guess.gap <= target:
            return replace(guess, condition="optimal")
        if guess.ok and rounded:
            return replace(guess, condition="suboptimal")
        best = self._solve(lambda program: program, guess.x if guess.ok else None)
        if not best.ok and guess.ok:
            return replace(guess, condition=best.condition)
        return replace(best, bound=float(np.fmax(best.bound, guess.bound)))

    def _round(self, relaxed: Solution, gap: float) -> Solution:
        """By branching where that is quick. Else the solver decides what is still fractional."""
        if self._may_branch() and is_within_reach(self.program, relaxed.x):
            plain, counts = self.program, Counts.of(self.program)
            self.program = counted = counts.added_to(plain)
            tree = Tree(self.program.integer, counts, self._solve, self._may_branch)
            if (found := tree.search(relaxed, gap)).ok:
                return found
            if self.program is counted:  # so that added rows tell callers that lazy ones bind
                self.program = plain
        settled, whole = _settled(self.program, relaxed.x), np.round(relaxed.x)
        found = self._solve(lambda program: program.fixed(settled, whole))
        return replace(found, bound=relaxed.objective)

    def _may_branch(self) -> bool:
        return time.monotonic() - self.began < self.solver.branching_time

    def _solve(
        self,
        variant: Variant,
        start: np.ndarray | None = None,
        timed: bool = True,
    ) -> Solution:
        while True:
            spent = time.monotonic() - self.began if timed else None
            solution = self.solver.solve(variant(self.program), start, spent)
            if not solution.ok or self.lazy is None:
                return solution
            if (tighter := self.lazy(self.program, solution.x)) is None:
                return solution
            self.program = tighter


def _settled(program: Program, x: np.ndarray) -> np.ndarray:
    """The statuses that are whole in `x` and far in time from any that is not."""
    settled = np.zeros(len(x), bool)
    for name, block in program.columns.items():
        if name.endswith("-status") and block.timed:
            near = fraction_of(take(x, block.index)) > 0
            for _ in range(_NEIGHBOURS):
                near[1:] |= near[:-1].copy()
                near[:-1] |= near[1:].copy()
            put(settled, block.index, ~near)
    return settled & program.integer
