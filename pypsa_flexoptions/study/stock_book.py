"""One case's stocks from day to day: how far they are behind the plan, and what that costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.study.pieces import Job
from pypsa_flexoptions.system.stocks import Path


@dataclass(frozen=True)
class StockDay:
    """Arrays are by stock."""

    cost: np.ndarray
    level: np.ndarray  # at the day's end
    planned_level: np.ndarray
    use: np.ndarray  # over the day
    planned_use: np.ndarray
    worth: np.ndarray  # of stored energy at the day's end; of a cap or a budget, its price


class StockBook:
    """A day pays for the growth of the shortfall from the plan's path, at the plan's worth.

    Over a run of days that adds up to the worth of the last shortfall.
    """

    def __init__(self, job: Job, state: np.ndarray | None) -> None:
        self._plan, self._stocks = job.market.system.plan, job.market.system.stocks
        self._planned, self._left = job.opening, job.left
        none = np.zeros(len(job.opening))
        # How far its flows are behind the plan's, what it has paid for the shortfall, its level.
        rows = np.array([none, none, job.opening]) if state is None else state
        self.behind, self._paid, self._level = rows[0], rows[1], rows[2]

    @property
    def state(self) -> np.ndarray:
        return np.array([self.behind, self._paid, self._level])

    @property
    def left(self) -> np.ndarray:
        """By stock: what is left of a budget."""
        return (self._left - self.behind).clip(min=0)

    def close(self, day: slice, path: Path | None) -> StockDay:
        """Book a day. Without a `path`, stores keep their levels and flows are the plan's."""
        plan = self._plan.window(day)
        planned_flow, planned, worth = (
            plan.path.flow.sum(axis=0),
            plan.path.level[-1],
            plan.worth[-1],
        )
        flow, level = (
            (planned_flow, self._level) if path is None else (path.flow.sum(axis=0), path.level[-1])
        )
        behind = self.behind + planned_flow - flow
        owed = plan.charge(self._stocks, behind + planned - level)
        booked = StockDay(
            cost=owed - self._paid,
            level=level,
            planned_level=planned,
            use=self._level - level - flow,
            planned_use=self._planned - planned - planned_flow,
            worth=np.where(self._stocks.is_store, worth, plan.price[-1]),
        )
        self.behind, self._paid, self._level = behind, owed, level
        self._planned, self._left = planned, self._left + planned_flow
        return booked
