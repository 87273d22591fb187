"""A long program solved in short overlapping windows, each from what the earlier ones decided."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions.solving.program import Block, Program, last_snapshots, take
from pypsa_flexoptions.solving.solution import Solution


class Sliding:
    """Cuts windows out of a program. Those with equal matrices share a solver's loaded model.

    A row belongs to the last snapshot in it, and a column without a snapshot to the first.
    """

    def __init__(self, program: Program, constant: np.ndarray) -> None:
        """The `constant` columns stay at their lower bounds."""
        self.x, self.duals = np.where(constant, program.lower, 0.0), np.zeros(len(program.role))
        time = np.where(constant, -1, program.time.clip(min=0))
        self._columns, self._column_edges = _in_order(time, program.time.max())
        self._rows, self._row_edges = _in_order(
            last_snapshots(program.matrix, time), program.time.max()
        )
        self._whole = program.matrix[self._rows]
        self._matrix = self._whole[:, self._columns]
        self._matrix.sort_indices()
        self._place = np.full(len(time), -1)
        self._place[self._columns] = np.arange(len(self._columns))
        self._last: Program | None = None

    def window(
        self, program: Program, start: int, stop: int, named: dict[str, np.ndarray]
    ) -> Program:
        """With `program`'s present bounds and costs, and with these blocks of its columns."""
        r, c = (slice(*edges[[start, stop]]) for edges in (self._row_edges, self._column_edges))
        rows, columns, matrix = self._rows[r], self._columns[c], self._matrix[r, c]
        known, last = self._whole[r] @ self.x, self._last
        blocks = {
            name: Block((take(self._place, at, -1) - c.start).clip(min=-1), kind=block.kind)
            for name, at in named.items()
            if (block := program.columns.get(name)) is not None
        }
        curved = program.hessian.nnz
        window = Program(
            matrix=matrix,
            row_lower=program.row_lower[rows] - known,
            row_upper=program.row_upper[rows] - known,
            cost=program.cost[columns],
            hessian=program.hessian[columns][:, columns]
            if curved
            else sparse.csr_array((len(columns),) * 2),
            lower=program.lower[columns],
            upper=program.upper[columns],
            integer=program.integer[columns],
            time=program.time[columns].clip(min=start) - start,
            columns=blocks,
            rows={"all": Block(np.arange(len(rows)))},
            role=program.role[rows],
            defined=program.defined[columns],
        )
        if (
            last is not None
            and _same(last.matrix, matrix)
            and (not curved or _same(last.hessian, window.hessian))
        ):
            window = replace(window, lineage=last.lineage)
        self._last = window
        return window

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self._rows[self._row_edges[start] : self._row_edges[stop]]

    def columns(self, start: int, stop: int) -> np.ndarray:
        return self._columns[self._column_edges[start] : self._column_edges[stop]]

    def values(self, solution: Solution, start: int, columns: np.ndarray) -> np.ndarray:
        """What the solution of the window from `start` has in some of its columns."""
        place = take(self._place, columns, -1)
        return np.where(
            place >= 0,
            solution.x[(place - self._column_edges[start]).clip(min=0)],
            take(self.x, columns),
        )

    def keep(self, solution: Solution, start: int) -> None:
        """Decide the first snapshot of the window from `start`."""
        columns, rows = self.columns(start, start + 1), self.rows(start, start + 1)
        self.x[columns], self.duals[rows] = solution.x[: len(columns)], solution.duals[: len(rows)]

    def follow(self, other: Sliding, start: int) -> None:
        """Take the snapshot `start` as `other` decided it."""
        columns = self.columns(start, start + 1)
        self.x[columns] = other.x[columns]


def _in_order(time: np.ndarray, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions that have a time, by time, and where each time begins among them."""
    order = np.argsort(time, kind="stable")[np.count_nonzero(time < 0) :]
    return order, np.searchsorted(time[order], np.arange(last + 2))


def _same(one: sparse.csr_array, other: sparse.csr_array) -> bool:
    parts = ("indptr", "indices", "data")
    return one.shape == other.shape and all(
        np.array_equal(getattr(one, p), getattr(other, p)) for p in parts
    )
