"""A program solved at a coarser resolution in time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.solving.program import Block, Program, entries, put, take
from pypsa_flexoptions.solving.solution import Solution, Solver


class Coarse:
    """Within a group of snapshots each variable keeps one value, and each constraint holds in sum.

    So a group has its mean load and wind, and a store's balances add up to one for the group. The
    solution has all the program's values and duals, but is its optimum only in groups of one.
    """

    def __init__(self, solver: Solver, group: np.ndarray) -> None:
        """`group` has a rising number for each snapshot."""
        self._solver, self._group = solver, group
        self.target_gap, self.branching_time = solver.target_gap, solver.branching_time

    def solve(
        self, program: Program, start: np.ndarray | None = None, spent: float | None = 0.0
    ) -> Solution:
        tied, column = self._merged(program.columns, len(program.cost))
        summed, row = self._merged(program.rows, len(program.role))
        count = tied.sum(axis=1)
        coarse = Program(
            matrix=summed @ program.matrix @ tied.T,
            row_lower=summed @ program.row_lower,
            row_upper=summed @ program.row_upper,
            cost=tied @ program.cost,
            hessian=tied @ program.hessian @ tied.T,
            lower=tied @ program.lower / count,
            upper=tied @ program.upper / count,
            integer=program.integer[column],
            time=take(self._group, program.time[column], -1),
            columns={},
            rows={},
            role=program.role[row],
            defined=program.defined[column],
            lineage=program.lineage,
        )
        if not (found := self._solver.solve(coarse, None, spent)).ok:
            return found
        return replace(found, x=found.x @ tied, duals=found.duals @ summed)

    def basis(self) -> None:
        return None

    def _merged(self, blocks: dict[str, Block], size: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Merged ones x all, with a one for each member; and the first member of each."""
        first, opens = np.arange(size), np.flatnonzero(np.diff(self._group, prepend=-1))
        for block in (b for b in blocks.values() if b.timed and len(b.index) == len(self._group)):
            earliest = np.minimum.reduceat(np.where(block.index < 0, size, block.index), opens)
            put(first, block.index, earliest[self._group])
        kept, merged = np.unique(first, return_inverse=True)
        return entries((len(kept), size), (merged, np.arange(size), 1.0)), kept
