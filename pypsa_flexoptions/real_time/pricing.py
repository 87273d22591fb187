"""Solving one dispatch of real time, and the rule by which it is priced."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.shortage import LastResort, solved_or_eased
from pypsa_flexoptions.solving.duals import aimed, solve_aimed
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice

PRICES = "price_rule"  # the columns that choose among prices that are not unique


@dataclass(frozen=True)
class Pricing:
    """Where prices are not unique, they are those nearest to a `target` for the duals."""

    choice: SolverChoice
    rounded: bool = False  # whether fast starts are rounded from their relaxation
    rule: str | None = None  # the design's `pricing`

    def solve(self, program: Program, target: np.ndarray) -> Solution:
        """The dispatch, priced with whole commitments fixed; under the rule "fixed", with all."""
        solver = self.choice.for_task("real time")
        solution = solve_aimed(program, PRICES, target, solver, self.rounded)
        statuses = program.columns_of_kind(Kind.STATUS) & (program.lower < program.upper)
        if self.rule != "fixed" or not solution.ok or not (statuses & ~program.integer).any():
            return solution
        found = self.prices(program.fixed(statuses, solution.x), target)
        return replace(solution, duals=found.duals) if found.ok else solution

    def prices(self, program: Program, target: np.ndarray) -> Solution:
        """A solve of which only the duals are wanted."""
        return self.choice.for_task("pricing").solve(aimed(program.relaxed(), PRICES, target))

    def zonal_prices(
        self, program: Program, target: np.ndarray, last_resort: LastResort | None = None
    ) -> Solution:
        """The same for bidding zones, which have no other prices to fall back on."""
        solver, program = self.choice.for_task("zonal prices"), aimed(program, PRICES, target)
        found = solved_or_eased(solver.solve, program, self.choice, last_resort)
        return found.require("The pricing of the bidding zones")
