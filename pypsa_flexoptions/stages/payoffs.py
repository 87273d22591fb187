"""Sellers add to their offers what they expect to pay back, as those of call options must."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.clearing.pricing import DAY_AHEAD
from pypsa_flexoptions.day_ahead.awards import read_awards
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.stages.stage import Day, Position, Stage, run


@dataclass(frozen=True)
class ExpectedPayoffs(Stage):
    """They expect the real-time prices that would follow a trial of the auction."""

    after_auction: Sequence[Stage]  # those that they expect to change its schedule

    def applies(self, rules: Rules) -> bool:
        tiers = rules.product.tiers()
        return tiers is not None and tiers.expects_prices

    def run(self, day: Day, position: Position) -> Position:
        market = day.market
        auction = position.auction(day)
        solution = auction.priced(market.rules.commitment == "rounded").require(DAY_AHEAD)
        awards = read_awards(auction.program, solution, market, day.layout)
        trial = replace(position, program=auction.program, solution=solution, awards=awards)
        following = [stage for stage in self.after_auction if stage.applies(market.rules)]
        schedule = run(following, day, trial).awards.operating

        prices = day.rehearsal.prices(schedule, day.choice, schedule.prices)
        payoffs = day.experience.expected_payoffs(market, prices)
        program = _with_expected_payoffs(auction.program, market, day.layout, payoffs)
        return replace(
            position, program=program, decided={**position.decided, "expected_prices": prices}
        )


def _with_expected_payoffs(
    program: Program, market: Market, lay: Layout, by_zone: np.ndarray
) -> Program:
    """Offers rise by what sellers expect to pay back."""
    program = program.copy()
    by_group = by_zone[:, market.grid.zone[lay.group_bus]] * market.weight[..., None, None]
    sold = program.columns[PREFIX + "sold"].index
    put(program.cost, sold, take(program.cost, sold) + by_group)
    return program
