"""One piece of a study: day-ahead, real time and settlement, day after day."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.clearing.clear import clear
from pypsa_flexoptions.day_ahead.awards import Awards, without_products
from pypsa_flexoptions.day_ahead.exercise import with_exercise
from pypsa_flexoptions.day_ahead.expectations import expected_prices
from pypsa_flexoptions.day_ahead.stocks import priced_in_study
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import PERFECT_FORESIGHT
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.real_time.redispatch import Redispatch
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.pieces import Job, State, build_model
from pypsa_flexoptions.study.record import Record
from pypsa_flexoptions.study.stock_book import StockBook
from pypsa_flexoptions.system.balancing import Balancing
from pypsa_flexoptions.system.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.outcome import Outcome
from pypsa_flexoptions.system.programs import program_of
from pypsa_flexoptions.system.steering import Window
from pypsa_flexoptions.system.stocks import BUDGET, Path, Stocks

_STOCKS = "stocks"  # in a `State`: cases x the three rows of a `StockBook` x stocks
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
        self.power_flow = PowerFlow(n, self.market.grid)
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
        self._last: tuple[np.ndarray, Awards, Redispatch] | None = None

    def run(self) -> xr.Dataset:
        job = self.job
        record = Record(self.market, job.windows, len(self.past))
        for day, (start, end, ahead) in enumerate(job.windows):
            self._last, market = None, self.market.window(slice(start, ahead))
            run = self._foresee if market.rules.kind == PERFECT_FORESIGHT else self._trade
            for case, (past, book) in enumerate(zip(self.past, self.books, strict=True)):
                program = self._window(start, ahead, past, book)
                window = Window(end - start, ahead == job.last, book.behind)
                available = job.cases.available[start:ahead, :, case]
                try:
                    awards, outcome = run(program, market, window, available)
                except SolveError as error:
                    record.fail(day, case, str(error))
                    book.close(
                        slice(start, end),
                        self._bridge(program, market, window, available, past, start),
                    )
                    continue
                stocks = book.close(slice(start, end), outcome.path)
                record.add(
                    day, case, awards, outcome.charged(market.system.stocks, stocks.cost), stocks
                )
                self._remember(outcome.dispatch, past, start)
        end = job.windows[-1][1]
        kept = slice(max(end - (job.history or 1), 0), end)
        state = {
            variable: np.stack([take(past, at[kept]) for past in self.past])
            for variable, at in self.columns.items()
        }
        state[_STOCKS] = np.stack([book.state for book in self.books])
        return record.dataset(state, job.notes)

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
        return program

    def _trade(
        self, program: Program, market: Market, window: Window, available: np.ndarray
    ) -> tuple[Awards, Outcome]:
        """Cases that start the day alike share its day-ahead market."""
        system, today = market.system, slice(window.binding)
        start = np.r_[program.row_lower, program.row_upper, window.behind]
        if self._last is None or not np.array_equal(start, self._last[0]):
            priced = priced_in_study(
                with_exercise(program, market, self.layout), market, self.layout, window
            )
            solved = clear(priced, market, self.layout, self.power_flow, self.choice, window)
            if solved.awards is None:
                raise solved.solution.failure("The day-ahead market")
            self._last = start, solved.awards, Redispatch(program, system, window)
        _, awards, real_time = self._last
        known = np.vstack([available[today], system.mean[window.binding :]])
        solution = real_time.solve(
            real_time.facing(real_time.scheduled(awards.schedule), known),
            expected_prices(market, awards, known),
            self.choice.for_task("real time"),
            self.job.rounded,
        )
        outcome = real_time.outcome(solution.require("Real time"), known)
        return awards.window(today), outcome.window(today)

    def _foresee(
        self, program: Program, market: Market, window: Window, available: np.ndarray
    ) -> tuple[Awards, Outcome]:
        balancing, today = Balancing(program, market.system, window), slice(window.binding)
        search = Search(
            balancing.facing(balancing.base, available), self.choice.for_task("foresight")
        )
        solution = search.priced(market.rules.commitment == "rounded").require("Perfect foresight")
        outcome = balancing.outcome(solution, available).window(today)
        return without_products(market.window(today), outcome.dispatch, solution.gap), outcome

    def _bridge(
        self,
        program: Program,
        market: Market,
        window: Window,
        available: np.ndarray,
        past: np.ndarray,
        start: int,
    ) -> Path | None:
        """After a failed day, go on from its best dispatch, or else from the day before."""
        try:
            _, outcome = self._foresee(program.relaxed(), market, window, available)
        except SolveError:
            for variable, at in self.columns.items():
                if start and not variable.endswith(("start_up", "shut_down")):
                    put(past, at[start : start + window.binding], take(past, at[start - 1]))
            return None
        self._remember(outcome.dispatch, past, start)
        put(past, np.flatnonzero(self.program.integer), past[self.program.integer].round())
        return outcome.path

    def _remember(self, dispatch: Dispatch, past: np.ndarray, start: int) -> None:
        for variable, at in self.columns.items():
            values = dispatch.values[variable]
            put(past, at[start : start + len(values)], values)


def _without_horizon(program: Program, stocks: Stocks) -> Program:
    """Without the caps and `e_sum_min`, which no single day can hold. The plan prices them."""
    caps = [prefix + name for name in stocks.global_rows for prefix in ("", PREFIX + "expected-")]
    dropped = {*caps, *(name for name in program.rows if re.match(_BUDGET_ROWS + "min", name))}
    program = program.without_rows(program.rows_named(dropped))
    return replace(program, rows={k: v for k, v in program.rows.items() if k not in dropped})
