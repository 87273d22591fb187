"""Reliability commitment: the operator adds slow units to the schedule for a cautious forecast."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, TypedDict

import numpy as np

from pypsa_flexoptions.checks.adequacy import beyond_levels
from pypsa_flexoptions.clearing.pricing import DAY_AHEAD
from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.result import Members, Result
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import Rules, Setting, between
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.forecasts.error_model import percentile_weights
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.shortage import solved_or_eased
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.operation.switching import Switches
from pypsa_flexoptions.solving.linear import Linear, numbered
from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.stages.stage import Day, Figure, Position, Stage
from pypsa_flexoptions.system.offers import RUNNING, SIGN
from pypsa_flexoptions.system.system import System

_TIE_BREAK = 1e-3  # for each unit and hour, so that none is added which is free and not needed
_ATTRS = ("status", "start_up", "shut_down", "p")
_ITEM = "make_whole_reliability"


class Settings(TypedDict, total=False):
    reliability_commitment: Annotated[
        float | None,
        Setting(
            "The percentile of net load, such as 97.5, for which the operator commits further slow "
            "units after the day-ahead market. It is capped at the outermost trigger. By default "
            "there is none.",
            between(50, 100, "PERCENT"),
        ),
    ]
    reliability_energy_weight: Annotated[
        float | None,
        Setting(
            "How much the cost of energy counts in that choice, against starts and minimum "
            "outputs.",
            between(0, 1, "SHARE"),
            0.01,
        ),
    ]


class _Added(Result):
    """Snapshots x generators and links x `_ATTRS`: what the operator adds to the schedule."""

    def by_step(self, values: np.ndarray, steps: Steps, market: Market) -> np.ndarray:
        """A unit starts or stops in a snapshot's first step."""
        lasts = np.isin(_ATTRS, ("status", "p"))
        return values * ((steps.offset == 0)[:, None, None] | lasts)

    def applied(self, schedule: Dispatch, values: np.ndarray) -> Dispatch:
        changed = dict(schedule.values)
        parts = np.split(values, [len(schedule.names["Generator"])], axis=1)
        for component, added in zip(("Generator", "Link"), parts, strict=True):
            for attr, change in zip(_ATTRS, np.moveaxis(added, -1, 0), strict=True):
                changed[f"{component}-{attr}"] = changed[f"{component}-{attr}"] + change
        return replace(schedule, values=changed)


def _units(market: Market) -> Members:
    units = market.system.ramp_limits
    return Members(units.component, units.name, is_stored=units.committable)


def _attrs(market: Market) -> tuple[str, ...]:
    return _ATTRS


_ADDED = _Added("added_{}", _units, (_attrs,))


def added_status(market: Market, awards: Awards) -> np.ndarray:
    """Snapshots x generators and links."""
    return awards.result(_ADDED, market)[..., 0]


def _added_capacity(market: Market, awards: Awards) -> np.ndarray:
    return added_status(market, awards) * market.system.given_capacity.clip(max=1e30)


class Reliability(Stage):
    """Virtual bids are gone, and the market's commitments stand.

    Fast starts count as available, but are left for real time to order, so their costs are no more
    certain than those of energy.
    """

    results = (_ADDED,)
    items = (_ITEM,)
    figures = (
        Figure(
            "reliability_commitment", "Capacity committed for reliability (MWh)", 0, _added_capacity
        ),
    )
    words = "the operator then commits further plants for a cautious forecast"

    def applies(self, rules: Rules) -> bool:
        return rules.setting("reliability_commitment") is not None

    def run(self, day: Day, position: Position) -> Position:
        rehearsal = Rehearsal(day.program, day.market, day.window, day.outages)
        added = _additions(rehearsal, position.awards.operating, day.choice.for_preparation())
        return position.with_result(_ADDED, added)

    def made_whole(self, market: Market, awards: Awards) -> dict[str, np.ndarray]:
        return {_ITEM: np.count_nonzero(added_status(market, awards), axis=0) > 0}

    def remarks(self, market: Market, awards: Awards | None = None) -> list[str]:
        percent = market.rules.setting("reliability_commitment")
        wanted = {f"The percentile {percent:g} of `reliability_commitment`": 100 - percent}
        return beyond_levels(market, wanted) if awards is None else []


