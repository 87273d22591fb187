"""Starts in a rolling dispatch: each must be ordered its start-up time, or its notice, before."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.step_limits import Past
from pypsa_flexoptions.real_time.rebalancing import Rebalancing
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take


class Orders:
    """Arrays are steps x the units that may start. A start that the schedule has needs no order.

    A slow unit starts only where a snapshot begins, so in other steps it has no column.
    """

    def __init__(
        self,
        real_time: Rebalancing,
        x: np.ndarray,
        lead: np.ndarray,
        past: Past,
        is_foreseen: bool,
    ) -> None:
        """`x` is the schedule, and `lead` the steps from each unit's order to its start."""
        self._starts, self._statuses = _columns(real_time, "start_up"), real_time.statuses
        self._lead = lead
        self._scheduled, self.ordered = take(x, self._starts), np.zeros(self._starts.shape)
        # What may start without an order of these steps. The schedule has changed since the last
        # steps gave theirs, so those may be called off.
        in_lead = np.arange(len(self._starts))[:, None] < lead
        self._called = 1.0 * ((lead == 0) | (in_lead & is_foreseen))
        if (earlier := past.ordered[: len(self._called)]).size:
            self._called[: len(earlier)] = np.maximum(self._called[: len(earlier)], earlier)

    @property
    def in_time(self) -> np.ndarray:
        """How much of each unit was ordered in time to start in each step."""
        return np.maximum(self.ordered, self._called)

    def limit(self, program: Program, now: int) -> None:
        span = slice(now, now + self._lead.max(initial=0))
        starts = self._starts[span]
        decided = np.where(np.arange(len(starts))[:, None] < self._lead, starts, -1)
        put(program.lower, decided, self.ordered[span])
        put(program.upper, decided, np.maximum(self.in_time, self._scheduled)[span])
        # Without a time up, PyPSA would let a unit start and yet stay off.
        statuses = self._statuses[span]
        put(program.lower, statuses, np.maximum(take(program.lower, statuses), self.ordered[span]))

    def place(self, now: int, statuses: np.ndarray) -> None:
        """Order the starts that cannot wait, among those in the window's `statuses`."""
        units = np.flatnonzero((self._lead > 0) & (self._lead < len(statuses)))
        lead = self._lead[units]
        rise = statuses[lead, units] - statuses[lead - 1, units]
        self.ordered[now + lead, units] = np.where(rise > 1e-9, rise.round(9).clip(max=1), 0.0)


class Stops:
    """A unit does not stop if its schedule needs it again within its minimum time down.

    A step's window may end before that, so the rows of those times become bounds on its stops.
    """

    def __init__(self, program: Program, real_time: Rebalancing) -> None:
        self._stops, status = _columns(real_time, "shut_down"), real_time.statuses
        rows = np.flatnonzero(program.rows_of_kind(Kind.DOWN_TIME))
        matrix = program.matrix[rows]
        stops = Linear.of(self._stops).as_matrix(len(program.cost))
        self._counted = (matrix @ stops.T).tocsc()  # rows x (step, unit)
        scheduled = matrix[:, status.ravel()] @ program.lower[status.ravel()]
        self._room = program.row_upper[rows] - scheduled

    def limit(self, program: Program, now: int, stop: int, x: np.ndarray) -> None:
        """For the steps from `now` up to `stop`. The stops that are decided in `x` take up room."""
        room = self._room - self._counted @ take(x, self._stops.ravel())
        units, stops = self._stops.shape[1], self._stops[now:stop].ravel()
        entry = self._counted[:, now * units : stop * units].tocoo()
        least = program.lower[stops[entry.col]]
        np.minimum.at(program.upper, stops[entry.col], np.maximum(room[entry.row].round(9), least))


def _columns(real_time: Rebalancing, attr: str) -> np.ndarray:
    units = real_time.system.ramp_limits
    return units.columns(real_time.base, attr)[:, real_time.startable, 0]
