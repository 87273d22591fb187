"""Solving a day-ahead market: flow limits, the virtual bidder, commitment and prices."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pypsa_flexoptions.clearing.guide import guided
from pypsa_flexoptions.clearing.pricing import repriced
from pypsa_flexoptions.clearing.virtual import VirtualBidder
from pypsa_flexoptions.day_ahead.awards import Awards, read_awards
from pypsa_flexoptions.day_ahead.exercise import on_curves, with_implied_rows
from pypsa_flexoptions.day_ahead.flow_limits import with_flow_limits
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.reserve_energy import with_reserve_energy
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.solving.lazy import wants_pilot
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice


@dataclass(frozen=True)
class Solved:
    program: Program  # as it was last solved
    solution: Solution
    awards: Awards | None = None  # None if the solve failed


def clear(
    program: Program,
    market: Market,
    lay: Layout,
    choice: SolverChoice,
    window: Window,
) -> Solved:
    """Nobody bids virtually in the window's look-ahead."""
    if market.deliverable and market.tiers.size:
        program = with_flow_limits(program, market)
        if wants_pilot(program):
            program = guided(program, market, choice.for_preparation())
    program = with_reserve_energy(program, market.system)
    search = Search(with_implied_rows(program), choice.for_task("day ahead"))
    bidder = None
    if market.rules.has_bidder:
        bidder = VirtualBidder(program, market, choice, window)
        if not (relaxation := bidder.place_bids(search)).ok:
            return Solved(search.program, relaxation)
    if not (solution := search.priced(market.rules.commitment == "rounded")).ok:
        return Solved(search.program, solution)
    if not (solution := repriced(search, solution, market, choice)).ok:
        return Solved(search.program, solution)
    solution = on_curves(search.program, solution, market)
    x = Switches(search.program).real(solution.x)
    saved = float(search.program.cost @ (solution.x - x))
    solution = replace(solution, x=x, objective=solution.objective - saved)
    awards = read_awards(search.program, solution, market, lay)
    if bidder is not None:
        awards = replace(awards, foreseen=bidder.foresee(awards.schedule))
    return Solved(search.program, solution, awards)
