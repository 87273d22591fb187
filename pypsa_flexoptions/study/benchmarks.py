"""One day of a study, its real time, and the benchmarks that run it in place of a market."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.clearing.pricing import repriced
from pypsa_flexoptions.day_ahead.awards import Awards, by_step, without_products
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.outages import Failing, Outages
from pypsa_flexoptions.operation.shortage import LastResort, solved_or_eased
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import Past, in_steps
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.dispatcher import Dispatcher, RealTimeResult, read_result
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice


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
    rolling: RollingDispatch | None
    rounded: bool  # whether real time rounds its fast starts

    @property
    def today(self) -> slice:
        """The steps that happen."""
        return slice(int(self.steps.edges[self.window.binding]))


def redispatch(day: Day, awards: Awards) -> tuple[Awards, RealTimeResult]:
    """The day's awards by step, and real time. Tomorrow stands at its forecast, without outages."""
    market, today = day.market, day.today
    dispatcher = Dispatcher(
        day.program, market.system, awards.schedule, day.window, day.steps, day.rolling, day.past
    )
    known = dispatcher.system.mean
    known[today] = day.available[today]
    fine, awards = by_step(market, awards, day.steps)
    result = dispatcher.run(
        known,
        day.outages.until(today.stop),
        expected_prices(fine, awards, known),
        Pricing(day.choice, day.rounded, market.rules.pricing),
    )
    return awards.window(today), result


@dataclass(frozen=True)
class Benchmark(Product):
    """It trades nothing, and replaces how a day is run. Nobody bids against it."""

    def run(self, day: Day) -> tuple[Awards, RealTimeResult]:
        raise NotImplementedError


@dataclass(frozen=True)
class PerfectForesight(Benchmark):
    """No real design: one market that knows what will happen, as a yardstick."""

    def run(self, day: Day) -> tuple[Awards, RealTimeResult]:
        """One market on the same steps, which knows the actuals and the outages."""
        market, steps, today = day.market.by_step(day.steps), day.steps, day.today
        model = in_steps(
            day.program, day.market.system, steps, market.system.given_capacity, day.past
        )
        balancing = Balancing(model, market.system, replace(day.window, binding=today.stop))
        program = balancing.facing(balancing.base, day.available)
        Failing(program, market.system, day.outages).apply(program, day.outages.out)

        def solve(program: Program) -> Solution:
            search = Search(program, day.choice.for_task("foresight"))
            found = search.priced(market.rules.commitment == "rounded")
            return repriced(search, found, market, day.choice) if found.ok else found

        solution = solved_or_eased(solve, program, day.choice, LastResort.of(program))
        solution.require("Perfect foresight")
        result = steps.window(slice(day.window.binding))
        found = read_result(balancing, solution, day.available, day.outages, result, day.past)
        return without_products(market.window(today), found.outcome.dispatch, solution.gap), found


FORESIGHT = PerfectForesight()
BENCHMARKS: dict[str, Benchmark] = {FORESIGHT.name: FORESIGHT}
