"""One chunk of a study: day-ahead, real time, replay and settlement, day after day."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.adequacy import percentile_remarks
from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.clearing.clear import clear
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.energy_limits import priced_in_study
from pypsa_flexoptions.day_ahead.exercise import with_exercise
from pypsa_flexoptions.day_ahead.sellers import without_failed
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.opening import opened_with
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.programs import program_of
from pypsa_flexoptions.operation.shortage import LastResort, with_shortage
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import rested
from pypsa_flexoptions.real_time.dispatcher import RealTimeResult
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.study.benchmarks import FORESIGHT, Benchmark, Day, redispatch
from pypsa_flexoptions.study.chunks import Job, State, build_model
from pypsa_flexoptions.study.history import History
from pypsa_flexoptions.study.record import Record
from pypsa_flexoptions.system.energy_limits import EnergyLimits


def run_chunk(job: Job, states: list[State] | None) -> xr.Dataset:
    """`states` are what the chunk before left of each case; None at the start of a block."""
    with _pypsa.quiet():
        return _Days(job).run(states)


class _Days:
    """Each case is a history of its own: what really happened is what its next day starts from."""

    def __init__(self, job: Job) -> None:
        self.job, self.market, n, system = job, job.market, job.network, job.market.system
        self.choice = SolverChoice.silent(job.schedule.solver_name, job.schedule.solver_options)
        self.layout = build_model(n, self.market, job.schedule, _may_fail(job.cases.outages))
        if job.extra_functionality is not None:
            job.extra_functionality(n, n.snapshots)
        program = _without_horizon(program_of(n.model, system), system.energy_limits)
        self.program = opened_with(program, system.energy_limits, job.brought)
        _pypsa.drop_model(n)
        spans = self.program.spans()[~self.program.rows_of_kind(Kind.BUDGET)]
        if job.history is not None and spans.max() > job.history:
            raise InputError(
                "A constraint of `extra_functionality` spans more snapshots than a study carries "
                f"from day to day ({job.history}). Write it snapshot by snapshot."
            )
        self._last: tuple[np.ndarray, Awards] | None = None

    def run(self, states: list[State] | None) -> xr.Dataset:
        job, edges = self.job, self.job.steps.edges
        cases = range(len(job.cases.labels))
        histories = [History(job, self.program, states[c] if states else None) for c in cases]
        days = [(int(edges[start]), int(edges[end])) for start, end, _ in job.windows]
        has_own_costs = job.extra_functionality is not None
        record = Record(job.network, self.market, days, len(histories), has_own_costs, job.planned)
        for number in range(len(days)):
            self._last = None
            for case, history in enumerate(histories):
                self._run_day(number, case, history, record)
        remarks = percentile_remarks(self.market, self.layout.percentiles)
        return record.dataset([history.state() for history in histories], job.notes, remarks)

    def _run_day(self, number: int, case: int, history: History, record: Record) -> None:
        """Run the day, book what it hands on, replay and settle it, and carry its end forward."""
        start, end, _ = self.job.windows[number]
        day = self._day(number, case, history)
        try:
            product = day.market.rules.product
            awards, result = (product.run if isinstance(product, Benchmark) else self._trade)(day)
        except SolveError as error:
            record.fail(number, case, str(error))
            best = _best_effort(day)
            history.book.close(slice(start, end), best.outcome.path if best else None)
            history.bridge(start, end, best)
            return
        energy = history.book.close(slice(start, end), result.outcome.path)
        steps = day.steps.window(slice(end - start))
        market = day.market.window(slice(end - start)).by_step(steps)
        outcome = result.outcome.charged(market.system.energy_limits, energy.cost)
        replay = Replay(
            self.job.network, market.system, steps, awards.operating, outcome, history.trail
        )
        record.add(number, case, market, awards, replay, energy)
        history.add(start, result, replay.onward())
        if day.rolling is not None and not day.rolling.is_perfect:
            history.experience = history.experience.after(market, awards, outcome)

    def _day(self, number: int, case: int, history: History) -> Day:
        job, (start, end, ahead) = self.job, self.job.windows[number]
        span = slice(start, ahead)
        cases = job.cases.window(job.steps.within(span))
        return Day(
            program=history.program(start, ahead),
            market=self.market.window(span),
            window=Window(end - start, ahead == job.last, history.book.behind),
            steps=job.steps.window(span),
            available=cases.available[..., case],
            outages=cases.outages.in_case(case),
            past=history.past,
            choice=self.choice,
            rolling=job.schedule.real_time,
            rounded=job.rounded,
            experience=history.experience,
        )

    def _trade(self, day: Day) -> tuple[Awards, RealTimeResult]:
        """Cases that start the day alike share its day-ahead market."""
        program = rested(day.program, day.market.system, day.past)
        start = np.r_[program.row_lower, program.row_upper, day.window.behind]
        start = np.r_[start, day.experience.caution, day.experience.markup]
        start = np.r_[start, day.outages.was_out[0], day.known_outages.out.ravel()]
        if self._last is None or not np.array_equal(start, self._last[0]):
            self._last = start, self._clear(program, day)
        return redispatch(day, self._last[1])

    def _clear(self, program: Program, day: Day) -> Awards:
        """A shortage is priced as in real time, so that yesterday's leaves today a market."""
        market, window, layout = day.market, day.window, self.layout
        program = priced_in_study(with_exercise(program, market, layout), market, layout, window)
        program = with_shortage(program, market.system, Kind.MARKET)
        given = market, layout, self.choice, window, day.known_outages, day.experience
        solved = clear(program, *given)
        if "infeasible" in solved.solution.condition:
            program = without_failed(program, market, day.known_outages)
            solved = clear(LastResort.of(program).eased(program, self.choice.open()), *given)
        if solved.awards is None:
            raise solved.solution.failure("The day-ahead market")
        return solved.awards


def _may_fail(outages: Outages) -> np.ndarray:
    return outages.name[outages.out.any(axis=(0, 2))]


def _best_effort(day: Day) -> RealTimeResult | None:
    """A failed day's dispatch under perfect foresight, with commitment relaxed, if there is one."""
    try:
        return FORESIGHT.run(replace(day, program=day.program.relaxed()))[1]
    except SolveError:
        return None


def _without_horizon(program: Program, energy_limits: EnergyLimits) -> Program:
    """Without the caps and `e_sum_min`, which no single day can hold. The plan prices them."""
    caps = energy_limits.global_rows
    dropped = [
        name
        for name, block in program.rows.items()
        if (block.copy_of or name) in caps or Kind.LEAST_ENERGY in block.kind
    ]
    program = program.without_rows(program.rows_named(*dropped))
    return replace(program, rows={k: v for k, v in program.rows.items() if k not in dropped})
