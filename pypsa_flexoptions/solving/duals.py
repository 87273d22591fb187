"""A rule for duals that are not unique: take those nearest to a target.

Each row gets a column that can supply or take a sliver at the target's price. Where the row's
dual lies at a kink of the cost curve, the sliver moves it to the side nearest the target, or onto
the target itself. Elsewhere it changes nothing.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution, Solver

_SLIVER = 1e-5  # a hundred times a solver's tolerance


def with_slivers(program: Program, name: str, rows: np.ndarray) -> Program:
    """With a column for each of `rows` (snapshots first), which stays at zero until `aimed`."""
    return program.with_columns(name, rows >= 0, in_rows=[(rows, 1.0)], upper=0.0)


def aimed(program: Program, name: str, target: np.ndarray, sliver: float = _SLIVER) -> Program:
    """A program whose duals are, of all that `program` has, the nearest to `target` in sum."""
    columns = program.columns[name].index
    lower, upper, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
    put(lower, columns, -sliver)
    put(upper, columns, sliver)
    put(cost, columns, target)
    return replace(program, lower=lower, upper=upper, cost=cost)


def solve_aimed(
    program: Program, name: str, target: np.ndarray, solver: Solver, rounded: bool = False
) -> Solution:
    """The best solution, with the duals nearest to `target`. Integers are fixed for the duals."""
    best, began = None, time.monotonic()
    if program.integer.any():
        if not (best := Search(program, solver).priced(rounded)).ok:
            return best
        program = program.fixed(program.integer, np.round(best.x))
    # This order lets the solver keep one loaded program for both solves.
    priced = solver.solve(aimed(program, name, target))
    if best is None:  # the slivers are gone but keep their costs, so that little changes
        closed = aimed(program, name, target, sliver=0.0)
        best = solver.solve(closed, None, time.monotonic() - began)
    return replace(best, duals=priced.duals) if best.ok and priced.ok else best
