"""Columns that equations define, such as the flows on lines, taken out of a program.

A row that holds such a column is rewritten in the other columns, by a sparse factorisation of the
equations. For a line's limit that gives its row of power transfer distribution factors.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pypsa_flexoptions.solving.program import DEFINING, Program, entries

_NOISE = 1e-10  # a factor this small is the factorisation's rounding


@dataclass(frozen=True)
class _Alike:
    """Parts of the equations that share a matrix, as a grid's snapshots do."""

    factors: SuperLU
    rows: np.ndarray  # parts x size: positions among the equations
    columns: np.ndarray  # the same, among the defined columns


class Elimination:
    """`square @ x[columns] + others @ x[kept] = b`, where `b` is the bound of `rows`."""

    def __init__(self, program: Program) -> None:
        """Nothing is taken out unless the program's hints hold."""
        self.rows = np.flatnonzero(program.role == DEFINING)
        self.columns = np.flatnonzero(program.defined)
        found = None
        if len(self.rows) == len(self.columns) and self.holds_for(program):
            found = _factorised(program.matrix[self.rows][:, self.columns])
        if found is None:
            self.rows, self.columns = self.rows[:0], self.columns[:0]
        self._groups = found or []
        self.kept = np.delete(np.arange(len(program.cost)), self.columns)
        self._others = program.matrix[self.rows][:, self.kept]

    def holds_for(self, program: Program) -> bool:
        """Whether the columns are still free and linear, and the rows still equations."""
        free = np.isinf(program.lower[self.columns]) & np.isinf(program.upper[self.columns])
        linear = np.diff(program.hessian.indptr)[self.columns] == 0
        equal = program.row_lower[self.rows] == program.row_upper[self.rows]
        return bool(free.all() and linear.all() and equal.all())

    def whole(self, program: Program, kept: np.ndarray) -> np.ndarray:
        """All columns' values, from those of the kept ones."""
        x, rest = np.empty(len(program.cost)), program.row_lower[self.rows] - self._others @ kept
        x[self.kept] = kept
        for group in self._groups:
            x[self.columns[group.columns]] = group.factors.solve(rest[group.rows].T).T
        return x

    def duals(self, cost: np.ndarray) -> np.ndarray:
        """The equations' duals, at which the defined columns have no reduced `cost` left."""
        duals, cost = np.zeros(len(self.rows)), cost[self.columns]
        for group in self._groups if cost.any() else ():
            duals[group.rows] = group.factors.solve(cost[group.columns].T, "T").T
        return duals

    def cost(self, program: Program) -> np.ndarray:
        """Of the kept columns, with what they cost through the defined ones."""
        return program.cost[self.kept] - self.duals(program.cost) @ self._others

    def rewritten(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Rows over all columns, as rows over the kept ones. They differ by a constant."""
        if not self._groups:
            return matrix
        defined, terms = matrix[:, self.columns], []
        for group in self._groups:
            own = defined[:, group.columns.ravel()].tocoo()
            part, place = np.divmod(own.col, group.columns.shape[1])
            pairs, pair = np.unique(np.c_[own.row, part], axis=0, return_inverse=True)
            weights = np.zeros((group.columns.shape[1], len(pairs)))
            weights[place, pair.ravel()] = own.data
            factors = group.factors.solve(weights, "T").T
            terms.append((pairs[:, :1], group.rows[pairs[:, 1]], factors * (abs(factors) > _NOISE)))
        through = entries((matrix.shape[0], len(self.rows)), *terms) @ self._others
        rewritten = sparse.csr_array(matrix[:, self.kept] - through)
        rewritten.data[np.abs(rewritten.data) < _NOISE] = 0
        rewritten.eliminate_zeros()
        return rewritten


def _factorised(square: sparse.csr_array) -> list[_Alike] | None:
    """The independent parts, factorised once for each kind. None if the matrix is singular."""
    size = square.shape[0]
    if not size:
        return []
    square.eliminate_zeros()
    count, part = connected_components(sparse.block_array([[None, square], [square.T, None]]))
    rows, columns = (np.argsort(own, kind="stable") for own in (part[:size], part[size:]))
    if not np.array_equal(part[:size][rows], part[size:][columns]):
        return None
    ordered = square[rows][:, columns]
    ordered.sort_indices()
    edges = np.searchsorted(part[:size][rows], np.arange(count + 1)).tolist()
    kinds: dict[tuple[int, bytes, bytes], list[int]] = {}
    for start, stop in itertools.pairwise(edges):
        own = slice(ordered.indptr[start], ordered.indptr[stop])
        key = stop - start, (ordered.indices[own] - start).tobytes(), ordered.data[own].tobytes()
        kinds.setdefault(key, []).append(start)
    groups = []
    for (width, _, _), starts in kinds.items():
        first, at = slice(starts[0], starts[0] + width), np.add.outer(starts, np.arange(width))
        try:
            groups.append(_Alike(splu(ordered[first, first].tocsc()), rows[at], columns[at]))
        except RuntimeError:
            return None
    return groups
