"""Perfect foresight, in place of both markets."""

from __future__ import annotations

from dataclasses import replace

from pypsa_flexoptions.clearing.pricing import priced_or_eased
from pypsa_flexoptions.day_ahead.awards import without_products
from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.outages import Failing
from pypsa_flexoptions.operation.step_limits import in_steps
from pypsa_flexoptions.real_time.dispatcher import read_result
from pypsa_flexoptions.stages.stage import Day, Position, Stage


class Foresight(Stage):
    """One market on the steps of real time, which knows the actuals and outages of one case."""

    is_day_ahead = False

    def run(self, day: Day, position: Position) -> Position:
        (case,), steps, past = day.actuals.cases, day.actuals.steps, day.actuals.past
        market = day.market.by_step(steps)
        model = in_steps(day.program, day.market.system, steps, market.system.given_capacity, past)
        balancing = Balancing(model, market.system, replace(day.window, binding=day.today.stop))
        program = balancing.facing(balancing.base, case.available)
        Failing(program, market.system, case.outages).apply(program, case.outages.out)
        solution = priced_or_eased(program, market, day.choice, "foresight")
        solution.require("Perfect foresight")

        happened = steps.window(slice(day.window.binding))
        result = read_result(balancing, solution, case.available, case.outages, happened, past)
        awards = without_products(market.window(day.today), result.outcome.dispatch, solution.gap)
        return replace(position, awards=awards, outcomes=[result])
