"""The parts of a program that only shared rows join, as a market's balances join its stores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.solving.program import NEEDED, Program
from pypsa_flexoptions.solving.solution import Solution, Solver

_DIGITS = 12  # to which figures must agree to be alike


class Parts:
    """Each part has some columns, and the rows in which nothing else can change.

    Attributes:
        of_column: By column, the number of its part, or -1.
        of_row: The same by row. Those at -1 are shared.
    """

    def __init__(self, program: Program, of_column: np.ndarray) -> None:
        self.program = program
        self.of_column = of_column
        entry = program.matrix.tocoo()
        counts = ((of_column >= 0) | (program.lower < program.upper))[entry.col]
        in_row = pd.Series(of_column[entry.col[counts]]).groupby(entry.row[counts])
        only = in_row.min().where(in_row.min() == in_row.max(), -1)
        self.of_row = only.reindex(range(len(program.role)), fill_value=-1).to_numpy()

    def sharing(self, rows: np.ndarray) -> np.ndarray:
        """The parts that share one of the marked rows with something else."""
        touched = self.of_column[self.program.matrix[rows & (self.of_row < 0)].indices]
        return np.unique(touched[touched >= 0])

    def shapes(self, size: np.ndarray, but_for: np.ndarray | bool = False) -> np.ndarray:
        """By part: a number that those have in common which differ only in their `size` and costs.

        The bounds of the rows marked in `but_for` may differ too.
        """
        rows, columns = self.of_row >= 0, self.of_column >= 0
        of_row, of_column = self.of_row[rows], self.of_column[columns]
        own = self.program.copy()
        own.lift(but_for & rows)
        own = own.select(rows, columns, rest=own.lower)
        entry = own.matrix.sorted_indices().tocoo()
        place = _ranks(of_row)[entry.row], _ranks(of_column)[entry.col]
        texts = (
            _texts(of_row[entry.row], *place, entry.data),
            _texts(of_row, own.row_lower / size[of_row], own.row_upper / size[of_row]),
            _texts(of_column, own.lower / size[of_column], own.upper / size[of_column]),
        )
        by_part = [tuple(each.get(part) for each in texts) for part in range(len(size))]
        return pd.factorize(pd.Series(by_part, dtype=object))[0]

    def counterparts(self, other: np.ndarray) -> np.ndarray:
        """By column: the one in its place in the `other` of its part, which has the same shape."""
        columns = pd.Series(self.of_column).groupby(self.of_column).indices
        found = np.arange(len(self.of_column))
        for part in columns.keys() - {-1}:
            found[columns[part]] = columns[other[part]]
        return found

    def alone(self, solution: Solution, solver: Solver) -> Solution:
        """The same solution, with a bound from what each part could save at the shared rows' duals.

        That bound is the Lagrangian's. It holds if the rest of the solution is optimal at those
        duals, however the parts were restricted in finding it. Their own rows get new duals.
        """
        rows, columns = self.of_row >= 0, self.of_column >= 0
        duals = np.where(rows, 0.0, solution.duals)
        apart = self.program.priced(duals).select(rows, columns, rest=solution.x)
        apart.role[:] = NEEDED  # small and separate problems take the plain simplex least time
        if not (best := solver.solve(apart, spent=None)).ok:
            return replace(solution, bound=np.nan)
        duals[rows] = best.duals
        saving = float(apart.costs(solution.x[columns]).sum()) - best.objective
        return replace(solution, duals=duals, bound=solution.objective - saving)


def _ranks(part: np.ndarray) -> np.ndarray:
    """By member: how many of its part stand before it."""
    return pd.Series(part).groupby(part).cumcount().to_numpy()


def _texts(part: np.ndarray, *figures: np.ndarray) -> dict[int, bytes]:
    """By part: its members' figures. The arcsinh rounds small ones to decimals, large to digits."""
    rounded = np.arcsinh(np.column_stack(figures)).round(_DIGITS) + 0.0  # no minus zero
    members = pd.Series(part).groupby(part).indices
    return {number: rounded[own].tobytes() for number, own in members.items()}
