"""Solving a day-ahead market: the virtual bidder, prices, and the commitment for reliability."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pypsa_flexoptions.clearing.experience import Experience
from pypsa_flexoptions.clearing.guide import guided
from pypsa_flexoptions.clearing.pricing import priced
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.clearing.reliability import commit_for_reliability
from pypsa_flexoptions.clearing.virtual import VirtualBidder, with_bid_steps
from pypsa_flexoptions.day_ahead.awards import Awards, read_awards
from pypsa_flexoptions.day_ahead.exercise import on_curves, with_implied_rows
from pypsa_flexoptions.day_ahead.flow_limits import with_flow_limits
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.sellers import without_failed
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.reserve_energy import with_reserve_energy
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.solving.lazy import wants_pilot
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.solving.widening import start_from


@dataclass(frozen=True)
class Solved:
    program: Program  # as it was last solved
    solution: Solution
    awards: Awards | None = None  # None if the solve failed


def clear(
    model: Program,
    market: Market,
    lay: Layout,
    choice: SolverChoice,
    window: Window,
    outages: Outages,
    experience: Experience,
    guess: Dispatch | None = None,
) -> Solved:
    """`outages` are those that the market knows of.

    `guess` has capacities near those that the market will choose, which saves time.
    """
    rules, program, bidder = market.rules, model, None
    if market.deliverable and market.tiers.size:
        program = with_flow_limits(program, market)
        if wants_pilot(program):
            program = guided(program, market, choice.for_preparation())
    program = with_reserve_energy(without_failed(program, market, outages), market.system)
    if rules.has_bidder or market.traded.expects_prices:
        rehearsal = Rehearsal(model.relaxed(), market, window, outages)
    if rules.reliability_commitment is not None:
        whole_units = Rehearsal(model, market, window, outages)
    if rules.has_bidder:
        program = with_bid_steps(program, window.binding)
        bidder = VirtualBidder(rehearsal, choice, experience.caution)
    search = Search(with_implied_rows(program), choice.for_task("day ahead"))
    if guess is not None:
        start_from(search, guess.as_columns(search.program))
    if bidder is not None and not (relaxation := bidder.place_bids(search)).ok:
        return Solved(search.program, relaxation)

    def awarded(solution: Solution) -> Solved:
        """With its awards, and what the operator adds to them."""
        if not solution.ok:
            return Solved(search.program, solution)
        awards = read_awards(search.program, solution, market, lay)
        if rules.reliability_commitment is not None:
            added = commit_for_reliability(whole_units, awards.schedule, choice.for_preparation())
            if isinstance(added, Solution):
                return Solved(search.program, added)
            awards = replace(awards, added=added)
        return Solved(search.program, solution, awards)

    found: dict[str, Any] = {}
    if market.traded.expects_prices:  # those that follow a first clearing
        if (first := awarded(search.priced(rules.commitment == "rounded"))).awards is None:
            return first
        schedule = first.awards.operating
        if isinstance(prices := rehearsal.prices(schedule, choice, schedule.prices), Solution):
            return Solved(search.program, prices)
        payoffs = experience.expected_payoffs(market, prices)
        search.program = _with_expected_payoffs(search.program, market, lay, payoffs)
        found["expected_prices"] = prices
    if (solved := awarded(_tidied(search, market, choice))).awards is None:
        return solved
    if bidder is not None:
        found["foreseen"] = bidder.foresee(solved.awards.schedule)
    return replace(solved, awards=replace(solved.awards, **found))


def _tidied(search: Search, market: Market, choice: SolverChoice) -> Solution:
    """The best solution with its prices, and without the starts and stops that do not happen."""
    if not (solution := priced(search, market, choice)).ok:
        return solution
    solution = on_curves(search.program, solution, market)
    x = Switches(search.program).real(solution.x)
    saved = float(search.program.cost @ (solution.x - x))
    return replace(solution, x=x, objective=solution.objective - saved)


def _with_expected_payoffs(
    program: Program, market: Market, lay: Layout, by_zone: np.ndarray
) -> Program:
    """Offers rise by what sellers expect to pay back."""
    program = program.copy()
    by_group = by_zone[:, market.grid.zone[lay.group_bus]] * market.weight[..., None, None]
    sold = program.columns[PREFIX + "sold"].index
    put(program.cost, sold, take(program.cost, sold) + by_group)
    return program
