"""Two-stage stochastic commitment: one schedule, and a copy of real time for each scenario."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.clearing.pricing import priced_or_eased
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.day_ahead.awards import Awards, without_products
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import read_dispatch
from pypsa_flexoptions.operation.shortage import DUMPED, UNSERVED
from pypsa_flexoptions.operation.steering import SHORTFALL, STEERING
from pypsa_flexoptions.operation.step_limits import rested
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.real_time.moves import Link
from pypsa_flexoptions.solving.linear import numbered
from pypsa_flexoptions.solving.program import Block, Program, entries, take
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.stages.stage import Day, Position, Stage

# The schedule never happens, so its own cost only chooses among the schedules that would do.
_SCHEDULE_WEIGHT = 1e-4
_APART = 4  # hours of the look-ahead in which each scenario still has a dispatch of its own


class StochasticCommitment(Stage):
    """In place of a market: the schedule of least expected cost over the market's levels.

    It is a dispatch at the mean forecast, and its prices are the expected ones of real time.
    """

    is_day_ahead = False

    def run(self, day: Day, position: Position) -> Position:
        model = rested(day.program, day.market.system, day.actuals.past)
        rehearsal = Rehearsal(model, day.market, day.window, day.outages)
        return replace(position, awards=_committed(rehearsal, day.choice))


def _committed(rehearsal: Rehearsal, choice: SolverChoice) -> Awards:
    market, real_time = rehearsal.market, rehearsal.real_time
    system, mean = market.system, market.system.mean
    first = rehearsal.facing(real_time.base, mean, 1.0)
    tomorrow = _tomorrow(rehearsal)
    real_time_only = first.columns_of_kind(Kind.RECOURSE)
    first = first.fixed(real_time_only & ~tomorrow, 0.0)
    scenarios = [
        rehearsal.facing(real_time.base, available, 1.0)
        for available in np.moveaxis(market.buyers.triggers, -1, 0)
    ]
    weights = np.r_[_SCHEDULE_WEIGHT, market.probabilities]
    stack = _Stack([first, *scenarios], shared=real_time.stands | tomorrow)
    program = stack.linked(stack.program(weights), real_time.links_to_schedule())
    found = priced_or_eased(program, market, choice, "stochastic")
    found.require("The stochastic commitment")
    x = Switches(first).real(found.x[stack.columns[0]])
    solution = replace(found, x=x, duals=take(found.duals, stack.rows).sum(axis=0))
    schedule = read_dispatch(first, solution, system).with_loads(system.buyers, mean)
    unserved, dumped = (take(x, first.columns[name].index) for name in (UNSERVED, DUMPED))
    return replace(without_products(market, schedule, found.gap), shortage=unserved - dumped)


def _tomorrow(rehearsal: Rehearsal) -> np.ndarray:
    """The columns of the look-ahead that all scenarios share, since it is the same in all of them.

    Each keeps the stored energy that it is left with, and pays for what that lacks of the plan.
    """
    program, today = rehearsal.real_time.base, rehearsal.window.binding
    hours = np.r_[0, rehearsal.market.hours[today:, 0].cumsum()]
    own = program.columns_of_kind(Kind.LEVEL) | program.columns_named(SHORTFALL, STEERING)
    return (program.time >= today + hours.searchsorted(_APART - 1e-9)) & ~own


class _Stack:
    """Copies of one program with their own bounds and costs, which share some of their columns.

    Attributes:
        columns, rows: Copies x those of one: where each stands in the whole; -1 if nowhere.
    """

    def __init__(self, copies: list[Program], shared: np.ndarray) -> None:
        self._copies, self._shared = copies, shared
        is_first = (np.arange(len(copies)) == 0)[:, None]

        # A shared column stands once, in the first copy. The others refer to it there.
        self._has_column = is_first | ~shared
        self.columns = numbered(self._has_column)
        self.columns[:, shared] = self.columns[0, shared]

        # So does a row that has only shared columns. A row without bounds is left out.
        is_bounded = np.isfinite(self._of_each("row_lower")) | np.isfinite(
            self._of_each("row_upper")
        )
        self._has_row = is_bounded & (is_first | copies[0].rows_touching(~shared))
        self.rows = numbered(self._has_row)

    def program(self, weights: np.ndarray) -> Program:
        """The copies side by side. Their own costs are weighted, and shared ones count in full."""
        base = self._copies[0]
        height = self._has_row.sum()
        width = self._has_column.sum()
        weight = np.where(self._shared, 1.0, weights[:, None])
        squares = (base.hessian.diagonal() * weight)[self._has_column]
        entry = base.matrix.tocoo()
        copied = self.rows[:, entry.row], self.columns[:, entry.col], entry.data
        return Program(
            matrix=entries((height, width), copied),
            row_lower=self._of_each("row_lower")[self._has_row],
            row_upper=self._of_each("row_upper")[self._has_row],
            role=self._of_each("role")[self._has_row],
            cost=(self._of_each("cost") * weight)[self._has_column],
            hessian=entries((width, width), (np.arange(width), np.arange(width), squares)),
            lower=self._of_each("lower")[self._has_column],
            upper=self._of_each("upper")[self._has_column],
            integer=self._of_each("integer")[self._has_column],
            time=self._of_each("time")[self._has_column],
            defined=self._of_each("defined")[self._has_column],
            columns=_stacked(base.columns, self.columns),
            rows=_stacked(base.rows, self.rows),
            coarse_step=base.coarse_step,
        )

    def linked(self, program: Program, links: list[Link]) -> Program:
        """With these rows between each later copy and the first."""
        count = len(self.columns) - 1
        for link in links:
            row = np.arange(count * len(link.lower)).reshape(count, len(link.lower))
            own = link.real_time.tocoo()
            first = link.scheduled.tocoo()
            matrix = entries(
                (row.size, len(program.cost)),
                (row[:, own.row], self.columns[1:, own.col], own.data),
                (row[:, first.row], self.columns[0, first.col], first.data),
            )
            matrix.eliminate_zeros()
            program = program.with_rows(matrix, *np.tile([link.lower, link.upper], count))
        return program

    def _of_each(self, field: str) -> np.ndarray:
        return np.array([getattr(copy, field) for copy in self._copies])


def _stacked(blocks: dict[str, Block], places: np.ndarray) -> dict[str, Block]:
    """Each block with an axis for the copies, after that of the snapshots."""
    stacked = {}
    for name, block in blocks.items():
        by_copy = [take(own, block.index, -1) for own in places]
        stacked[name] = replace(block, index=np.stack(by_copy, axis=1 if block.timed else 0))
    return stacked
