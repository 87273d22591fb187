"""The day-ahead auction: it opens with the limits of delivery, and clears once all bids are in."""

from __future__ import annotations

import time
from dataclasses import replace

from pypsa_flexoptions.clearing.guide import guided
from pypsa_flexoptions.clearing.pricing import DAY_AHEAD, priced
from pypsa_flexoptions.day_ahead.awards import read_awards
from pypsa_flexoptions.day_ahead.exercise import on_curves, with_implied_rows
from pypsa_flexoptions.day_ahead.flow_limits import with_flow_limits, with_transfer_limits
from pypsa_flexoptions.day_ahead.sellers import without_failed
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.reserve_energy import with_reserve_energy
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.solving.lazy import wants_pilot
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.widening import start_from
from pypsa_flexoptions.stages.stage import Day, Position, Stage


class Opening(Stage):
    """Add the limits that are not in the model, and give the solver a good start."""

    def run(self, day: Day, position: Position) -> Position:
        market = day.market
        program = with_delivery(position.program, market)
        if market.deliverable and market.tiers.size and wants_pilot(program):
            program = guided(program, market, day.choice.for_preparation())
        program = with_reserve_energy(without_failed(program, market, day.outages), market.system)
        position = replace(position, program=with_implied_rows(program), opened=time.monotonic())
        if day.guess is None:
            return position
        auction = position.auction(day)
        start_from(auction, day.guess.as_columns(auction.program))
        return replace(position, program=auction.program)


def with_delivery(program: Program, market: Market) -> Program:
    if not (market.deliverable and market.tiers.size):
        return program
    if market.bidding_zones is not None:
        return with_transfer_limits(program, market.bidding_zones)
    return with_flow_limits(program, market)


class Auction(Stage):
    """Decide the commitment, the schedule and the awards, and price them."""

    def run(self, day: Day, position: Position) -> Position:
        auction = position.auction(day)
        solution = priced(auction, day.market, day.choice).require(DAY_AHEAD)
        program = auction.program
        solution = _without_idle_switches(program, on_curves(program, solution, day.market))
        awards = replace(read_awards(program, solution, day.market, day.layout), **position.decided)
        return replace(position, program=program, solution=solution, awards=awards)


def _without_idle_switches(program: Program, solution: Solution) -> Solution:
    """Without the starts and stops that do not happen."""
    x = Switches(program).real(solution.x)
    saved = float(program.cost @ (solution.x - x))
    return replace(solution, x=x, objective=solution.objective - saved)
