"""The limits that hold from one step to the next: ramps, and fast starts' times up and down."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.operation.balancing import physical_part
from pypsa_flexoptions.operation.refining import refined
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.operation.switching import SWITCH_TIE_BREAK
from pypsa_flexoptions.solving.program import SELDOM, Program, entries, put, take
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.system import System

RAMP, UP_TIME, _TRANSITION = "step-ramp", "step-up-time", "step-transition"
# Named as one of PyPSA's limits on a unit, so that it gives way to the schedule as they do.
DOWN_TIME = "Generator-step-down-time"
_ROUNDING = 1e-9  # of a position among the snapshots
_RANGE = 2  # times the capacity: the furthest that a unit can move, if it runs both ways


@dataclass(frozen=True)
class Past:
    """What the steps before the first one left."""

    output: np.ndarray  # by unit of `RampLimits`; NaN if it is not known
    ages: np.ndarray  # by earlier step: how many snapshots ago it began
    switches: np.ndarray  # (starts, stops) x earlier steps x fast starts
    ordered: np.ndarray  # coming steps x fast starts: the starts that are ordered

    @classmethod
    def of(cls, system: System, output: np.ndarray | float = np.nan) -> Past:
        output, none = (
            np.broadcast_to(output, system.ramp_limits.name.shape),
            (0, len(system.starters)),
        )
        return cls(output, np.zeros(0), np.zeros((2, *none)), np.zeros(none))

    def binding(self, system: System, positions: np.ndarray) -> np.ndarray:
        """(up, down) x positions x fast starts: how much must still run, and must still rest."""
        ages = (positions[:, None] + self.ages)[..., None]
        recent = ages < least_times(system)[:, None, None] - _ROUNDING
        return (recent * self.switches[:, None]).sum(axis=2)


def left_by(
    program: Program,
    system: System,
    happened: Steps,
    x: np.ndarray,
    past: Past,
    ordered: np.ndarray | None = None,
) -> Past:
    """What the first steps of the dispatch `x` leave, as far as it still matters."""
    count, snapshots = len(happened), len(happened.counts)
    ages = np.r_[past.ages + snapshots, snapshots - happened.position]
    columns = [
        program.positions(f"Generator-{a}", system.starters) for a in ("start_up", "shut_down")
    ]
    switches = np.hstack([past.switches, take(x, np.array(columns)[:, :count])])
    recent = ages < least_times(system).max(initial=0)
    output = take(x, system.ramp_limits.columns(program, "p")[count - 1, :, 0])
    ordered = past.ordered[:0] if ordered is None else ordered
    return Past(output, ages[recent], switches[:, recent], ordered)


def rested(program: Program, system: System, past: Past) -> Program:
    """For a schedule: a fast start that stopped within a snapshot rests for its whole time down."""
    if not past.ages.size or (block := program.rows.get(_pypsa.MIN_DOWN_ROWS)) is None:
        return program
    program, rows = program.copy(), block.of(system.starters)
    free = (1 - past.binding(system, np.arange(len(rows)))[1]).clip(min=0)
    put(program.row_upper, rows, np.minimum(take(program.row_upper, rows), free))
    return program


def _within_least_time(system: System, steps: Steps, way: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each lag in steps, and whether a start (`way` 0) or a stop (1) that long ago still binds.

    That is for the steps from `lag` on, by fast start.
    """
    position, least = steps.position, least_times(system)[way]
    for lag in range(len(steps)):
        age = position[lag:] - position[: len(steps) - lag]
        if not (binds := (age[:, None] < least - _ROUNDING) | (lag == 0)).any():
            return
        yield lag, binds


def least_times(system: System) -> np.ndarray:
    """(up, down) x fast starts, in snapshots."""
    ramp_limits = system.ramp_limits
    units = ramp_limits.find(np.full(len(system.starters), "Generator", object), system.starters)
    return np.array([ramp_limits.min_up[units], ramp_limits.min_down[units]])


