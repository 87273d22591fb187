"""The limits that hold from one step to the next: ramps, and fast starts' times up and down."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.solving.program import SELDOM, Program, entries, put, take
from pypsa_flexoptions.system.balancing import physical_part
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.refining import refined
from pypsa_flexoptions.system.steps import Steps
from pypsa_flexoptions.system.system import System

RAMP, UP_TIME, _TRANSITION = "step-ramp", "step-up-time", "step-transition"
# Named as one of PyPSA's limits on a unit, so that it gives way to the schedule as they do.
DOWN_TIME = "Generator-step-down-time"
_RANGE = 2  # times the capacity: the furthest that a unit can move, if it runs both ways


@dataclass(frozen=True)
class Past:
    """What the steps before the first one left."""

    output: np.ndarray  # by unit of `Paces`; NaN if it is not known
    # (starts, stops, ordered starts) x steps x fast starts. The first two go back in time from
    # the last step. The third goes on from there.
    switches: np.ndarray

    @classmethod
    def of(cls, system: System, output: np.ndarray | float = np.nan) -> Past:
        output = np.broadcast_to(output, system.paces.name.shape)
        return cls(output, np.zeros((3, 0, len(system.starters))))


def left_by(
    program: Program,
    system: System,
    happened: Steps,
    x: np.ndarray,
    past: Past,
    ordered: np.ndarray | None = None,
) -> Past:
    """What the first steps of the dispatch `x` leave, as far as it still matters."""
    ordered = np.zeros((0, len(system.starters))) if ordered is None else ordered
    length = max(least_times(system).max(initial=0) * happened.counts.max(), len(ordered))
    switches = np.zeros((3, length, len(system.starters)))
    for kind, attr in enumerate(("start_up", "shut_down")):
        own = take(x, program.positions(f"Generator-{attr}", system.starters))[
            len(happened) - 1 :: -1
        ]
        own = np.vstack([own, past.switches[kind]])[:length]
        switches[kind, : len(own)] = own
    switches[2, : len(ordered)] = ordered
    outputs = program.columns_of(system.paces.component + "-p", system.paces.name)
    return Past(take(x, outputs[len(happened) - 1]), switches)


def least_times(system: System) -> np.ndarray:
    """(up, down) x fast starts, in snapshots."""
    paces = system.paces
    units = paces.find(np.full(len(system.starters), "Generator", object), system.starters)
    return np.array([paces.min_up[units], paces.min_down[units]])


def in_steps(
    model: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """The physical model on `steps`. `capacity` is by unit of `Paces`."""
    if not steps.are_finer:
        return model
    model = physical_part(model, system)
    program = _with_fast_starts(refined(model, system, steps), model, system, steps, past)
    return _with_ramps(program, steps.system(system), steps, capacity, past)


def _per_step(system: System, steps: Steps, capacity: np.ndarray) -> np.ndarray:
    """Steps x units x directions, in MW."""
    most = system.paces.per_hour(steps.hours, capacity) * steps.hours[:, None, None]
    return np.minimum(most, _RANGE * capacity[:, None])


def _with_ramps(
    program: Program, system: System, steps: Steps, capacity: np.ndarray, past: Past
) -> Program:
    """Rows (step, unit, direction). Into a new snapshot only PyPSA's own limit holds so far."""
    paces = system.paces
    most = _per_step(system, steps, capacity)
    jump = paces.switch * np.nan_to_num(capacity, posinf=0)[:, None] * paces.committable[:, None]
    is_starter = (paces.component == "Generator") & np.isin(paces.name, system.starters)
    limited = (most < _RANGE * capacity[:, None]) | (is_starter[:, None] & (paces.switch < 1))
    limited[:, paces.find(system.buyers.component, system.buyers.name)[~system.buyers.is_load]] = (
        False
    )
    limited &= np.isfinite(most)
    limited[0, np.isnan(past.output)] = False
    most = np.where(limited, most, 0.0)

    output, status, start, stop = (
        program.columns_of(paces.component + f"-{attr}", paces.name)[..., None]
        for attr in ("p", "status", "start_up", "shut_down")
    )
    rows = np.where(limited, limited.cumsum().reshape(limited.shape) - 1, -1)
    matrix = entries(
        (int(limited.sum()), len(program.cost)),
        (rows, output, SIGN),
        (rows[1:], output[:-1], -SIGN),
        (rows, status, -most),
        (rows[..., :1], start, -(jump - most)[..., :1].clip(min=0)),
        (rows[..., 1:], stop, -jump[..., 1:]),
    )
    program = program.with_block(RAMP, limited, matrix, SELDOM)
    inside = np.where(steps.offset[:, None, None] > 0, program.rows[RAMP].index, -1)
    put(program.row_upper, inside, most * ~paces.committable[:, None])
    return program