def _additions(rehearsal: Rehearsal, schedule: Dispatch, choice: SolverChoice) -> np.ndarray:
    market, system, rules = rehearsal.market, rehearsal.market.system, rehearsal.market.rules
    scheduled = rehearsal.real_time.scheduled(schedule)
    planned = schedule.as_columns(scheduled)
    columns = system.ramp_limits.columns(scheduled, *_ATTRS)
    is_slow = system.is_slow
    capacity = schedule.capacity(system.ramp_limits)[is_slow]

    # Real time for the cautious forecast, in which slow units can be added at what that costs.
    size = schedule.buyer_size(market.buyers)
    program = _with_slow_units_free(
        scheduled, rehearsal.real_time.base, columns[:, is_slow], capacity
    )
    program = rehearsal.facing(program, _cautious_forecast(market, size), size)
    energy_weight = rules.setting("reliability_energy_weight")
    program = _at_commitment_cost(program, system, schedule, energy_weight)
    adding = _without_savings(program, columns[:, is_slow, :-1], planned, system)

    def solve(program: Program) -> Solution:
        return Search(program, choice.for_task("reliability")).priced(rules.commitment == "rounded")

    solution = solved_or_eased(solve, adding, choice).require(DAY_AHEAD)
    x = Switches(program).real(solution.x[: len(planned)])
    is_added = is_slow & (take(x - planned, columns[..., 0]) > 1e-6).any(axis=0)
    if is_added.any():
        x = _nearest_outputs(program, columns[:, is_added, -1], x, planned, choice)
    return take(x - planned, columns) * is_added[:, None]


def _cautious_forecast(market: Market, size: np.ndarray) -> np.ndarray:
    """Snapshots x buyers, in MW."""
    percent = market.rules.setting("reliability_commitment")
    buyers = market.buyers
    weights = percentile_weights(market.probabilities, 100 - percent)
    return (buyers.joint @ weights * size).clip(min=np.where(buyers.is_load, -np.inf, 0.0))


def _with_slow_units_free(
    program: Program, unscheduled: Program, columns: np.ndarray, capacity: np.ndarray
) -> Program:
    """Their statuses may rise, and the part of a unit that is added may produce."""
    (status, start, stop, output) = np.moveaxis(columns, -1, 0)
    program = program.copy()
    idle = (1 - take(program.lower, status)).clip(min=0) * capacity.clip(max=1e30)
    put(program.upper, output, take(program.upper, output) + idle)
    integer = program.integer.copy()
    for own in (status, start, stop):
        put(program.upper, own, take(unscheduled.upper, own))
        put(integer, own, take(unscheduled.integer, own))
    put(program.lower, np.r_[start, stop], 0.0)
    return replace(program, integer=integer)


def _at_commitment_cost(
    program: Program, system: System, schedule: Dispatch, energy_weight: float
) -> Program:
    """Shortages and what it costs to have a slow unit run count in full, all else by its weight."""
    units = system.ramp_limits
    is_slow = system.is_slow
    commitment = units.columns(program, "status", "start_up", "shut_down")
    in_full = program.columns_of_kind(Kind.SHORTAGE | Kind.SCARCITY)
    put(in_full, program.positions("Generator-p", system.names["Generator"][system.sheds]), True)
    put(in_full, commitment[:, is_slow], True)
    cost = program.cost * np.where(in_full, 1.0, energy_weight)

    at_minimum = _cost_of_minimum_output(program, system, schedule).clip(min=0)
    status = commitment[:, is_slow, 0]
    put(cost, status, take(cost, status) + (1 - energy_weight) * at_minimum[:, is_slow])
    hessian = energy_weight * program.hessian
    hessian.eliminate_zeros()
    return replace(program, cost=cost, hessian=hessian)


