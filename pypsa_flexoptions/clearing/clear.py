"""Solving a day-ahead market: flow limits, the virtual bidder, commitment and prices."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_flexoptions.clearing.virtual import place_virtual_bids
from pypsa_flexoptions.day_ahead.delivery import FlowLimits
from pypsa_flexoptions.inputs.grid import PowerFlow
from pypsa_flexoptions.inputs.market import Market
from pypsa_flexoptions.inputs.settings import RESERVES
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice

_LIKELY = 0.1  # a limit this close in one snapshot alone may bind when all are solved together


def clear(
    program: Program, market: Market, power_flow: PowerFlow, choice: SolverChoice, binding: int
) -> tuple[Program, Solution]:
    """The program as it was last solved, and its solution.

    Snapshots after the first `binding` are a look-ahead, in which nobody bids virtually.
    """
    limits = None
    if market.deliverable and market.tiers.size:
        if program.is_large_and_loose():
            program = _with_likely_limits(program, market, power_flow, choice)
        limits = FlowLimits(program, market.grid, power_flow)
    search = Search(program, choice.for_task("day ahead"), limits)
    if market.rules.kind == RESERVES and market.rules.virtual_bidder:
        relaxation = place_virtual_bids(search, market, choice, binding)
        if not relaxation.ok:
            return search.program, relaxation
    solution = search.priced(market.rules.commitment == "rounded")
    return search.program, solution


def _with_likely_limits(
    program: Program, market: Market, power_flow: PowerFlow, choice: SolverChoice
) -> Program:
    """With the flow limits that about bind in each snapshot alone, where they are cheap to find."""
    x, found, likely = np.zeros(len(program.cost)), [], np.empty(0, bool)
    silent = SolverChoice.silent(choice.name, {})
    for snapshot in range(len(market.snapshots)):
        part = program.relaxed().window(snapshot, snapshot + 1, x)
        limits = FlowLimits(part, market.grid, power_flow)
        seeded = limits.add(part, likely) if likely.shape == limits.added.shape else part
        if not (solution := Search(seeded, silent.open(), limits).relaxation()).ok:
            continue
        columns = np.flatnonzero(program.time == snapshot)
        x[columns], likely = solution.x, limits.near(solution.x, _LIKELY)
        rows, tight = slice(len(part.row_lower), None), limits.add(part, likely)
        widened = tight.matrix[rows] @ sparse.eye_array(len(x), format="csr")[columns]
        found.append((widened, tight.row_lower[rows], tight.row_upper[rows]))
    if not found:
        return program
    matrices, lower, upper = zip(*found, strict=True)
    return program.with_rows(sparse.vstack(matrices), np.concatenate(lower), np.concatenate(upper))
