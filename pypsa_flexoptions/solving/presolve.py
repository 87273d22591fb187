"""A program without its fixed columns, and with its one-variable rows as bounds.

PyPSA writes every limit as a row. A solver's presolve undoes that, but a solve that starts from
an earlier basis has no presolve, so it is done here.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.solving.program import Program

_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Bounds:
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    implied: tuple[np.ndarray, np.ndarray]  # by each one-variable row
    feasible: bool

    def hold(self, x: np.ndarray) -> np.ndarray:
        """A solver's `x`, put back where its tolerance let it pass a bound.

        Later programs take it as a fact, and a status of -1e-9 leaves a large unit no output.
        """
        return x.clip(self.lower, self.upper)


class Presolve:
    def __init__(self, program: Program, fixed: np.ndarray) -> None:
        self.fixed, self.free = fixed, np.flatnonzero(~fixed)
        matrix = program.matrix[:, self.free]
        count = np.diff(matrix.indptr)
        self.kept, self._single, self._empty = (
            np.flatnonzero(rows) for rows in (count > 1, count == 1, count == 0)
        )
        self.matrix = matrix[self.kept]
        self._column = matrix.indices[matrix.indptr[self._single]]
        self._coefficient = matrix.data[matrix.indptr[self._single]]

    def bounds(self, program: Program) -> Bounds:
        known = program.matrix @ np.where(self.fixed, program.lower, 0.0)
        row_lower, row_upper = program.row_lower - known, program.row_upper - known
        ends = np.array([row_lower[self._single], row_upper[self._single]]) / self._coefficient
        least, most = ends.min(axis=0), ends.max(axis=0)
        lower, upper = program.lower[self.free], program.upper[self.free]
        np.maximum.at(lower, self._column, least)
        np.minimum.at(upper, self._column, most)
        feasible = bool(
            (lower <= upper + _TOLERANCE).all()
            and (row_lower[self._empty] <= _TOLERANCE).all()
            and (row_upper[self._empty] >= -_TOLERANCE).all()
        )
        rows = row_lower[self.kept], row_upper[self.kept]
        return Bounds(np.minimum(lower, upper), upper, *rows, (least, most), feasible)

    def primal(self, program: Program, x: np.ndarray) -> np.ndarray:
        full = program.lower.copy()
        full[self.free] = x
        return full

    def duals(
        self, program: Program, bounds: Bounds, row_duals: np.ndarray, reduced_costs: np.ndarray
    ) -> np.ndarray:
        """A column's reduced cost is the dual of the first row that set the bound it sits on."""
        duals = np.zeros(len(program.row_lower))
        duals[self.kept] = row_duals
        cost, column = reduced_costs[self._column], self._column
        least, most = bounds.implied
        binds = ((cost > 0) & (least >= bounds.lower[column])) | (
            (cost < 0) & (most <= bounds.upper[column])
        )
        first = np.flatnonzero(binds)[np.unique(column[binds], return_index=True)[1]]
        duals[self._single[first]] = cost[first] / self._coefficient[first]
        return duals
