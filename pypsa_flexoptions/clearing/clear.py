"""Solving a day-ahead market: flow limits, the virtual bidder, commitment and prices."""

from __future__ import annotations

from pypsa_flexoptions.clearing.head_start import start_deliverable
from pypsa_flexoptions.clearing.virtual import place_virtual_bids
from pypsa_flexoptions.day_ahead.delivery import FlowLimits
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import RESERVES
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.grid import PowerFlow


def clear(
    program: Program, market: Market, power_flow: PowerFlow, choice: SolverChoice, binding: int
) -> tuple[Program, Solution]:
    """The program as it was last solved, and its solution.

    Snapshots after the first `binding` are a look-ahead, in which nobody bids virtually.
    """
    search = Search(program, choice.for_task("day ahead"))
    if market.deliverable and market.tiers.size:
        search.lazy = limits = FlowLimits(program, market.grid, power_flow)
        if program.is_large_and_loose():
            search.program = start_deliverable(
                program, market, limits, choice.for_preparation(), search.began
            )
    if market.rules.kind == RESERVES and market.rules.virtual_bidder:
        relaxation = place_virtual_bids(search, market, choice, binding)
        if not relaxation.ok:
            return search.program, relaxation
    solution = search.priced(market.rules.commitment == "rounded")
    return search.program, solution
