"""What really happens on one day of a study: real time after a market, or perfect foresight."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.clearing.pricing import repriced
from pypsa_flexoptions.day_ahead.awards import Awards, by_step, without_products
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.real_time.dispatcher import Dispatcher, Happened, what_happened
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.balancing import Balancing
from pypsa_flexoptions.system.outages import Failing, Outages
from pypsa_flexoptions.system.shortage import LastResort, solved_or_eased
from pypsa_flexoptions.system.steering import Window
from pypsa_flexoptions.system.step_limits import Past, in_steps
from pypsa_flexoptions.system.steps import Steps


@dataclass(frozen=True)
class Day:
    """One case of a day and its look-ahead. `available` and `outages` are by step."""

    program: Program
    market: Market
    window: Window
    steps: Steps
    available: np.ndarray
    outages: Outages
    past: Past
    choice: SolverChoice

    @property
    def today(self) -> slice:
        """The steps that happen."""
        return slice(int(self.steps.edges[self.window.binding]))


def redispatch(
    day: Day, awards: Awards, rolling: RollingDispatch | None, rounded: bool
) -> tuple[Awards, Happened]:
    """The day's awards by step, and real time. Tomorrow stands at its forecast, without outages."""
    market, today = day.market, day.today
    dispatcher = Dispatcher(
        day.program, market.system, awards.schedule, day.window, day.steps, rolling, day.past
    )
    known = dispatcher.system.mean
    known[today] = day.available[today]
    fine, awards = by_step(market, awards, day.steps)
    happened = dispatcher.run(
        known,
        day.outages.until(today.stop),
        expected_prices(fine, awards, known),
        Pricing(day.choice, rounded, market.rules.pricing),
    )
    return awards.window(today), happened


def foresee(day: Day) -> tuple[Awards, Happened]:
    """One market on the same steps, which knows the actuals and the outages."""
    market, steps, today = day.market.by_step(day.steps), day.steps, day.today
    model = in_steps(day.program, day.market.system, steps, market.system.given_capacity, day.past)
    balancing = Balancing(model, market.system, replace(day.window, binding=today.stop))
    program = balancing.facing(balancing.base, day.available)
    Failing(program, market.system, day.outages).apply(program, day.outages.out)

    def solve(program: Program) -> Solution:
        search = Search(program, day.choice.for_task("foresight"))
        found = search.priced(market.rules.commitment == "rounded")
        return repriced(search, found, market, day.choice) if found.ok else found

    solution = solved_or_eased(solve, program, day.choice, LastResort.of(program))
    solution.require("Perfect foresight")
    happened = steps.window(slice(day.window.binding))
    found = what_happened(balancing, solution, day.available, day.outages, happened, day.past)
    return without_products(market.window(today), found.outcome.dispatch, solution.gap), found
