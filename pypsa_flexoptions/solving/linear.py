"""Arrays of linear expressions in a program's columns, so that a constraint reads as its equation.

They broadcast as numpy's arrays do. With `p` for the outputs by snapshot and unit, the left side of
a ramp limit is `p - p.before()`.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse


def numbered(marked: np.ndarray, first: int = 0) -> np.ndarray:
    """The marked places counted from `first`, and -1 elsewhere."""
    return np.where(marked, first + marked.cumsum().reshape(marked.shape) - 1, -1)


@dataclass(frozen=True)
class Linear:
    row: np.ndarray  # by entry: the row of `terms` that holds it; -1 where the entry is zero
    terms: sparse.csr_array

    __array_ufunc__ = None  # so numpy leaves `array * linear` to this class

    @classmethod
    def of(cls, columns: np.ndarray) -> Linear:
        """The variables in these columns; zero at -1."""
        present = columns[columns >= 0]
        parts = np.ones(len(present)), present, np.arange(len(present) + 1)
        shape = len(present), present.max(initial=0) + 1
        return cls(numbered(columns >= 0), sparse.csr_array(parts, shape))

    @classmethod
    def of_rows(cls, matrix: sparse.csr_array, *shape: int) -> Linear:
        """One entry for each row of the matrix."""
        return cls(np.arange(matrix.shape[0]).reshape(shape or -1), sparse.csr_array(matrix))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.row.shape

    def __getitem__(self, key: Any) -> Linear:
        return Linear(self.row[key], self.terms)

    def where(self, marked: np.ndarray | bool) -> Linear:
        """Zero in the places that are not marked."""
        return Linear(np.where(marked, self.row, -1), self.terms)

    def before(self, lag: int = 1) -> Linear:
        """What it was so many snapshots earlier; zero where there is no such snapshot."""
        row = np.full(self.shape, -1)
        row[lag:] = self.row[: max(len(row) - lag, 0)]
        return Linear(row, self.terms)

    def __add__(self, other: Linear) -> Linear:
        shape = np.broadcast_shapes(self.shape, other.shape)
        width = max(self.terms.shape[1], other.terms.shape[1])
        mine, its = (each._spread(shape).as_matrix(width) for each in (self, other))
        return Linear.of_rows(mine + its, *shape)

    def __sub__(self, other: Linear) -> Linear:
        return self + -1.0 * other

    def __mul__(self, factor: np.ndarray | float) -> Linear:
        shape = np.broadcast_shapes(self.shape, np.shape(factor))
        matrix = self._spread(shape).as_matrix()
        matrix.data *= np.repeat(np.broadcast_to(factor, shape).ravel(), np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Linear.of_rows(matrix, *shape)

    __rmul__ = __mul__

    def sum(self) -> Linear:
        """Over the last axis."""
        return self.sum_by(np.zeros(self.shape[-1], int), 1)[..., 0]

    def sum_by(self, group: np.ndarray, size: int) -> Linear:
        """Over the last axis, into `size` groups. `group` has each member's."""
        others = self.shape[:-1]
        into = np.add.outer(size * np.arange(prod(others)), group).ravel()
        term = self.as_matrix().tocoo()
        shape = prod(others) * size, term.shape[1]
        summed = sparse.csr_array((term.data, (into[term.row], term.col)), shape)
        return Linear.of_rows(summed, *others, size)

    def as_matrix(self, width: int | None = None) -> sparse.csr_array:
        """A row for each entry, in a program of so many columns."""
        terms = self.terms
        parts = terms.data, terms.indices, np.r_[terms.indptr, terms.nnz]  # -1 finds an empty row
        shape = terms.shape[0] + 1, width or terms.shape[1]
        return sparse.csr_array(parts, shape, float)[self.row.ravel()]

    def _spread(self, shape: tuple[int, ...]) -> Linear:
        return Linear(np.broadcast_to(self.row, shape), self.terms)
