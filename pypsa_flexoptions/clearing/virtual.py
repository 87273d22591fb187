"""The virtual bidder: day-ahead price = expected real-time price."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import Dispatch, as_prices, read_dispatch
from pypsa_flexoptions.operation.shortage import solved_or_eased
from pypsa_flexoptions.operation.steering import Window
from pypsa_flexoptions.real_time.redispatch import Redispatch
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.tables import ratio, sum_by

_TOLERANCE = 1e-3  # per MWh
_PRECISION = 1e-7  # MW
# MW, so that a kink at the bracket's very end lies within the last bid. It is less than the sliver
# that chooses real-time prices, which must still reach a kink of theirs.
_MARGIN = 2e-6
_SLIVER = 1e-9  # MW: keeps a position of zero a variable, so that the solver keeps its basis
_STEP = 0.125  # of the spread: the longest move, for the next solve starts from this one's basis
_ROUNDS = {"hard": 14, "soft": 30}  # a soft balance makes prices steep in the position


class VirtualBidder:
    """It trades in the window's binding snapshots, and knows the real time of each level."""

    def __init__(
        self, model: Program, market: Market, choice: SolverChoice, window: Window
    ) -> None:
        self._market, self._binding, self._choice = market, window.binding, choice
        self._real_time = Redispatch(model.relaxed(), market.system, window)
        self._solvers = [choice.for_task(level) for level in range(len(market.probabilities))]

    def place_bids(self, search: Search) -> Solution:
        """Put the equilibrium bids into `search.program`.

        Selling more lowers the day-ahead price and raises the real-time one, so each zone's
        position in each snapshot is found by bisection, on the linear relaxation. The bidder then
        offers the remaining bracket at the expected real-time price: where the equilibrium is a
        kink of the supply curve, that bid sets the price. Returns the last relaxation, or the
        solve that failed.
        """
        market, binding, rules = self._market, self._binding, self._market.rules
        today = market.window(slice(binding))
        columns = search.program.columns[PREFIX + "virtual"].index
        rounds = rules.virtual_rounds or _ROUNDS["soft" if rules.soft_balance else "hard"]
        position = np.zeros((binding, columns.shape[1]))

        def bid(lower: np.ndarray, upper: np.ndarray, price: np.ndarray) -> None:
            program = search.program
            new = {name: getattr(program, name).copy() for name in ("lower", "upper", "cost")}
            for name, values in zip(new, (lower, upper, price * today.weight), strict=True):
                put(new[name], columns, 0.0)
                put(new[name], columns[:binding], values)
            search.program = replace(program, **new)

        least, most = np.full(position.shape, -np.inf), np.full(position.shape, np.inf)
        for _ in range(rounds):
            # A price-taking bid, not a fixed position, so that the market always clears.
            lower, upper = position.clip(max=-_SLIVER), position.clip(min=_SLIVER)
            bid(lower, upper, -np.sign(position) * today.system.lost_load)
            if not (solution := search.relaxation()).ok:
                return solution
            schedule = read_dispatch(search.program, solution, market.system)
            if isinstance(prices := self._prices(schedule), Solution):
                return prices
            expected = (prices @ market.probabilities)[:binding]
            excess = market.grid.zone_mean(schedule.prices)[:binding] - expected
            settled, traded = np.abs(excess) <= _TOLERANCE, take(solution.x, columns[:binding])
            least = np.where(excess > _TOLERANCE, position, least)
            most = np.where(excess < -_TOLERANCE, position, most)
            step = _STEP * _spread(schedule, market)[:binding]
            lower, upper = least.clip(min=position - 2 * step), most.clip(max=position + 2 * step)
            lower, upper = np.where(settled, position, lower), np.where(settled, position, upper)
            position = (lower + upper) / 2
            if (upper - lower < _PRECISION).all():
                break
        margin = _MARGIN * (upper > lower) * (rules.soft_balance is None)
        bid(np.minimum(lower, traded) - margin, np.maximum(upper, traded) + margin, expected)
        return solution

    def foresee(self, schedule: Dispatch) -> np.ndarray:
        """Snapshots x zones x levels: the price that it expects, less the day-ahead price.

        Where a level's price is not unique, it expects the one at which it breaks even.
        """
        market = self._market
        beyond = 2 * market.system.lost_load * np.ones(schedule.prices.shape)
        low, high = self._prices(schedule, -beyond), self._prices(schedule, beyond)
        if isinstance(low, Solution) or isinstance(high, Solution):
            return np.zeros((len(market.snapshots), len(market.grid.zones), len(self._solvers)))
        day_ahead = market.grid.zone_mean(schedule.prices)
        share = ratio(day_ahead - low @ market.probabilities, (high - low) @ market.probabilities)
        return low + share.clip(0, 1)[..., None] * (high - low) - day_ahead[..., None]

    def _prices(self, schedule: Dispatch, aim: np.ndarray | None = None) -> np.ndarray | Solution:
        """Snapshots x zones x levels: the real-time prices; those nearest to `aim`, if given.

        Else the solve that failed.
        """
        market, real_time, system = self._market, self._real_time, self._market.system
        scheduled, size = real_time.scheduled(schedule), schedule.buyer_size(market.buyers)
        triggers, prices = schedule.triggers(market.buyers), []
        for level, solver in enumerate(self._solvers):
            available = np.vstack(
                [triggers[: self._binding, :, level], system.mean[self._binding :] * size]
            )
            program = real_time.facing(scheduled, available, size)
            program = program if aim is None else real_time.aimed(program, aim)
            if not (solution := solved_or_eased(solver.solve, program, self._choice)).ok:
                return solution
            prices.append(market.grid.zone_mean(as_prices(solution, real_time.balance, system)))
        return np.stack(prices, axis=-1)


def _spread(schedule: Dispatch, market: Market) -> np.ndarray:
    """Snapshots x zones: MW from the lowest level to the highest."""
    triggers, zone = schedule.triggers(market.buyers), market.grid.zone[market.buyers.bus]
    return sum_by(triggers[..., -1] - triggers[..., 0], zone, len(market.grid.zones))
