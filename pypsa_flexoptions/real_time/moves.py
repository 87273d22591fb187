"""How sellers leave their schedules in real time: at their strikes, and within their ramps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.system.offers import CHARGING, OFFLINE, RUNNING, SIGN, Offers
from pypsa_flexoptions.system.system import System


class Link(NamedTuple):
    """`lower <= real_time @ x + scheduled @ y <= upper`, for a dispatch `x` and schedule `y`."""

    real_time: sparse.csr_array
    scheduled: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray


class SellerMoves:
    """Rows that are added once, and given their bounds for each schedule.

    They hold in the first `binding` snapshots. Later ones will have a new schedule.
    """

    def __init__(
        self, program: Program, system: System, binding: int, intraday: np.ndarray
    ) -> None:
        """`intraday` has, by unit, the capacity of the slow ones that may start."""
        offers, self._system = system.offers, system
        moving = np.isin(offers.mode, (RUNNING, CHARGING))
        self._output = np.where(moving, program.columns_of(offers.variable, offers.name), -1)
        self._output[binding:] = -1
        self._second = _second_offers(offers)
        is_fast = (self._second >= 0) & (offers.mode[self._second] == OFFLINE)
        unit = system.ramp_limits.find(offers.component, offers.name)
        capacity = take(intraday, np.where(offers.mode == RUNNING, unit, -1))
        self._can_start = is_fast | (capacity > 0)
        self._reach = np.where(is_fast, offers.ramp[:, self._second, 0], capacity)  # once started
        self._needs_row = self._can_start | (self._second >= 0)

    def with_strikes(self, program: Program) -> Program:
        """(A.2a). PyPSA's objective has the cost, so a move pays what its strike adds to that."""
        offers = self._system.offers
        above_cost = SIGN * offers.markup
        priced = (np.abs(above_cost) > 1e-9).any(axis=-1) & (self._output >= 0)
        if not priced.any():
            return program
        both_ways = np.repeat(priced[..., None], 2, axis=-1)
        cost = above_cost * self._system.weight[..., None]
        program = program.with_columns("off_schedule", both_ways, cost, kind=Kind.RECOURSE)
        moved = (SIGN * program.variable("off_schedule")).sum()
        scheduled = offers.factor * Linear.of(self._output) - moved
        return program.constrain("off_schedule", scheduled, where=priced, kind=Kind.STRIKE)

    def with_ramps(self, program: Program) -> Program:
        """(A.5) where it spans two variables: storage's two sides, and output with a start."""
        offers = self._system.offers
        limited = np.isfinite(offers.ramp).any(axis=-1) & self._needs_row
        limited |= np.isfinite(offers.ramp_pu).any(axis=-1) & self._can_start
        limited &= self._output >= 0
        charging, started = self._charging_and_started(program)
        moved = Linear.of(self._output) - charging - started
        return program.constrain("ramp", moved, where=limited, kind=Kind.MOVE)

    def _charging_and_started(self, program: Program) -> tuple[Linear, Linear]:
        """At a seller's first offer: what it charges, and the MW that being started gives it."""
        offers, second = self._system.offers, self._second
        status = Linear.of(program.columns_of(offers.component + "-status", offers.name))
        charging = Linear.of(self._output)[:, second].where((second >= 0) & ~self._can_start)
        return charging, self._reach * status.where(self._can_start)

    def hold(self, program: Program, schedule: Dispatch, x: np.ndarray) -> None:
        """Centre the rows on the schedule, whose columns are `x`. Changes `program`'s bounds."""
        system, offers = self._system, self._system.offers
        ramp, status = schedule.ramp(system.offers), schedule.status(system.offers)[..., None]
        room = np.where(np.isfinite(ramp), np.nan_to_num(ramp, posinf=0) * status, np.inf)
        # From here on, the room of its variable. For a consumer, up is a fall.
        factor = offers.factor[..., None]
        rise, fall = np.moveaxis(np.where(factor > 0, room, room[..., ::-1]) / abs(factor), -1, 0)
        planned, activity = take(x, self._output), program.matrix @ x

        single = np.where(~self._needs_row & (offers.mode == RUNNING), self._output, -1)
        put(program.lower, single, planned - fall)
        put(program.upper, single, planned + rise)

        # A start widens the way up only.
        rows = program.rows["ramp"].index
        centre = take(activity, rows)
        put(program.row_upper, rows, centre + rise)
        put(program.row_lower, rows, np.where(self._can_start, -np.inf, centre - fall))
        put(program.lower, np.where(self._can_start, self._output, -1), planned - fall)

        if (block := program.rows.get("off_schedule")) is not None:
            program.hold(block.index, take(activity, block.index))

    def links(self, program: Program) -> list[Link]:
        """What `hold` does with bounds, as rows, for a schedule that is still to be chosen."""
        offers, size = self._system.offers, len(program.cost)
        statuses = program.columns_of(offers.component + "-status", offers.name)
        status = Linear.of(statuses)
        charging, started = self._charging_and_started(program)
        injection = offers.factor * Linear.of(self._output) - charging
        found = []
        for way, move in enumerate((injection - started, -1.0 * injection)):
            ramp = offers.ramp[..., way]
            limited = np.isfinite(ramp) & (offers.mode == RUNNING) & (self._output >= 0)
            moved, room = (each[limited].as_matrix(size) for each in (move, ramp * status))
            upper = np.where(statuses >= 0, 0.0, ramp)[limited]
            found.append(Link(moved, -moved - room, upper - np.inf, upper))
        if (block := program.rows.get("off_schedule")) is not None:
            priced = program.matrix[block.index[block.index >= 0]]
            scheduled = priced @ sparse.diags_array(1.0 * ~program.columns_named("off_schedule"))
            found.append(Link(priced, -scheduled, *np.zeros((2, priced.shape[0]))))
        return found


def _second_offers(offers: Offers) -> np.ndarray:
    """For a seller's first offer, the position of its second; else -1."""
    second = np.flatnonzero(np.isin(offers.mode, (CHARGING, OFFLINE)))
    found = pd.Index(offers.labels[second]).get_indexer(offers.labels)
    return np.where((found >= 0) & (offers.mode == RUNNING), np.r_[second, -1][found], -1)