def _without_savings(
    program: Program, commitment: np.ndarray, planned: np.ndarray, system: System
) -> Program:
    """No addition to a unit is free. `commitment` is snapshots x units x status, start and stop.

    Keeping a unit on can spare it a start. The market has weighed that against the cost of energy,
    which hardly counts here, so the saving is taken back.
    """
    cost = take(program.cost, commitment)
    as_planned = cost * take(planned, commitment)
    can_save = (as_planned[..., 1:] > 0).any(axis=(0, 2))
    largest = np.abs(cost[:, can_save]).max(axis=(0, 2), initial=0)  # the rows are in this unit
    program = program.with_columns("saving", np.ones((1, len(largest)), bool), largest)
    columns, cost = (each[:, can_save].swapaxes(0, 1) for each in (commitment, cost))  # units first
    spent = (cost / largest[:, None, None] * Linear.of(columns)).sum().sum()
    least = as_planned[:, can_save].sum(axis=(0, 2)) / largest
    program = program.constrain("saving", spent + program.variable("saving"), at_least=least)

    status = commitment[..., 0]
    tie_break = _TIE_BREAK * system.money_scale * system.weight
    put(program.cost, status, take(program.cost, status) + tie_break)
    return program


def _cost_of_minimum_output(program: Program, system: System, schedule: Dispatch) -> np.ndarray:
    """Snapshots x units, weighted. A seller's fuel and emissions count as in its strike."""
    units, curves, offers = system.ramp_limits, system.curves, system.offers
    per_mw = take(program.cost, units.columns(program, "p")[..., 0])
    at_cost = replace(offers, given=np.zeros_like(offers.given)).bidding(
        np.stack([offers.cost] * 2, -1)
    )
    running_cost = system.valued(at_cost, system.draws).strike[..., 0] * offers.factor
    unit = np.where(offers.mode == RUNNING, units.find(offers.component, offers.name), -1)
    per_mw[:, unit[unit >= 0]] = running_cost[:, unit >= 0] * system.weight

    least = units.minimum * np.nan_to_num(schedule.capacity(units), posinf=0)
    cost = per_mw * least
    curve_of = curves.find(units.component + "-p", units.name)
    for curved in np.flatnonzero(curve_of >= 0):
        on_curves = curves.cost(np.broadcast_to(least[:, [curved]], curves.start.shape))
        cost[:, curved] += on_curves[:, curve_of[curved]] * system.weight[:, 0]
    return cost


def _nearest_outputs(
    program: Program, output: np.ndarray, x: np.ndarray, planned: np.ndarray, choice: SolverChoice
) -> np.ndarray:
    """`x` with the least change from the `planned` outputs that its statuses allow.

    Real time measures moves from this, which for a unit that was off is its minimum output.
    """
    is_output = np.zeros(len(x), bool)
    is_output[output] = True
    limits = program.rows_of_kind(Kind.CAPACITY | Kind.RAMP | Kind.BUDGET)
    others = np.where(program.columns_of_kind(Kind.RESERVE), 0.0, x)
    alone = program.select(limits & program.rows_touching(is_output), is_output, others)
    count = output.size
    alone = replace(alone, cost=np.zeros(count), hessian=entries((count, count)))
    alone = alone.with_columns("change", np.ones((*output.shape, 2), bool), 1.0)
    change = (SIGN * alone.variable("change")).sum()
    outputs = Linear.of(numbered(is_output)[output])
    alone = alone.constrain("change", outputs + change, equals=planned[output])
    x = x.copy()
    x[is_output] = choice.open().solve(alone).require(DAY_AHEAD).x[:count]
    return x
