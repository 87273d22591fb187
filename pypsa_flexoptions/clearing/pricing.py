"""Day-ahead prices under a pricing rule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.operation.shortage import LastResort, solved_or_eased
from pypsa_flexoptions.solving.duals import aimed, with_slivers
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice

DAY_AHEAD = "The day-ahead market"  # as an error calls it


def priced(search: Search, market: Market, choice: SolverChoice) -> Solution:
    """The best solution, with the duals of the market's `pricing`.

    Fixed at fractions, commitments leave prices open. The lowest are those without their costs.
    """
    if not (solution := search.priced(market.rules.commitment == "rounded")).ok:
        return solution
    program, rule, found = search.program, market.rules.pricing, solution
    commitment = program.columns_of_kind(Kind.STATUS | Kind.SWITCH)
    if rule == "relaxed" and program.integer.any():
        found = search.relaxation(timed=False)
    elif rule == "fixed" and (commitment & ~program.integer).any():
        fixed = program.fixed(commitment | program.integer, solution.x)
        fixed = with_slivers(fixed, "prices", balance_rows(fixed, market.grid.buses))
        found = choice.for_task("day-ahead prices").solve(
            aimed(fixed, "prices", np.zeros(1)), None, None
        )
    return replace(solution, duals=found.duals) if found.ok else found


def priced_or_eased(program: Program, market: Market, choice: SolverChoice, task: str) -> Solution:
    """The same for a benchmark's day, whose limits give way if its past leaves no other means."""

    def solve(program: Program) -> Solution:
        return priced(Search(program, choice.for_task(task)), market, choice)

    return solved_or_eased(solve, program, choice, LastResort.of(program))
