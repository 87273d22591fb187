"""One piece of a study: day-ahead, real time and settlement, day after day."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.clearing.clear import clear
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.exercise import with_exercise
from pypsa_flexoptions.day_ahead.stocks import priced_in_study
from pypsa_flexoptions.design.settings import PERFECT_FORESIGHT
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.real_time.dispatcher import Happened
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.day import Day, foresee, redispatch
from pypsa_flexoptions.study.pieces import Job, State, build_model
from pypsa_flexoptions.study.record import Record
from pypsa_flexoptions.study.stock_book import StockBook
from pypsa_flexoptions.system.dispatch import OPERATION
from pypsa_flexoptions.system.programs import program_of
from pypsa_flexoptions.system.steering import Window
from pypsa_flexoptions.system.step_limits import Past
from pypsa_flexoptions.system.stocks import BUDGET, Path, Stocks
from pypsa_flexoptions.system.tables import active

_STOCKS = "stocks"  # in a `State`: cases x the three rows of a `StockBook` x stocks
_OUTPUTS, _SWITCHES = "outputs", "switches"  # the same: cases x the two fields of `Past`
_BUDGET_ROWS = rf"({PREFIX}\w+-)?Generator-e_sum_"


def run_piece(job: Job, state: State | None) -> xr.Dataset:
    """`state` is what the piece before left behind; None at the start of a block."""
    with _pypsa.quiet():
        return _Days(job, state).run()


class _Days:
    """Each case is a history of its own: what really happened is what its next day starts from."""

    def __init__(self, job: Job, state: State | None) -> None:
        self.job, self.market, n = job, job.market, job.network
        self.choice = SolverChoice.silent(job.schedule.solver_name, job.schedule.solver_options)
        self.layout = build_model(n, self.market, job.schedule)
        if job.extra_functionality is not None:
            job.extra_functionality(n, n.snapshots)
        self.program = _without_horizon(
            program_of(n.model, self.market.system), self.market.system.stocks
        )
        _pypsa.drop_model(n)
        self.budgets = self.program.rows_like(_BUDGET_ROWS)
        if job.history is not None and self.program.spans()[~self.budgets].max() > job.history:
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
        cases, before = range(len(job.cases.labels)), job.windows[0][0]
        self.books = [StockBook(job, None if state is None else state[_STOCKS][c]) for c in cases]
        self.past = np.zeros((len(cases), len(self.program.cost)))
        if earlier := state or job.lead_up:
            for variable, at in self.columns.items():
                for case, past in enumerate(self.past):
                    put(past, at[:before], earlier[variable][case] if state else earlier[variable])
        self.last_steps = [self._last_steps(state, case) for case in cases]
        self._last: tuple[np.ndarray, Awards] | None = None

    def run(self) -> xr.Dataset:
        job, edges = self.job, self.job.steps.edges
        days = [(int(edges[start]), int(edges[end])) for start, end, _ in job.windows]
        record = Record(self.market, days, len(self.past))
        for number, (start, end, ahead) in enumerate(job.windows):
            self._last, span = None, slice(start, ahead)
            market, steps, cases = (
                self.market.window(span),
                job.steps.window(span),
                job.cases.window(job.steps.within(span)),
            )
            today = market.window(slice(end - start))
            run = foresee if market.rules.kind == PERFECT_FORESIGHT else self._trade
            for case, (past, book) in enumerate(zip(self.past, self.books, strict=True)):
                day = Day(
                    self._window(start, ahead, past, book),
                    market,
                    Window(end - start, ahead == job.last, book.behind),
                    steps,
                    cases.available[..., case],
                    cases.outages.in_case(case),
                    self.last_steps[case],
                    self.choice,
                )
                try:
                    awards, happened = run(day)
                except SolveError as error:
                    record.fail(number, case, str(error))
                    book.close(slice(start, end), self._bridge(day, past, start))
                    self.last_steps[case] = Past.of(market.system)
                    continue
                stocks = book.close(slice(start, end), happened.outcome.path)
                outcome = happened.outcome.charged(market.system.stocks, stocks.cost)
                record.add(
                    number,
                    case,
                    today.by_step(steps.window(slice(end - start))),
                    awards,
                    outcome,
                    stocks,
                )
                self._remember(happened.values, past, start)
                self.last_steps[case] = happened.past
        return record.dataset(self._state(), job.notes)

    def _state(self) -> State:
        end = self.job.windows[-1][1]
        kept = slice(max(end - (self.job.history or 1), 0), end)
        state = {
            variable: np.stack([take(past, at[kept]) for past in self.past])
            for variable, at in self.columns.items()
        }
        state[_STOCKS] = np.stack([book.state for book in self.books])
        state[_OUTPUTS] = np.stack([own.output for own in self.last_steps])
        switches = [own.switches for own in self.last_steps]
        if (length := max(own.shape[1] for own in switches)) and self.market.system.starters.size:
            state[_SWITCHES] = np.stack(
                [np.pad(own, ((0, 0), (0, length - own.shape[1]), (0, 0))) for own in switches]
            )
        return state

    def _last_steps(self, state: State | None, case: int) -> Past:
        """As the piece before left them; else as the plan's lead-up, or `p_init`, has them."""
        system, paces = self.market.system, self.market.system.paces
        if state is not None:
            left = Past.of(system, state[_OUTPUTS][case])
            return replace(left, switches=state[_SWITCHES][case]) if _SWITCHES in state else left
        if self.job.lead_up is not None:
            outputs = self.program.columns_of(paces.component + "-p", paces.name)
            return Past.of(system, take(self.past[case], outputs[self.job.windows[0][0] - 1]))
        tables = [active(self.job.network, c) for c in dict.fromkeys(paces.component)]
        return Past.of(
            system, np.concatenate([table["p_init"].to_numpy(float) for table in tables])
        )

    def _window(self, start: int, stop: int, past: np.ndarray, book: StockBook) -> Program:
        """A generator may use what is left of its budget, and no more."""
        program, stocks = (
            self.program.window(start, stop, past, self.budgets),
            self.market.system.stocks,
        )
        own = stocks.component == BUDGET
        for name, block in program.rows.items():
            if re.match(_BUDGET_ROWS, name):
                put(program.row_upper, block.of(stocks.name[own]), book.left[own])
        # A unit that had failed can come back at any output.
        for bounds, free in ((program.row_lower, -np.inf), (program.row_upper, np.inf)):
            bounds[np.isnan(bounds)] = free
        return program

    def _trade(self, day: Day) -> tuple[Awards, Happened]:
        """Cases that start the day alike share its day-ahead market."""
        program, market, window = day.program, day.market, day.window
        start = np.r_[program.row_lower, program.row_upper, window.behind]
        if self._last is None or not np.array_equal(start, self._last[0]):
            priced = priced_in_study(
                with_exercise(program, market, self.layout), market, self.layout, window
            )
            solved = clear(priced, market, self.layout, self.choice, window)
            if solved.awards is None:
                raise solved.solution.failure("The day-ahead market")
            self._last = start, solved.awards
        return redispatch(day, self._last[1], self.job.schedule.real_time, self.job.rounded)

    def _bridge(self, day: Day, past: np.ndarray, start: int) -> Path | None:
        """After a failed day, go on from its best dispatch, or else from the day before."""
        try:
            _, happened = foresee(replace(day, program=day.program.relaxed()))
        except SolveError:
            for variable, at in self.columns.items():
                if start and not variable.endswith(("start_up", "shut_down")):
                    put(past, at[start : start + day.window.binding], take(past, at[start - 1]))
            return None
        self._remember(happened.values, past, start)
        put(past, np.flatnonzero(self.program.integer), past[self.program.integer].round())
        return happened.outcome.path

    def _remember(self, values: dict[str, np.ndarray], past: np.ndarray, start: int) -> None:
        for variable, at in self.columns.items():
            put(past, at[start : start + len(values[variable])], values[variable])


def _without_horizon(program: Program, stocks: Stocks) -> Program:
    """Without the caps and `e_sum_min`, which no single day can hold. The plan prices them."""
    caps = [prefix + name for name in stocks.global_rows for prefix in ("", PREFIX + "expected-")]
    dropped = {*caps, *(name for name in program.rows if re.match(_BUDGET_ROWS + "min", name))}
    program = program.without_rows(program.rows_named(dropped))
    return replace(program, rows={k: v for k, v in program.rows.items() if k not in dropped})
