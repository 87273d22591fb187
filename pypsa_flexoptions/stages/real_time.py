"""Real time: the schedule is re-dispatched against what really happens."""

from __future__ import annotations

from dataclasses import replace

from pypsa_flexoptions.day_ahead.awards import by_step
from pypsa_flexoptions.day_ahead.redispatched import REDISPATCHED
from pypsa_flexoptions.errors import SolveError
from pypsa_flexoptions.real_time.dispatcher import Dispatcher, RealTimeResult
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.resuming import resumed
from pypsa_flexoptions.stages.expectations import expected_prices
from pypsa_flexoptions.stages.stage import Case, Day, Position, Stage


class RealTime(Stage):
    """The look-ahead stands at its forecast, without outages."""

    is_day_ahead = False

    def run(self, day: Day, position: Position) -> Position:
        market, actuals, today = day.market, day.actuals, day.today
        zones, traded = market.bidding_zones, position.awards.without(REDISPATCHED)
        zonal = None if zones is None else (zones, traded.operating)
        dispatcher = Dispatcher(
            day.program,
            market.system,
            position.awards.operating,
            day.window,
            actuals.steps,
            actuals.rolling,
            actuals.past,
            zonal,
        )
        day.choice.check(dispatcher.program)
        pricing = Pricing(day.choice, actuals.rounded, market.rules.pricing)
        fine, awards = by_step(market, position.awards, actuals.steps)

        def dispatched(case: Case) -> RealTimeResult:
            known = dispatcher.system.mean
            known[today] = case.available[today]
            program = dispatcher.program
            if (earlier := case.earlier) is not None:
                program = resumed(program, market.system, earlier.deviation, earlier.drift)
            outages = case.outages.until(today.stop)
            expected = expected_prices(fine, awards, known)
            try:
                return dispatcher.run(known, outages, expected, pricing, program)
            except SolveError as error:
                raise SolveError(f"{case.name}: {error}" if case.name else str(error)) from None

        outcomes = [dispatched(case) for case in actuals.cases]
        return replace(position, awards=awards.window(today), outcomes=outcomes)
