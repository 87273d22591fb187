"""Unserved and dumped energy, which keep a bad day from being an infeasible one.

At an electric bus both are always open, at the price of lost load. At any other bus they are a
last resort, or the market would dump CO2 and conjure fuel wherever that is cheaper than shedding.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.solving.program import Program, take
from pypsa_flexoptions.solving.solution import Solution, Solver
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.system import System

UNSERVED, DUMPED = PREFIX + "unserved", PREFIX + "dumped"
_TIMES = Kind.UP_TIME | Kind.DOWN_TIME
# The rows that give way if the past leaves a unit no means to keep them.
_YIELDING = Kind.RAMP | Kind.MOVE | _TIMES | Kind.LEAST_ENERGY | Kind.LEVEL_TARGET
_RELUCTANCE = 1e3  # per MW: a limit gives way only where a shortage is no help
_UNIT_SIZE = 1e3  # MW, for the rows that count in units. So a ramp gives way before a time does.


def with_shortage(program: Program, system: System, kind: Kind = Kind.NONE) -> Program:
    """With the columns `UNSERVED` and `DUMPED`, by snapshot and bus."""
    rows, price = balance_rows(program, system.grid.buses), system.lost_load * system.weight
    most = np.where(system.grid.electric, np.inf, 0.0)
    for name, sign in ((UNSERVED, 1.0), (DUMPED, -1.0)):
        program = program.with_columns(
            name, rows >= 0, price, [(rows, sign)], upper=most, kind=Kind.SHORTAGE | kind
        )
    return program


@dataclass(frozen=True)
class LastResort:
    """What can make an infeasible dispatch feasible."""

    shortages: np.ndarray  # by column
    reluctance: np.ndarray  # by row: the price of widening it, or zero if it never gives way

    @classmethod
    def of(cls, program: Program, has_past: bool = True) -> LastResort:
        """Limits give way only in a program that `has_past` decisions to live with."""
        shortages = program.columns_of_kind(Kind.SHORTAGE) & (program.upper == 0)
        size = np.where(program.rows_of_kind(_TIMES), _UNIT_SIZE, 1.0)
        return cls(shortages, _RELUCTANCE * size * (program.rows_of_kind(_YIELDING) & has_past))

    def within(self, rows: np.ndarray, columns: np.ndarray) -> LastResort:
        return LastResort(self.shortages[columns], self.reluctance[rows])

    def eased(self, program: Program, solver: Solver) -> Program:
        """With no more shortages open, and no limit widened further, than feasibility takes."""
        rows = np.where(self.reluctance > 0, np.arange(len(self.reluctance)), -1)[None]
        prices = program.cost * self.shortages
        elastic = replace(
            program,
            cost=prices / (prices.max() or 1.0),
            hessian=0 * program.hessian,
            upper=np.where(self.shortages, np.inf, program.upper),
        )
        elastic.hessian.eliminate_zeros()
        for name, sign in (("below", 1.0), ("above", -1.0)):
            elastic = elastic.with_columns(name, rows >= 0, self.reluctance, [(rows, sign)])
        if not (least := solver.solve(elastic)).ok:
            return program
        below, above = (take(least.x, elastic.columns[k].index[0]) for k in ("below", "above"))
        needed = self.shortages & (least.x[: len(prices)] > 0)
        return replace(
            program,
            upper=np.where(needed, np.inf, program.upper),
            row_lower=program.row_lower - below,
            row_upper=program.row_upper + above,
        )


def solved_or_eased(
    solve: Callable[[Program], Solution],
    program: Program,
    choice: SolverChoice,
    last_resort: LastResort | None = None,
) -> Solution:
    """The solution of `program`. If it has none, that with a last resort: by default, shortages."""
    if "infeasible" not in (solution := solve(program)).condition:
        return solution
    last_resort = last_resort or LastResort.of(program, has_past=False)
    return solve(last_resort.eased(program, choice.open()))
