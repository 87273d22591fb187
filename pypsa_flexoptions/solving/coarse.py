"""A program solved at a coarser resolution in time.

Within a coarse step each variable keeps one value, and each constraint holds in sum. So the step
has the mean load and wind of its snapshots, and a store's balances add up to one for the step.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.solving.program import Block, Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver


def in_coarse_steps(program: Program, step: np.ndarray) -> Program:
    """Neighbours with one number in `step` are to be solved as one. Snapshots at -1 stay apart.

    A coarse step's commitment stands for the mean of its snapshots', so it is a fraction. So are
    the starts and stops that follow from it, and nothing is integer from the first such step on.
    """
    if (step < 0).all():
        return program
    is_before = program.time < np.flatnonzero(step >= 0)[0]
    return replace(program, coarse_step=step, integer=program.integer & is_before)


def opens_step(step: np.ndarray) -> np.ndarray:
    """By snapshot: whether it is solved apart from the one before."""
    return (step < 0) | (np.diff(step, prepend=-1) != 0)


def activity(program: Program, x: np.ndarray) -> np.ndarray:
    """`matrix @ x`, where the rows of a coarse step share what their sum lacks of its bound."""
    if (step := program.coarse_step) is None:
        return program.matrix @ x
    columns = _Merger(program.columns, len(program.cost), step)
    rows = _Merger(program.rows, len(program.role), step)
    bound = np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower)
    bound = np.nan_to_num(bound, neginf=0.0)
    beyond = program.matrix @ columns.spread(columns.mean(x)) - bound
    return bound + rows.spread(rows.mean(beyond))


class Coarse:
    """The solution has all the program's values and duals, which are alike within a coarse step."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.target_gap = solver.target_gap
        self.branching_time = solver.branching_time
        self._merged: _Merged | None = None

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        if (step := program.coarse_step) is None:
            return self._solver.solve(program, start, spent)
        if self._merged is None or self._merged.lineage != program.lineage:
            self._merged = _Merged(program, step)
        columns, rows = self._merged.columns, self._merged.rows
        own_start = None if start is None else columns.mean(start)
        found = self._solver.solve(self._merged.program(program), own_start, spent)
        if not found.ok:
            return found
        duals = rows.spread(found.duals) if found.duals.size else found.duals
        return replace(found, x=columns.spread(found.x), duals=duals)

    def basis(self) -> None:
        return None


class _Merged:
    """What the coarse forms of all programs with one matrix have in common."""

    def __init__(self, program: Program, step: np.ndarray) -> None:
        self.lineage = program.lineage
        self.columns = _Merger(program.columns, len(program.cost), step)
        self.rows = _Merger(program.rows, len(program.role), step)
        self._matrix = self.rows.sums @ program.matrix @ self.columns.sums.T
        self._time = take(opens_step(step).cumsum() - 1, program.time[self.columns.first], -1)
        self._places = Block(take(self.rows.merged, program.places(), -1), dims=("row",))

    def program(self, program: Program) -> Program:
        columns, rows, guide = self.columns, self.rows, program.guide
        return Program(
            matrix=self._matrix,
            row_lower=rows.sums @ program.row_lower,
            row_upper=rows.sums @ program.row_upper,
            cost=columns.sums @ program.cost,
            hessian=columns.sums @ program.hessian @ columns.sums.T,
            lower=columns.mean(program.lower),
            upper=columns.mean(program.upper),
            integer=program.integer[columns.first],
            time=self._time,
            columns={},
            rows={"all": self._places},
            role=program.role[rows.first],
            defined=program.defined[columns.first],
            lineage=program.lineage,
            interior=program.interior,
            guide=None if guide is None else guide[rows.first[rows.first < len(guide)]],
        )


class _Merger:
    """Of columns or rows: those of a coarse step that differ only in their snapshot become one.

    Attributes:
        first: By merged one, its first member.
        merged: By member, the one that it becomes.
        sums: Merged ones x members, with a one for each member.
    """

    def __init__(self, blocks: dict[str, Block], size: int, step: np.ndarray) -> None:
        first = np.arange(size)
        opens = opens_step(step)
        for block in (b for b in blocks.values() if b.timed and len(b.index) == len(step)):
            present = np.where(block.index < 0, size, block.index)
            earliest = np.minimum.reduceat(present, np.flatnonzero(opens))
            put(first, block.index, earliest[opens.cumsum() - 1])
        self.first, self.merged, self._count = np.unique(
            first, return_inverse=True, return_counts=True
        )
        members = self.merged, np.arange(size), 1.0
        self.sums: sparse.csr_array = entries((len(self.first), size), members)

    def mean(self, by_member: np.ndarray) -> np.ndarray:
        return self.sums @ by_member / self._count

    def spread(self, by_merged: np.ndarray) -> np.ndarray:
        return by_merged[self.merged]
