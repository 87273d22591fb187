"""Real time for one schedule: in one long step that knows everything, or rolling forward."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_flexoptions.operation.balancing import Balancing
from pypsa_flexoptions.operation.dispatch import Dispatch, read_dispatch
from pypsa_flexoptions.operation.opening import opened_as, opening_levels
from pypsa_flexoptions.operation.outages import Failing, Outages
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.operation.shortage import solved_or_eased
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import (
    Past,
    follow_schedule,
    in_steps,
    left_by,
    with_real_switches,
)
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.operation.zonal import with_zones
from pypsa_flexoptions.real_time.outlook import Outlook
from pypsa_flexoptions.real_time.pricing import Pricing
from pypsa_flexoptions.real_time.rebalancing import Rebalancing
from pypsa_flexoptions.real_time.rolling import Course, Roller
from pypsa_flexoptions.real_time.settings import RollingDispatch
from pypsa_flexoptions.real_time.starts import Orders
from pypsa_flexoptions.real_time.zonal_prices import ZonalPrices
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.system import System


@dataclass(frozen=True)
class RealTimeResult:
    """The steps that happened, and what the next ones start from."""

    outcome: Outcome
    values: dict[str, np.ndarray]  # by variable and snapshot. A failed unit's output is NaN.
    past: Past


class Dispatcher:
    """`model`, `system`, `schedule`, `window` and `zonal` are by snapshot; all else is by step.

    `zonal` holds any bidding zones, and the schedule as it was before redispatch.
    """

    def __init__(
        self,
        model: Program,
        system: System,
        schedule: Dispatch,
        window: Window,
        steps: Steps,
        rolling: RollingDispatch | None,
        past: Past,
        zonal: tuple[BiddingZones, Dispatch] | None = None,
    ) -> None:
        if rolling is not None:  # its windows end before the coarse steps begin
            model = replace(model, coarse_step=None)
        capacity = schedule.capacity(system.ramp_limits)
        self._size = schedule.buyer_size(system.buyers)
        if steps.are_finer:
            model = opened_as(model, system.energy_limits, schedule.as_columns(model))
        schedule = _by_step(schedule, model, system, steps)
        self.system = steps.system(system)
        self._steps, self._rolling, self._past = steps, rolling, past
        self._happened = steps.window(slice(window.binding))
        self._binding = len(self._happened)
        notices = np.nan * capacity if rolling is None else rolling.notice_hours(system)
        intraday = np.where(np.isnan(notices), 0.0, capacity)
        self._notices = notices[intraday > 0]
        program = in_steps(model, system, steps, capacity, past)
        if steps.are_finer and intraday.any():
            program = with_real_switches(program, model, system, np.flatnonzero(intraday))
        if zonal is not None:
            zones = zonal[0].window(steps.owner)
            program = with_zones(program, system.grid, zones)
        self._real_time = Rebalancing(
            program,
            self.system,
            replace(window, binding=self._binding),
            intraday,
        )
        self.program = self._real_time.scheduled(schedule)
        self._x = schedule.as_columns(self.program)
        follow_schedule(self.program, self.system, steps, self._x, capacity, past)
        self._by_zone: ZonalPrices | None = None
        if zonal is not None:
            traded = _by_step(zonal[1], model, system, steps).as_columns(self.program)
            self._by_zone = ZonalPrices(self._real_time, zones, traded, self._x)

    def run(
        self,
        available: np.ndarray,
        outages: Outages,
        expected: np.ndarray,
        pricing: Pricing,
        program: Program,
    ) -> RealTimeResult:
        """One case, on `self.program` or a variant of it. Raises `SolveError`."""
        failing, ordered = Failing(program, self.system, outages), None
        startable = self._real_time.startable
        in_time = np.ones((self._binding, len(startable)))
        if (rolling := self._rolling) is None:
            solution, zonal = self._at_once(program, available, expected, pricing)
            gap = solution.gap
        else:
            stops, lead = self._stops(rolling), self._lead(rolling)
            outlook = Outlook(rolling, self.system, self._steps, self._size, available)
            course = Course(outlook, outages.out, rolling.is_perfect, self._size, expected)
            orders = Orders(self._real_time, self._x, lead, self._past, rolling.is_perfect)
            roller = Roller(self._real_time, program, self._x, stops, failing)
            solution, zonal, gap = roller.run(course, orders, pricing, self._by_zone)
            ordered = orders.ordered[self._binding : self._binding + lead.max(initial=0)]
            in_time = orders.in_time[: self._binding]
        found = read_result(
            self._real_time, solution, available, outages, self._happened, self._past, ordered
        )
        outcome = replace(found.outcome, gap=gap, startable=startable, ordered=in_time)
        if self._by_zone and zonal:
            outcome = replace(outcome, dispatch=self._by_zone.priced(outcome.dispatch, zonal))
        return replace(found, outcome=outcome)

    def _at_once(
        self,
        program: Program,
        available: np.ndarray,
        expected: np.ndarray,
        pricing: Pricing,
    ) -> tuple[Solution, Solution | None]:
        """The dispatch, and the solution that has the prices of any bidding zones."""
        real_time, target = self._real_time, expected * self.system.weight
        program = real_time.facing(program, available, self._size)
        solve = partial(pricing.solve, target=target)
        solution = solved_or_eased(solve, program, pricing.choice).require("Real time")
        if pricing.rule == "relaxed":
            running = take(solution.x, real_time.commitment[..., 0])
            if (found := pricing.prices(real_time.uncommitted(program, running), target)).ok:
                solution = replace(solution, duals=found.duals)
        if self._by_zone is None:
            return solution, None
        solved = partial(take, solution.x)
        zonal = self._by_zone.program(program, slice(0, None), solved, pricing.rule)
        return solution, pricing.zonal_prices(zonal, target)

    def _stops(self, rolling: RollingDispatch) -> np.ndarray:
        """By step: the end of its window, which holds the slowest start that it can order."""
        ends = self._steps.hours.cumsum()
        seen = np.searchsorted(ends, ends[: self._binding] + rolling.hours_seen(self.system) + 1e-9)
        slowest = np.arange(self._binding) + self._notice_steps().max(initial=0)
        return np.maximum(seen, slowest + 1).clip(max=len(ends))

    def _lead(self, rolling: RollingDispatch) -> np.ndarray:
        """By unit that may start: the steps from its order to its start."""
        step = self._steps.hours.min()
        fast = np.floor(rolling.start_up_hours(self.system) / step + 0.5)
        fast = fast.clip(max=(rolling.hours_ahead + 1e-9) // step)
        return np.r_[fast.astype(int), self._notice_steps()]

    def _notice_steps(self) -> np.ndarray:
        """Rounded up, so that no slow unit comes sooner than its notice."""
        return np.ceil(self._notices / self._steps.hours.min() - 1e-9).astype(int)


def _by_step(schedule: Dispatch, model: Program, system: System, steps: Steps) -> Dispatch:
    schedule = schedule.with_real_switches(model)
    if not steps.are_finer:
        return schedule
    opening = opening_levels(model, system.energy_limits)
    return steps.with_levels(schedule, system.energy_limits, opening)


def read_result(
    balancing: Balancing,
    solution: Solution,
    available: np.ndarray,
    outages: Outages,
    happened: Steps,
    past: Past,
    ordered: np.ndarray | None = None,
) -> RealTimeResult:
    """In the solution's first steps. `ordered` are the starts that are to follow them."""
    program, system, first = balancing.base, balancing.system, slice(len(happened))
    failing, x = Failing(program, system, outages), Switches(program).real(solution.x)
    # An outage moves starts and stops, so they are booked apart from the rest.
    columns = system.ramp_limits.columns(program, "start_up", "shut_down")
    standing, switches = failing.standing(x, outages.out), take(x, columns)
    put(standing, columns, 0.0)
    outcome = balancing.outcome(replace(solution, x=standing), available)
    outcome = outcome.switched(system.ramp_limits, failing.real_switches(x, switches, outages.out))
    put(x, failing.output[outages.out], np.nan)
    values = read_dispatch(program, replace(solution, x=x), system).window(first).values
    return RealTimeResult(
        replace(outcome, outages=outages).window(first),
        happened.ends(values),
        left_by(program, system, happened, x, past, ordered),
    )
