"""The rolling dispatch: each step is decided in a short window, on what is known by then."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.real_time.outlook import Outlook
from pypsa_flexoptions.real_time.pricing import PRICES, Pricing
from pypsa_flexoptions.real_time.redispatch import Redispatch
from pypsa_flexoptions.real_time.starts import Orders
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.sliding import Sliding, look_back
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.outages import Failing
from pypsa_flexoptions.system.reserves import HELD
from pypsa_flexoptions.system.steering import EXIT, with_exits

# The rows that give way if a unit's past leaves it no means to keep to its schedule.
_YIELDING = "|".join(
    [_pypsa.RAMP_ROWS.pattern, "(step-)?ramp$", r".*-(up|down)-time$", "Generator-e_sum_min$"]
)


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
        real_time: Redispatch,
        program: Program,
        x: np.ndarray,
        stops: np.ndarray,
        failing: Failing,
    ) -> None:
        """`program` is `real_time`'s for the schedule whose columns are `x`."""
        system, self._size = real_time.system, len(program.cost)
        self._real_time, self._stops, self._failing = real_time, stops, failing
        self._end, self._exit_costs = len(system.snapshots), np.empty(0)
        unused = program.columns_like(_pypsa.CURVE_ROWS) & (program.lower == program.upper)
        program, constant = program.copy(), real_time.stands | unused
        put(constant, failing.output, False)
        if stops[0] < self._end:
            buyers, unknown = system.buyers, program.defined.copy()
            put(unknown, program.columns_of(buyers.component + "-p", buyers.name), True)
            # Reserves only take headroom, so without them a unit's limits are its widest.
            look_back(program, constant | program.columns_like(HELD), unknown)
            if len(system.stocks):
                path = system.stocks.path(program, x)
                program, self._exit_costs = with_exits(program, system, path)
        self._plain, self._program = program, program.copy()
        constant = np.r_[constant, np.zeros(len(program.cost) - self._size, bool)]
        self._constant, self._windows = constant, Sliding(program, constant)
        self._yielding = program.rows_like(_YIELDING)
        self._statuses = program.positions("Generator-status", system.starters)

    def run(self, course: Course, orders: Orders, pricing: Pricing) -> tuple[Solution, float]:
        """The steps as they were decided and priced, and the largest proven gap among them."""
        program, windows, system, gap = self._program, self._windows, self._real_time.system, 0.0
        commitment, relaxed = self._real_time.commitment, None
        if pricing.rule == "relaxed":
            constant = self._constant.copy()
            put(constant, commitment, False)
            relaxed = Sliding(program, constant)
        for now, stop in enumerate(self._stops):
            self._prepare(now, stop, course)
            orders.limit(program, now)
            slivers = {PRICES: program.columns[PRICES].index[now : now + 1]}
            named = slivers | {"Generator-status": self._statuses[now:stop]}
            target = course.expected[now : now + 1] * system.weight[now]
            window = windows.window(program, now, stop, named)
            if "infeasible" in (solution := pricing.solve(window, target)).condition:
                window = _eased(window, self._yielding[windows.rows(now, stop)], pricing)
                solution = pricing.solve(window, target)
            solution.require(f"The step at {system.snapshots[now]}")
            gap = max(gap, solution.gap)
            orders.place(now, windows.values(solution, now, self._statuses[now:stop]))
            running = windows.values(solution, now, commitment[now:stop, :, 0])
            windows.keep(solution, now)
            if relaxed is not None:
                free = self._real_time.uncommitted(program, running, now)
                if (found := pricing.prices(relaxed.window(free, now, stop, slivers), target)).ok:
                    rows = relaxed.rows(now, now + 1)
                    windows.duals[rows] = found.duals[: len(rows)]
                relaxed.follow(windows, now)
        return Solution("optimal", windows.x[: self._size], windows.duals), gap

    def _prepare(self, now: int, stop: int, course: Course) -> None:
        """Give the window what is known now: availability, outages, and where stocks are valued."""
        program, out = self._program, course.out
        if out[: stop if course.is_foreseen else now + 1].any():  # a unit is expected to stay out
            for name in ("lower", "upper", "row_lower", "row_upper", "cost"):
                getattr(program, name)[:] = getattr(self._plain, name)
            ahead = out[now:stop] if course.is_foreseen else out[[now] * (stop - now)]
            self._failing.apply(program, np.vstack([out[:now], ahead]))
        self._real_time.face(program, course.outlook.at(now, stop), course.size, now)
        if self._exit_costs.size:
            exits = program.columns[EXIT].index
            program.cost[exits[now:stop]] = 0.0
            if stop < self._end:
                program.cost[exits[stop - 1]] = self._exit_costs[stop - 1]


def _eased(window: Program, yielding: np.ndarray, pricing: Pricing) -> Program:
    """With the marked rows widened as little as makes it feasible."""
    rows = np.where(yielding, np.arange(len(yielding)), -1)[None]
    elastic = replace(window, cost=0 * window.cost, hessian=0 * window.hessian).relaxed()
    elastic.hessian.eliminate_zeros()
    for name, sign in (("below", 1.0), ("above", -1.0)):
        elastic = elastic.with_columns(name, rows >= 0, 1.0, [(rows, sign)])
    if not (solution := pricing.choice.open().solve(elastic)).ok:
        return window
    below, above = (take(solution.x, elastic.columns[name].index[0]) for name in ("below", "above"))
    return replace(window, row_lower=window.row_lower - below, row_upper=window.row_upper + above)