def in_steps(
    model: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """The physical model on `steps`. `capacity` is by unit of `RampLimits`."""
    if not steps.are_finer:
        return model
    model = physical_part(model, system)
    program = refined(model, system, steps)
    if system.starters.size:  # they start and stop in any step
        program = _with_transitions(program, model, system.starters)
        for way in ("up", "down"):
            program = _with_least_time(program, model, system, steps, past, way)
    return _with_ramps(program, steps.system(system), steps, capacity, past)


def _per_step(system: System, steps: Steps, capacity: np.ndarray) -> np.ndarray:
    """Steps x units x directions, in MW."""
    most = system.ramp_limits.per_hour(steps.hours, capacity) * steps.hours[:, None, None]
    return np.minimum(most, _RANGE * capacity[:, None])


def _with_ramps(
    program: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """Rows (step, unit, direction). Into a new snapshot only PyPSA's own limit holds so far."""
    ramp_limits = system.ramp_limits
    most = _per_step(system, steps, capacity)
    jump = (
        ramp_limits.switch
        * np.nan_to_num(capacity, posinf=0)[:, None]
        * ramp_limits.committable[:, None]
    )
    is_starter = (ramp_limits.component == "Generator") & np.isin(ramp_limits.name, system.starters)
    has_rate = most < _RANGE * capacity[:, None]
    limited = has_rate | (is_starter[:, None] & (ramp_limits.switch < 1))
    buyers = ramp_limits.find(system.buyers.component, system.buyers.name)
    limited[:, buyers[~system.buyers.is_load]] = False
    limited &= np.isfinite(most)
    limited[0, np.isnan(past.output)] = False
    most = np.where(limited, most, 0.0)
    # A start may take a unit to its start-up limit, or as far as its ramp does if that is further.
    beyond_rate = np.where(has_rate, (jump - most).clip(min=0), jump - most)

    output, status, start, stop = (
        program.columns_of(ramp_limits.component + f"-{attr}", ramp_limits.name)[..., None]
        for attr in ("p", "status", "start_up", "shut_down")
    )
    rows = np.where(limited, limited.cumsum().reshape(limited.shape) - 1, -1)
    matrix = entries(
        (int(limited.sum()), len(program.cost)),
        (rows, output, SIGN),
        (rows[1:], output[:-1], -SIGN),
        (rows, status, -most),
        (rows[..., :1], start, -beyond_rate[..., :1]),
        (rows[..., 1:], stop, -jump[..., 1:]),
    )
    program = program.with_block(RAMP, limited, matrix, SELDOM)
    inside = np.where(steps.offset[:, None, None] > 0, program.rows[RAMP].index, -1)
    put(program.row_upper, inside, most * ~ramp_limits.committable[:, None])
    return program


def follow_schedule(
    program: Program, system: System, steps: Steps, x: np.ndarray, capacity: np.ndarray, past: Past
) -> None:
    """Into a new snapshot, a unit can move as its schedule `x` does, and one step's ramp more."""
    if not steps.are_finer:
        return
    ramp_limits, rows = system.ramp_limits, program.rows[RAMP].index
    most = np.nan_to_num(_per_step(system, steps, capacity), posinf=0)
    status = take(x, program.columns_of(ramp_limits.component + "-status", ramp_limits.name), 1.0)
    allowed = most * ~ramp_limits.committable[:, None]
    allowed[0] += SIGN * np.nan_to_num(past.output)[:, None]
    scheduled = take(program.matrix @ x, rows) + most * status[..., None]
    opening = np.where(steps.offset[:, None, None] == 0, rows, -1)
    put(program.row_upper, opening, np.maximum(allowed, scheduled))


def _with_transitions(program: Program, coarse: Program, names: np.ndarray) -> Program:
    """A status changes by its starts less its stops. PyPSA's rows in `coarse` have the first."""
    status, start, stop = (
        program.positions(f"Generator-{attr}", names)
        for attr in ("status", "start_up", "shut_down")
    )
    row = np.arange(status.size).reshape(status.shape)  # steps x units
    terms = (row, status, 1.0), (row[1:], status[:-1], -1.0), (row, start, -1.0), (row, stop, 1.0)
    matrix = entries((row.size, len(program.cost)), *terms)
    program = program.with_block(_TRANSITION, row >= 0, matrix)
    program.cost[start[program.cost[start] == 0]] = SWITCH_TIE_BREAK
    before = np.zeros(status.shape)
    before[0] = -coarse.row_lower[coarse.rows["Generator-com-transition-start-up"].of(names)[0]]
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, program.rows[_TRANSITION].index, before)
    return program


def _with_least_time(
    program: Program, coarse: Program, system: System, steps: Steps, past: Past, way: str
) -> Program:
    """Up: recent starts are at most the status. Down: recent stops, at most one less the status."""
    names, is_down = system.starters, int(way == "down")
    status = program.positions("Generator-status", names)
    switch = program.positions("Generator-shut_down" if is_down else "Generator-start_up", names)
    row = np.arange(status.size).reshape(status.shape)  # steps x units
    recent = [
        (np.where(binds, row[lag:], -1), switch[: len(steps) - lag], 1.0)
        for lag, binds in _within_least_time(system, steps, is_down)
    ]
    matrix = entries((row.size, len(program.cost)), (row, status, 1 if is_down else -1), *recent)
    name = DOWN_TIME if is_down else UP_TIME
    program = program.with_block(name, row >= 0, matrix)

    # Switches before the first step count too: those of earlier steps, and those that PyPSA knows.
    bound = is_down - past.binding(system, steps.position)[is_down]
    if (block := coarse.rows.get(f"Generator-com-{way}-time")) is not None:
        bound = np.minimum(bound, take(coarse.row_upper, block.of(names), np.inf)[steps.owner])
    put(program.row_upper, program.rows[name].index, bound)
    return program
