"""One chunk of a study: day-ahead, real time, replay and settlement, day after day."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import xarray as xr
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.adequacy import percentile_remarks
from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.energy_limits import priced_in_study
from pypsa_flexoptions.day_ahead.exercise import with_exercise
from pypsa_flexoptions.day_ahead.sellers import without_failed
from pypsa_flexoptions.errors import InputError, SolveError
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.opening import opened_with
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.shortage import LastResort, with_shortage
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.operation.step_limits import rested
from pypsa_flexoptions.plugin.building import build_market, build_physics
from pypsa_flexoptions.real_time.dispatcher import RealTimeResult
from pypsa_flexoptions.solving.coarse import in_coarse_steps
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.stages.stage import NOT_YET, Actuals, Case, Day, Position, run
from pypsa_flexoptions.study.benchmarks import FORESIGHT
from pypsa_flexoptions.study.chunks import Job, State
from pypsa_flexoptions.study.coarse_steps import look_ahead_steps
from pypsa_flexoptions.study.history import History
from pypsa_flexoptions.study.record import Record
from pypsa_flexoptions.system.energy_limits import EnergyLimits

_last_build: dict[object, Network] = {}  # of this process, by its `build_key`


def run_chunk(job: Job, states: list[State] | None) -> xr.Dataset:
    """`states` are what the chunk before left of each case; None at the start of a block."""
    with _pypsa.quiet():
        return _Days(job).run(states)


def forget_build() -> None:
    _last_build.clear()


def _with_model(job: Job) -> Network:
    """A copy of the job's network with PyPSA's model, which the next design can have too."""
    if (built := _last_build.get(job.build_key)) is None:
        forget_build()
        build_physics(job.network, job.market.snapshots, job.schedule.for_pypsa)
        built = _last_build[job.build_key] = job.network
    return _pypsa.copy_with_model(built)


class _Days:
    """Each case is a history of its own: what really happened is what its next day starts from."""

    def __init__(self, job: Job) -> None:
        began = time.monotonic()
        self.job = job = replace(job, network=_with_model(job))
        self.market = job.market
        self.choice = job.schedule.solver()
        program, self.layout = build_market(
            job.network,
            job.market,
            self.choice,
            job.extra_functionality,
            may_fail=_may_fail(job.cases.outages),
        )
        energy_limits = job.market.system.energy_limits
        program = _without_horizon(program, energy_limits)
        self.program = opened_with(program, energy_limits, job.brought)
        spans = self.program.spans()[~self.program.rows_of_kind(Kind.BUDGET)]
        if job.history is not None and spans.max() > job.history:
            raise InputError(
                "A constraint of `extra_functionality` spans more snapshots than a study carries "
                f"from day to day ({job.history}). Write it snapshot by snapshot."
            )
        self._last: tuple[np.ndarray, Awards] | None = None
        self._build_per_day = (time.monotonic() - began) / len(job.windows)

    def run(self, states: list[State] | None) -> xr.Dataset:
        job, edges = self.job, self.job.steps.edges
        cases = range(len(job.cases.labels))
        histories = [History(job, self.program, states[c] if states else None) for c in cases]
        days = [(int(edges[start]), int(edges[end])) for start, end, _ in job.windows]
        has_own_costs = job.extra_functionality is not None
        kept = job.planned, job.schedule.keep_dispatch
        record = Record(job.network, self.market, days, len(histories), has_own_costs, *kept)
        for number, day in enumerate(job.chunk.days):
            began = time.monotonic()
            self._last = None
            for case, history in enumerate(histories):
                self._run_day(number, case, history, record)
            job.tell(day, time.monotonic() - began + self._build_per_day)
        remarks = percentile_remarks(self.market, self.layout.percentiles)
        remarks += market_day.remarks(self.market)
        return record.dataset([history.state() for history in histories], job.notes, remarks)

    def _run_day(self, number: int, case: int, history: History, record: Record) -> None:
        """Run the day, book what it hands on, replay and settle it, and carry its end forward."""
        start, end, _ = self.job.windows[number]
        day = self._day(number, case, history)
        try:
            position = Position(day.program, awards=self._day_ahead(day))
            position = run(market_day.after_day_ahead(day.market.rules), day, position)
        except SolveError as error:
            record.fail(number, case, str(error))
            best = _best_effort(day)
            history.book.close(slice(start, end), best.outcome.path if best else None)
            history.bridge(start, end, best)
            return
        awards, (result,) = position.awards, position.outcomes
        energy = history.book.close(slice(start, end), result.outcome.path)
        steps = day.actuals.steps.window(slice(end - start))
        market = day.market.window(slice(end - start)).by_step(steps)
        outcome = result.outcome.charged(market.system.energy_limits, energy.cost)
        replay = Replay(
            self.job.network, market.system, steps, awards.operating, outcome, history.trail
        )
        record.add(number, case, market, awards, replay, energy)
        history.add(start, awards, result, replay.onward())
        if (rolling := day.actuals.rolling) is not None and not rolling.is_perfect:
            history.experience = history.experience.after(market, awards, outcome)

    def _day(self, number: int, case: int, history: History) -> Day:
        job, (start, end, ahead) = self.job, self.job.windows[number]
        span = slice(start, ahead)
        steps = job.steps.window(span)
        cases = job.cases.window(job.steps.within(span))
        market = self.market.window(span)
        program = history.program(start, ahead)
        coarse_steps = look_ahead_steps(program, market.system, job.schedule, end - start)
        outages = cases.outages.in_case(case)
        announced = outages.announced(steps.edges[1:] - 1)
        course = Case(
            cases.available[..., case], outages.in_coarse_steps(coarse_steps[steps.owner])
        )
        return Day(
            program=in_coarse_steps(program, coarse_steps),
            market=market,
            window=Window(end - start, ahead == job.last, history.book.behind),
            choice=self.choice,
            outages=announced.in_coarse_steps(coarse_steps),
            layout=self.layout,
            experience=history.experience,
            leeway=history.leeway(start, ahead),
            actuals=Actuals([course], steps, history.past, job.schedule.real_time, job.rounded),
        )

    def _day_ahead(self, day: Day) -> Awards:
        """Cases that start the day alike share its day-ahead market. A benchmark has none."""
        if not market_day.day_ahead(day.market.rules):
            return NOT_YET
        program = rested(day.program, day.market.system, day.actuals.past)
        start = np.r_[program.row_lower, program.row_upper, day.window.behind, day.leeway]
        start = np.r_[start, day.experience.caution, day.experience.markup]
        start = np.r_[start, day.actuals.cases[0].outages.was_out[0], day.outages.out.ravel()]
        if self._last is None or not np.array_equal(start, self._last[0]):
            self._last = start, _cleared(replace(day, program=program, actuals=NOT_YET))
        return self._last[1]


def _cleared(day: Day) -> Awards:
    """A shortage is priced as in real time, so that yesterday's leaves today a market."""
    market, layout = day.market, day.layout

    def cleared(program: Program) -> Awards:
        stages = market_day.day_ahead(market.rules)
        return run(stages, replace(day, program=program), Position(program)).awards

    program = with_exercise(day.program, market, layout)
    program = priced_in_study(program, market, layout, day.window)
    program = with_shortage(program, market.system, Kind.MARKET)
    try:
        return cleared(program)
    except SolveError as error:
        if "infeasible" not in error.condition:
            raise
    program = without_failed(program, market, day.outages)
    return cleared(LastResort.of(program).eased(program, day.choice.open()))


def _may_fail(outages: Outages) -> np.ndarray:
    return outages.name[outages.out.any(axis=(0, 2))]


def _best_effort(day: Day) -> RealTimeResult | None:
    """A failed day's dispatch under perfect foresight, with commitment relaxed, if there is one."""
    day = replace(day, program=day.program.relaxed())
    try:
        return run(FORESIGHT.stages, day, Position(day.program)).outcomes[0]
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
