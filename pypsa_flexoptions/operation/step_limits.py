"""The limits that hold from one step to the next: ramps, and fast starts' times up and down."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.balancing import physical_part
from pypsa_flexoptions.operation.refining import refined
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.operation.switching import SWITCH_TIE_BREAK
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import SELDOM, Program, put, take
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.system import System

_RAMP = "step-ramp"
_ROUNDING = 1e-9  # of a position among the snapshots
_RANGE = 2  # times the capacity: the furthest that a unit can move, if it runs both ways


@dataclass(frozen=True)
class Past:
    """What the steps before the first one left."""

    output: np.ndarray  # by unit of `RampLimits`; NaN if it is not known
    ages: np.ndarray  # by earlier step: how many snapshots ago it began
    switches: np.ndarray  # (starts, stops) x earlier steps x fast starts
    ordered: np.ndarray  # coming steps x the units that real time may start: the starts ordered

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


def _still_binding(switches: Linear, steps: Steps, least: np.ndarray) -> Linear:
    """Steps x fast starts: the sum of the starts or stops within each unit's `least` time."""
    recent = [switches.row]
    for lag in range(1, len(steps)):
        age = np.r_[np.full(lag, np.inf), steps.position[lag:] - steps.position[:-lag]]
        if not (binds := age[:, None] < least - _ROUNDING).any():
            break
        recent.append(switches.before(lag).where(binds).row)
    return Linear(np.stack(recent, axis=-1), switches.terms).sum()


def least_times(system: System) -> np.ndarray:
    """(up, down) x fast starts, in snapshots."""
    units = system.ramp_limits
    return np.array([units.min_up, units.min_down])[:, system.fast_units]


