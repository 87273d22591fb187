"""The rolling dispatch: each step is decided in a short window, on what is known by then."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.outages import Failing
from pypsa_flexoptions.operation.shortage import LastResort, solved_or_eased
from pypsa_flexoptions.operation.steering import EXIT, with_exits
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.real_time.outlook import Outlook
from pypsa_flexoptions.real_time.pricing import PRICES, Pricing
from pypsa_flexoptions.real_time.rebalancing import Rebalancing
from pypsa_flexoptions.real_time.starts import Orders, Stops
from pypsa_flexoptions.real_time.zonal_prices import ZonalPrices
from pypsa_flexoptions.solving.narrowing import look_back
from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.solving.sliding import Sliding
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.operating_reserves import HELD


@dataclass(frozen=True)
class Course:
    """One case, as the steps come to know it."""

    outlook: Outlook
    out: np.ndarray  # steps x the units of `Failing`
    is_foreseen: bool  # whether outages are known before they happen
    size: np.ndarray
    expected: np.ndarray  # steps x buses: the prices to take where they are not unique


class Roller:
    """`stops` has, for each step that happens, the end of its window."""

    def __init__(
        self,
        real_time: Rebalancing,
        program: Program,
        x: np.ndarray,
        stops: np.ndarray,
        failing: Failing,
    ) -> None:
        """`program` is `real_time`'s for the schedule whose columns are `x`."""
        system, self._size = real_time.system, len(program.cost)
        self._real_time, self._stops, self._failing = real_time, stops, failing
        self._end, self._exit_costs = len(system.snapshots), np.empty(0)
        unused = program.columns_of_kind(Kind.CURVE) & (program.lower == program.upper)
        program = program.copy()
        constant = real_time.stands | unused
        put(constant, failing.output, False)
        if stops[0] < self._end:
            if len(system.energy_limits):
                path = system.energy_limits.path(program, x)
                program, self._exit_costs = with_exits(program, system, path)
                constant = np.r_[constant, np.zeros(len(program.cost) - self._size, bool)]
            buyers, unknown = system.buyers, program.defined.copy()
            put(unknown, program.columns_of(buyers.component + "-p", buyers.name), True)
            # Reserves only take headroom, so without them a unit's limits are its widest.
            look_back(program, constant | program.columns_named(HELD), unknown)
        self._plain, self._program = program, program.copy()
        self._constant, self._windows = constant, Sliding(program, constant)
        self._last_resort, self._switches = LastResort.of(program), Switches(program)
        self._resting = Stops(program, real_time)

    def run(
        self, course: Course, orders: Orders, pricing: Pricing, by_zone: ZonalPrices | None
    ) -> tuple[Solution, Solution | None, float]:
        """The steps as they were decided and priced, and the same with any bidding zones' prices.

        Also returns the largest proven gap among the steps.
        """
        program, windows, system, gap = self._program, self._windows, self._real_time.system, 0.0
        commitment, relaxed = self._real_time.commitment, None
        constant = self._constant.copy()  # in the solves for prices
        if pricing.rule == "relaxed":
            put(constant, commitment, False)
            relaxed = Sliding(program, constant)
        zonal = Sliding(program, by_zone.standing(constant)) if by_zone else None
        for now, stop in enumerate(self._stops):
            failed = self._prepare(now, stop, course)
            orders.limit(program, now)
            if stop < self._end:
                self._resting.limit(program, now, stop, windows.x)
            slivers = {PRICES: program.columns[PRICES].index[now : now + 1]}
            statuses = self._real_time.statuses[now:stop]
            named = slivers | {"Generator-status": statuses}
            target = course.expected[now : now + 1] * system.weight[now]
            window = windows.window(program, now, stop, named)
            solve = partial(pricing.solve, target=target)
            resort = self._resort(windows, now, stop)
            solution = solved_or_eased(solve, window, pricing.choice, resort)
            solution.require(f"The step at {system.snapshots[now]}")
            gap = max(gap, solution.gap)
            solved = partial(windows.values, solution, now)
            orders.place(now, solved(statuses))
            running = solved(commitment[now:stop, :, 0])
            windows.keep(solution, now)
            windows.x = self._switches.real(windows.x)
            if relaxed is not None:
                free = self._real_time.uncommitted(program, running, now)
                if (found := pricing.prices(relaxed.window(free, now, stop, slivers), target)).ok:
                    rows = relaxed.rows(now, now + 1)
                    windows.duals[rows] = found.duals[: len(rows)]
                relaxed.follow(windows, now)
            if by_zone and zonal:
                without_grid = by_zone.program(program, slice(now, stop), solved, pricing.rule)
                without_grid.lower[failed] = without_grid.upper[failed] = 0.0
                window = zonal.window(without_grid, now, stop, slivers)
                found = pricing.zonal_prices(window, target, self._resort(zonal, now, stop))
                zonal.keep(found, now)
                zonal.follow(windows, now)
        x = windows.x[: self._size]
        zonal_solution = Solution("optimal", x, zonal.duals) if zonal else None
        return Solution("optimal", x, windows.duals), zonal_solution, gap

    def _resort(self, windows: Sliding, now: int, stop: int) -> LastResort:
        return self._last_resort.within(windows.rows(now, stop), windows.columns(now, stop))

    def _prepare(self, now: int, stop: int, course: Course) -> np.ndarray:
        """Give the window what is known now: availability, outages, and where energy is valued.

        Returns the columns of the outputs that have failed. A unit is expected to stay out.
        """
        program, out = self._program, course.out
        ahead = out[now:stop] if course.is_foreseen else out[[now] * (stop - now)]
        known = np.vstack([out[:now], ahead])
        if known.any() or self._failing.was_out.any():
            for name in ("lower", "upper", "row_lower", "row_upper", "cost"):
                getattr(program, name)[:] = getattr(self._plain, name)
            self._failing.apply(program, known)
        self._real_time.face(program, course.outlook.at(now, stop), course.size, now)
        if self._exit_costs.size:
            exits = program.columns[EXIT].index
            program.cost[exits[now:stop]] = 0.0
            if stop < self._end:
                program.cost[exits[stop - 1]] = self._exit_costs[stop - 1]
        return self._failing.output[now:stop][ahead]
