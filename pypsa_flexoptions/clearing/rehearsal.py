"""Real time as it can be foreseen a day ahead: by snapshot, and with the outages that are known."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.clearing.pricing import DAY_AHEAD
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import Dispatch, as_prices
from pypsa_flexoptions.operation.outages import Failing, Outages
from pypsa_flexoptions.operation.shortage import solved_or_eased
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.real_time.rebalancing import Rebalancing
from pypsa_flexoptions.solving.program import Program
from pypsa_flexoptions.solving.solvers import SolverChoice


class Rehearsal:
    """The window's look-ahead stands at its forecast, as it will in real time."""

    def __init__(self, model: Program, market: Market, window: Window, outages: Outages) -> None:
        self.market, self.window, self._outages = market, window, outages
        self.real_time = Rebalancing(model, market.system, window)
        self._failing = Failing(self.real_time.base, market.system, outages)

    def facing(self, program: Program, available: np.ndarray, size: np.ndarray | float) -> Program:
        """A copy of `program` for these MW by buyer. `size` turns their triggers into MW."""
        today, mean = self.window.binding, self.market.system.mean * size
        program = self.real_time.facing(program, np.vstack([available[:today], mean[today:]]), size)
        self._failing.apply(program, self._outages.out)
        return program

    def prices(
        self, schedule: Dispatch, choice: SolverChoice, aim: np.ndarray, caution: float = 1.0
    ) -> np.ndarray:
        """Snapshots x zones x levels: the prices that are nearest to `aim`. Raises `SolveError`.

        With `caution`, each level below the mean lies that many times as far from it.
        """
        market, real_time, buyers = self.market, self.real_time, self.market.buyers
        scheduled, size = real_time.scheduled(schedule), schedule.buyer_size(buyers)
        levels, prices = schedule.triggers(buyers), []
        shortfall = ((levels @ market.probabilities)[..., None] - levels).clip(min=0)
        least = np.where(buyers.is_load, -np.inf, 0.0)[:, None]
        levels = np.maximum(levels - (caution - 1) * shortfall, least)
        for level in range(levels.shape[-1]):
            program = real_time.aimed(self.facing(scheduled, levels[..., level], size), aim)
            solution = solved_or_eased(choice.for_task(level).solve, program, choice)
            by_bus = as_prices(solution.require(DAY_AHEAD), real_time.balance, market.system)
            prices.append(market.grid.zone_mean(by_bus))
        return np.stack(prices, axis=-1)