def in_steps(
    model: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """The physical model on `steps`. `capacity` is by unit of `RampLimits`."""
    if not steps.are_finer:
        return model
    model = physical_part(model, system)
    program = refined(model, system, steps)
    if system.starters.size:  # they start and stop in any step
        program = _with_transitions(program, model, system, system.fast_units, "step-transition")
        _never_free(program, system, system.fast_units, "start_up")
        program = _with_least_times(program, model, system, steps, past)
    return _with_ramps(program, steps.system(system), steps, capacity, past)


def _per_step(system: System, steps: Steps, capacity: np.ndarray) -> np.ndarray:
    """Steps x units x directions, in MW."""
    most = system.ramp_limits.per_hour(steps.hours, capacity) * steps.hours[:, None, None]
    return np.minimum(most, _RANGE * capacity[:, None])


def _with_ramps(
    program: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """Rows (step, unit, direction). Into a new snapshot only PyPSA's own limit holds so far."""
    units = system.ramp_limits
    ramp = _per_step(system, steps, capacity)
    has_rate = ramp < _RANGE * capacity[:, None]
    limited = _are_limited(system, has_rate, past) & np.isfinite(ramp)
    ramp = np.where(limited, ramp, 0.0)

    # A start may take a unit to its start-up limit, or as far as its ramp does if that is further.
    # A stop may come from as high as its shut-down limit.
    jump = units.switch * np.nan_to_num(capacity, posinf=0)[:, None] * units.committable[:, None]
    on_start = np.where(has_rate, (jump - ramp).clip(min=0), jump - ramp)
    on_switch = np.where(SIGN > 0, on_start, jump)

    output, status = (Linear.of(units.columns(program, attr)) for attr in ("p", "status"))
    switch = Linear.of(units.columns(program, "start_up", "shut_down"))
    excess = SIGN * (output - output.before()) - ramp * status - on_switch * switch
    # A unit that is not committable has no status, so its ramp is the bound.
    is_inside = steps.offset[:, None, None] > 0
    bound = np.where(is_inside, ramp * ~units.committable[:, None], np.inf)
    return program.constrain(
        _RAMP, excess, at_most=bound, where=limited, kind=Kind.MOVE, role=SELDOM
    )


def _are_limited(system: System, has_rate: np.ndarray, past: Past) -> np.ndarray:
    """Steps x units x directions: by a ramp rate, or by what a fast start reaches as it starts."""
    units, buyers = system.ramp_limits, system.buyers
    limited = has_rate.copy()
    limited[:, system.fast_units] |= units.switch[:, system.fast_units] < 1
    follows_weather = units.find(buyers.component, buyers.name)[~buyers.is_load]
    limited[:, follows_weather] = False
    limited[0, np.isnan(past.output)] = False
    return limited


def follow_schedule(
    program: Program, system: System, steps: Steps, x: np.ndarray, capacity: np.ndarray, past: Past
) -> None:
    """Into a new snapshot, a unit can move as its schedule `x` does, and one step's ramp more."""
    if not steps.are_finer:
        return
    ramp_limits, rows = system.ramp_limits, program.rows[_RAMP].index
    most = np.nan_to_num(_per_step(system, steps, capacity), posinf=0)
    status = take(x, program.columns_of(ramp_limits.component + "-status", ramp_limits.name), 1.0)
    allowed = most * ~ramp_limits.committable[:, None]
    allowed[0] += SIGN * np.nan_to_num(past.output)[:, None]
    scheduled = take(program.matrix @ x, rows) + most * status[..., None]
    opening = np.where(steps.offset[:, None, None] == 0, rows, -1)
    put(program.row_upper, opening, np.maximum(allowed, scheduled))


def _commitment(program: Program, system: System, units: np.ndarray) -> Iterator[Linear]:
    """Steps x the units at these positions: their statuses, starts and stops."""
    columns = system.ramp_limits.columns(program, "status", "start_up", "shut_down")[:, units]
    return map(Linear.of, np.moveaxis(columns, -1, 0))


def _with_transitions(
    program: Program, coarse: Program, system: System, units: np.ndarray, name: str
) -> Program:
    """A status changes by its starts less its stops. PyPSA's rows in `coarse` have the first."""
    limits = system.ramp_limits
    status, start, stop = _commitment(program, system, units)
    initial = np.zeros(status.shape)
    for component in set(limits.component[units]):
        own = limits.component[units] == component
        rows = coarse.rows[f"{component}-com-transition-start-up"].of(limits.name[units[own]])
        initial[0, own] = -coarse.row_lower[rows[0]]
    return program.constrain(name, status - status.before() - start + stop, equals=initial)


def _never_free(program: Program, system: System, units: np.ndarray, *attrs: str) -> None:
    """Give these units' starts or stops a tie-break, in place."""
    columns = system.ramp_limits.columns(program, *attrs)[:, units]
    is_free = take(program.cost, columns) == 0
    put(program.cost, np.where(is_free, columns, -1), SWITCH_TIE_BREAK * system.money_scale)


def with_real_switches(
    program: Program, coarse: Program, system: System, units: np.ndarray
) -> Program:
    """For the slow `units` that real time may start, in a program on steps that `coarse` is not.

    PyPSA lets a unit report a start or a stop that it does not make, which would widen its ramp.
    """
    program = _with_transitions(program, coarse, system, units, "slow-transition")
    _never_free(program, system, units, "start_up", "shut_down")
    status, start, stop = _commitment(program, system, units)
    program = program.constrain("slow-started", start - status, at_most=0.0)
    return program.constrain("slow-stopped", stop + status, at_most=1.0)


def _with_least_times(
    program: Program, coarse: Program, system: System, steps: Steps, past: Past
) -> Program:
    """A unit that has just started is on, and one that has just stopped is off.

    Switches before the first step count too: those of earlier steps, and those that PyPSA knows.
    """

    def at_most(way: str, own: np.ndarray) -> np.ndarray:
        if (block := coarse.rows.get(f"Generator-com-{way}-time")) is None:
            return own
        pypsas = take(coarse.row_upper, block.of(system.starters), np.inf)
        return np.minimum(own, pypsas[steps.owner])

    status, start, stop = _commitment(program, system, system.fast_units)
    time_up, time_down = least_times(system)
    must_run, must_rest = past.binding(system, steps.position)
    started = _still_binding(start, steps, time_up)
    stopped = _still_binding(stop, steps, time_down)
    program = program.constrain(
        "step-up-time", started - status, at_most=at_most("up", -must_run), kind=Kind.UP_TIME
    )
    # As one of a unit's own limits, this gives way to the schedule.
    kind = Kind.DOWN_TIME | Kind.UNIT
    return program.constrain(
        "step-down-time", stopped + status, at_most=at_most("down", 1 - must_rest), kind=kind
    )
