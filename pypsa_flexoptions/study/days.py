"""One piece of a study: day-ahead, real time and settlement, day after day."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.clearing.clear import clear
from pypsa_flexoptions.day_ahead.awards import Awards, read_awards, without_products
from pypsa_flexoptions.day_ahead.build import build_day_ahead
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import PERFECT_FORESIGHT
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.real_time.balancing import Balancing, Outcome
from pypsa_flexoptions.real_time.redispatch import Redispatch
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.record import Record
from pypsa_flexoptions.study.setup import STORAGE, Job
from pypsa_flexoptions.system.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.tables import active

State = dict[str, np.ndarray]  # by PyPSA's variable: cases x last snapshots x names


def run_piece(job: Job, state: State | None) -> xr.Dataset:
    """`state` is what the piece before left behind; None at the start of a block."""
    with _pypsa.quiet():
        return _Days(job, state).run()


class _Days:
    """Each case is a history of its own: what really happened is what its next day starts from."""

    def __init__(self, job: Job, state: State | None) -> None:
        self.job, self.market, n = job, job.market, job.network
        self.choice = SolverChoice.silent(job.schedule.solver_name, job.schedule.solver_options)
        self.initial, self.cyclic = {}, {}
        for component, (variable, initial, cyclic) in STORAGE.items():
            units = active(n, component)
            self.initial[variable], self.cyclic[variable] = (
                units[initial],
                units.index[units[cyclic]],
            )
            if not job.one_day:
                n.c[component].static[cyclic] = False
        model = n.optimize.create_model(
            linearized_unit_commitment=job.schedule.linearized_unit_commitment,
            consistency_check=False,
            include_objective_constant=False,
            # PyPSA's default cycles differ from process to process, and with them which of
            # several optima is found.
            cycle_basis_method="paton",
        )
        self.layout = build_day_ahead(model, self.market)
        if job.extra_functionality is not None:
            job.extra_functionality(n, n.snapshots)
        self.program, self.power_flow = Program.from_model(model), PowerFlow(n, self.market.grid)
        if not job.one_day and self.program.spans().max() > job.history:
            raise InputError(
                "A constraint of `extra_functionality` spans more snapshots than a study carries "
                f"from day to day ({job.history}). Write it snapshot by snapshot."
            )
        self.columns = {
            f"{component}-{attr}": self.program.positions(
                f"{component}-{attr}", self.market.names[component]
            )
            for component, attrs in OPERATION.items()
            for attr in attrs
            if f"{component}-{attr}" in self.program.columns
        }
        self.past = np.zeros((len(job.cases.labels), len(self.program.cost)))
        for variable, values in (state or {}).items():
            for past, own in zip(self.past, values, strict=True):
                put(past, self.columns[variable][: job.windows[0][0]], own)
        self._last: tuple[Program, Awards, Redispatch] | None = None

    def run(self) -> xr.Dataset:
        job = self.job
        record = Record(self.market, job.windows, len(self.past))
        for day, (start, end, ahead) in enumerate(job.windows):
            self._last = None
            for case, past in enumerate(self.past):
                program = self._window(start, ahead, past)
                market = self.market.window(slice(start, ahead))
                available = job.cases.available[start:ahead, :, case]
                try:
                    run = self._foresee if market.rules.kind == PERFECT_FORESIGHT else self._trade
                    awards, outcome = run(program, market, available, end - start)
                except SolveError as error:
                    record.fail(day, case, str(error))
                    self._bridge(program, market, available, past, (start, end))
                    continue
                drained = self._drained(awards.schedule, outcome.dispatch, past, start)
                record.add(day, case, awards, outcome, drained)
                self._remember(outcome.dispatch, past, start)
        end = job.windows[-1][1]
        state = {
            variable: np.stack(
                [take(past, at[max(end - job.history, 0) : end]) for past in self.past]
            )
            for variable, at in self.columns.items()
        }
        return record.dataset(state)

    def _window(self, start: int, stop: int, past: np.ndarray) -> Program:
        program = self.program.window(start, stop, past)
        for variable, names in self.cyclic.items():
            if not self.job.one_day:
                final = program.positions(variable, names)[-1]
                put(program.lower, final, self.initial[variable][names].to_numpy())
        return program

    def _trade(
        self, program: Program, market: Market, available: np.ndarray, today: int
    ) -> tuple[Awards, Outcome]:
        """Cases that start the day alike share its day-ahead market."""
        if self._last is None or not _same_bounds(program, self._last[0]):
            final, solution = clear(program, market, self.power_flow, self.choice, today)
            solution.require("The day-ahead market")
            awards = read_awards(final, solution, market, self.layout).window(slice(today))
            redispatch = Redispatch(program.window(0, today), market.window(slice(today)))
            self._last = program, awards, redispatch
        _, awards, redispatch = self._last
        scheduled = redispatch.scheduled(awards.schedule, awards.cap_prices)
        solution = self._solve(
            redispatch.facing(scheduled, awards.schedule, available[:today]), "real time"
        )
        solution.require("Real time")
        return awards, redispatch.outcome_after(
            awards, solution, available[:today], value_storage=False
        )

    def _foresee(
        self, program: Program, market: Market, available: np.ndarray, today: int
    ) -> tuple[Awards, Outcome]:
        balancing = Balancing(program, market.system)
        solution = self._solve(balancing.with_foresight(available), "foresight")
        outcome = balancing.outcome(solution.require("Perfect foresight"), available)
        outcome = outcome.window(slice(today))
        return without_products(
            market.window(slice(today)), outcome.dispatch, solution.gap
        ), outcome

    def _solve(self, program: Program, task: str) -> Solution:
        search = Search(program, self.choice.for_task(task))
        return search.priced(self.market.rules.commitment == "rounded")

    def _bridge(
        self,
        program: Program,
        market: Market,
        available: np.ndarray,
        past: np.ndarray,
        day: tuple[int, int],
    ) -> None:
        """After a failed day, go on from its best dispatch, or else from the day before."""
        start, end = day
        try:
            _, outcome = self._foresee(program.relaxed(), market, available, end - start)
        except SolveError:
            for variable, at in self.columns.items():
                if start and not variable.endswith(("start_up", "shut_down")):
                    put(past, at[start:end], take(past, at[start - 1]))
        else:
            self._remember(outcome.dispatch, past, start)
            put(past, np.flatnonzero(self.program.integer), past[self.program.integer].round())

    def _remember(self, dispatch: Dispatch, past: np.ndarray, start: int) -> None:
        for variable, at in self.columns.items():
            values = dispatch.values[variable]
            put(past, at[start : start + len(values)], values)

    def _drained(self, schedule: Dispatch, actual: Dispatch, past: np.ndarray, start: int) -> float:
        """The worth of the energy that storage which sells has lost over the day."""
        total = 0.0
        for (variable, name), worth in self.job.worth.items():
            unit = self.market.names[variable.split("-")[0]].get_loc(name)
            if start:
                before = past[self.columns[variable][start - 1, unit]]
            elif self.job.one_day and name in self.cyclic[variable]:
                before = schedule.values[variable][-1, unit]
            else:
                before = self.initial[variable][name]
            total += worth * (before - actual.values[variable][-1, unit])
        return total


def _same_bounds(one: Program, other: Program) -> bool:
    return np.array_equal(one.row_lower, other.row_lower) and np.array_equal(
        one.row_upper, other.row_upper
    )
