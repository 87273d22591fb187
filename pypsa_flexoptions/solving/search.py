"""From a program to a solution with prices: integer commitment, and the pricing run."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.branching import Counts, Tree, Variant, fraction_of, is_within_reach
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver

_NEIGHBOURS = 2  # snapshots on each side of a fractional status that stay undecided


@dataclass
class Search:
    """Solves one program, again and again as its bounds change."""

    program: Program
    solver: Solver
    began: float = field(default_factory=time.monotonic)  # a time limit counts from here

    def relaxation(self, timed: bool = True) -> Solution:
        return self._or_without_shortcuts(lambda: self._solve(Program.relaxed, timed=timed))

    def priced(self, rounded: bool = False) -> Solution:
        """The best solution, with the duals of the program that has its integers fixed.

        With `rounded`, the first solution that rounding the relaxation gives is kept.
        """
        return self._or_without_shortcuts(lambda: self._priced(rounded))

    def _or_without_shortcuts(self, solve: Callable[[], Solution]) -> Solution:
        if "infeasible" not in (solution := solve()).condition:
            return solution
        if not (shortcuts := self.program.rows_of_kind(Kind.SHORTCUT)).any():
            return solution
        self.program = self.program.without_rows(shortcuts)
        return solve()

    def _priced(self, rounded: bool) -> Solution:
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
        if target is None and not rounded:
            return self._solve(lambda program: program)
        relaxed = self.relaxation()
        if not relaxed.ok or not fraction_of(relaxed.x[self.program.integer]).any():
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
            counts = Counts.of(self.program)
            self.program = counts.added_to(self.program)
            tree = Tree(self.program.integer, counts, self._solve, self._may_branch)
            if (found := tree.search(relaxed, gap)).ok:
                return found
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
        spent = time.monotonic() - self.began if timed else None
        return self.solver.solve(variant(self.program), start, spent)


def _settled(program: Program, x: np.ndarray) -> np.ndarray:
    """The statuses that are whole in `x` and far in time from any that is not."""
    settled = np.zeros(len(x), bool)
    for block in program.columns.values():
        if Kind.STATUS in block.kind and block.timed:
            near = fraction_of(take(x, block.index)) > 0
            for _ in range(_NEIGHBOURS):
                near[1:] |= near[:-1].copy()
                near[:-1] |= near[1:].copy()
            put(settled, block.index, ~near)
    return settled & program.integer
