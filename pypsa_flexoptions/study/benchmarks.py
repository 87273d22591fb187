"""One day of a study, its real time, and the benchmarks that run it in place of a market."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from pypsa import Network

from pypsa_flexoptions.clearing.experience import Experience
from pypsa_flexoptions.clearing.pricing import priced_or_eased
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.clearing.stochastic import commit_stochastically
from pypsa_flexoptions.day_ahead.awards import Awards, by_step, without_products
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.outages import Failing, Outages
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import Past, in_steps, rested
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.plugin.sample import draw
from pypsa_flexoptions.products import Product
from pypsa_flexoptions.real_time.dispatcher import Dispatcher, RealTimeResult, read_result
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice

_MOST_SCENARIOS = 1000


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
    experience: Experience

    @property
    def known_outages(self) -> Outages:
        """By snapshot. The day-ahead market closes as the day begins."""
        return self.outages.announced(self.steps.edges[1:] - 1)

    @property
    def today(self) -> slice:
        """The steps that happen."""
        return slice(int(self.steps.edges[self.window.binding]))


def redispatch(day: Day, awards: Awards) -> tuple[Awards, RealTimeResult]:
    """The day's awards by step, and real time. Tomorrow stands at its forecast, without outages."""
    market, today = day.market, day.today
    dispatcher = Dispatcher(
        day.program, market.system, awards.operating, day.window, day.steps, day.rolling, day.past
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

    def informed(self, n: Network, design: Design, market: Market) -> Market:
        """The market with the levels that the benchmark plans for."""
        return market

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
        solution = priced_or_eased(program, market, day.choice, "foresight")
        solution.require("Perfect foresight")
        result = steps.window(slice(day.window.binding))
        found = read_result(balancing, solution, day.available, day.outages, result, day.past)
        return without_products(market.window(today), found.outcome.dispatch, solution.gap), found


@dataclass(frozen=True, kw_only=True)
class Stochastic(Benchmark):
    """No real design: a planner commits units for the least expected cost, on the same forecasts.

    Args:
        scenarios: How many to sample from the forecasts. By default the levels are the scenarios.
        seed: Of that sample. No seed gives the draws of `sample_actuals`.
    """

    scenarios: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        count, seed = self.scenarios, self.seed
        if not (count is None or (isinstance(count, Integral) and 2 <= count <= _MOST_SCENARIOS)):
            raise InputError(
                f"`scenarios` is {count!r} and must be a whole number from 2 to {_MOST_SCENARIOS}. "
                "Each is a copy of real time, and 10 to 50 are usual."
            )
        if not (seed is None or (isinstance(seed, Integral) and seed >= 0)):
            raise InputError(f"`seed` is {seed!r} and must be a whole number from 0.")

    def informed(self, n: Network, design: Design, market: Market) -> Market:
        if (count := self.scenarios) is None:
            return market
        drawn = np.moveaxis(draw(n, design, market, count, (self.seed, 1))[1], 0, -1)
        injections = drawn * (1 - 2 * market.buyers.is_load)[:, None]
        buyers = replace(market.buyers, triggers=injections, joint=injections)
        rules = replace(market.rules, probabilities=(1 / count,) * count)
        return replace(market, buyers=buyers, rules=rules)

    def run(self, day: Day) -> tuple[Awards, RealTimeResult]:
        model = rested(day.program, day.market.system, day.past)
        rehearsal = Rehearsal(model, day.market, day.window, day.known_outages)
        return redispatch(day, commit_stochastically(rehearsal, day.choice))


FORESIGHT = PerfectForesight()
BENCHMARKS: dict[str, Benchmark] = {each.name: each for each in (Stochastic(), FORESIGHT)}