def follow_schedule(
    program: Program, system: System, steps: Steps, x: np.ndarray, capacity: np.ndarray, past: Past
) -> None:
    """Into a new snapshot, a unit can move as its schedule `x` does, and one step's ramp more."""
    if not steps.are_finer:
        return
    paces, rows = system.paces, program.rows[RAMP].index
    most = np.nan_to_num(_per_step(system, steps, capacity), posinf=0)
    status = take(x, program.columns_of(paces.component + "-status", paces.name), 1.0)
    allowed = most * ~paces.committable[:, None]
    allowed[0] += SIGN * np.nan_to_num(past.output)[:, None]
    scheduled = take(program.matrix @ x, rows) + most * status[..., None]
    opening = np.where(steps.offset[:, None, None] == 0, rows, -1)
    put(program.row_upper, opening, np.maximum(allowed, scheduled))


def _with_fast_starts(
    program: Program, coarse: Program, system: System, steps: Steps, past: Past
) -> Program:
    """They start and stop in any step. PyPSA's rows in `coarse` hold what came before."""
    if not (names := system.starters).size:
        return program
    status, start, stop = (
        program.positions(f"Generator-{attr}", names)
        for attr in ("status", "start_up", "shut_down")
    )
    every, own = np.ones(status.shape, bool), np.arange(status.size).reshape(status.shape)
    shape = own.size, len(program.cost)
    terms = (own, status, 1.0), (own[1:], status[:-1], -1.0), (own, start, -1.0), (own, stop, 1.0)
    program = program.with_block(_TRANSITION, every, entries(shape, *terms))
    before = np.zeros(status.shape)
    before[0] = -coarse.row_lower[coarse.rows["Generator-com-transition-start-up"].of(names)[0]]
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, program.rows[_TRANSITION].index, before)

    (min_up, min_down), now = least_times(system), np.arange(len(steps))[:, None]
    for name, way, least, switch, earlier, sign in (
        (UP_TIME, "up", min_up, start, past.switches[0], -1.0),
        (DOWN_TIME, "down", min_down, stop, past.switches[1], 1.0),
    ):
        lasts = np.maximum(least * steps.counts[steps.owner, None], 1)  # steps x units
        terms_of_lags = [
            (np.where(lag < lasts, own, -1)[lag:], switch[: len(steps) - lag], 1.0)
            for lag in range(min(lasts.max(), len(steps)))
        ]
        program = program.with_block(
            name, every, entries(shape, (own, status, sign), *terms_of_lags)
        )
        lags = now[..., None] + 1 + np.arange(len(earlier))
        bound = max(sign, 0.0) - ((lags < lasts[..., None]) * earlier.T).sum(axis=-1)
        if (block := coarse.rows.get(f"Generator-com-{way}-time")) is not None:
            bound = np.minimum(bound, take(coarse.row_upper, block.of(names), np.inf)[steps.owner])
        put(program.row_upper, program.rows[name].index, bound)
    return program
