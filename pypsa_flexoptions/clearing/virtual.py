"""The virtual bidder, who trades until the day-ahead price is the expected real-time price.

Selling more day ahead lowers that price. It also leaves less capacity committed, which raises the
price in real time. The market itself knows the first effect, so the bidder only has to guess the
second: it bids a curve through its last position and the real-time price that this led to.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_flexoptions.clearing.rehearsal import Rehearsal
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import Dispatch, read_dispatch
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.search import Search
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.solving.solvers import SolverChoice
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.tables import ratio, sum_by

_POSITION, _BID = PREFIX + "virtual", PREFIX + "virtual_bid"
_ROUNDS = {"hard": 14, "soft": 30}  # a soft balance makes prices steep in the position
_TOLERANCE = 1e-4  # per MWh
_REACH = 2.0  # times the span of the levels: the largest position
_SLIVER = 1e-9  # MW: keeps a step of no length a variable, so that the solver keeps its basis
# Where the steps of a bid end, in multiples of the move that would close the present gap.
_EDGES = np.r_[0, 2.0 ** np.arange(-3, 6)]
_FIRST_MOVE = 0.25  # of the span of the levels
_STEEPER, _FLATTER = (2.0, 100.0), 1.5  # after an overshoot, and after a move that fell short
_LEAST_GAP = 0.5  # per MWh. A bid has steps for this, in case the other hours open a gap.


@dataclass(frozen=True)
class _Round:
    """What one bid led to. Arrays are snapshots x zones."""

    position: np.ndarray  # MW sold
    expected: np.ndarray  # the real-time price
    gap: np.ndarray  # the day-ahead price less that: what selling gains
    span: np.ndarray  # MW from the lowest level to the highest

    def slope(self, before: _Round, last_slope: np.ndarray, tolerance: float) -> np.ndarray:
        """Of the next bid: how fast the real-time price rose, held near the last slope.

        Prices jump, and commitment ties the hours together, so two points alone say little.
        """
        secant = np.abs(ratio(self.expected - before.expected, self.position - before.position))
        steeper = secant.clip(*np.multiply.outer(_STEEPER, last_slope))
        flatter = secant.clip(last_slope / _FLATTER, last_slope)
        slope = np.where(self.gap * before.gap < 0, steeper, flatter)
        slope = np.where(np.abs(self.gap) > tolerance, slope, last_slope)
        return np.where(slope > 0, slope, ratio(np.abs(self.gap), _FIRST_MOVE * self.span))


def with_bid_steps(program: Program, today: int) -> Program:
    """The bidder's position is that of its last round, plus steps of selling less those of buying.

    Nobody bids virtually in the look-ahead, which begins at the snapshot `today`.
    """
    position = program.columns[_POSITION].index
    trades = (position >= 0) & (np.arange(len(position))[:, None] < today)
    program = program.fixed(program.columns_named(_POSITION) & (program.time >= today), 0.0)
    where = np.broadcast_to(trades[..., None, None], (*trades.shape, len(_EDGES), 2))
    program = program.with_columns(_BID, where, kind=Kind.MARKET)
    steps = (SIGN * program.variable(_BID)).sum().sum()
    return program.constrain(_BID, Linear.of(position) - steps, where=trades, kind=Kind.MARKET)


class VirtualBidder:
    """Arrays are snapshots x zones. `caution` is that of `Rehearsal.prices`."""

    def __init__(self, rehearsal: Rehearsal, choice: SolverChoice, caution: float) -> None:
        self._rehearsal, self._choice, self._caution = rehearsal, choice, caution
        self._market = rehearsal.market

    def place_bids(self, search: Search) -> Solution:
        """Put the bid that came closest to equilibrium into `search.program`.

        It is sought on the linear relaxation. Returns that bid's solution, or a solve that failed.
        """
        market, rules, grid = self._market, self._market.rules, self._market.grid
        columns, tried = search.program.columns[_POSITION].index, []
        trades, slope = search.program.rows[_BID].index >= 0, np.zeros(columns.shape)
        tolerance = _TOLERANCE * market.system.money_scale
        last = _Round(slope, slope, slope, slope)  # so the first bid is for nothing
        for _ in range(rules.virtual_rounds or _ROUNDS["soft" if rules.soft_balance else "hard"]):
            search.program = self._bidding(search.program, last, slope)
            if not (solution := search.relaxation()).ok:
                return solution
            schedule = read_dispatch(search.program, solution, market.system)
            if isinstance(levels := self._prices(schedule, schedule.prices), Solution):
                return levels
            expected = levels @ market.probabilities
            gap = (grid.zone_mean(schedule.prices) - expected) * trades
            tried.append((np.abs(gap * market.weight).sum(), search.program, solution))
            if np.abs(gap).max() <= tolerance:
                break
            now = _Round(take(solution.x, columns), expected, gap, self._span(schedule))
            last, slope = now, now.slope(last, slope, tolerance)
        _, search.program, solution = min(tried, key=lambda each: each[0])
        return solution

    def foresee(self, schedule: Dispatch) -> np.ndarray:
        """Snapshots x zones x levels: the price that it expects, less the day-ahead price.

        Where a level's price is not unique, it expects the one at which it breaks even.
        """
        market = self._market
        beyond = 2 * market.system.lost_load * np.ones(schedule.prices.shape)
        low, high = self._prices(schedule, -beyond), self._prices(schedule, beyond)
        if isinstance(low, Solution) or isinstance(high, Solution):
            return np.zeros((len(market.snapshots), len(market.grid.zones), len(market.levels)))
        day_ahead = market.grid.zone_mean(schedule.prices)
        share = ratio(day_ahead - low @ market.probabilities, (high - low) @ market.probabilities)
        return low + share.clip(0, 1)[..., None] * (high - low) - day_ahead[..., None]

    def _bidding(self, program: Program, last: _Round, slope: np.ndarray) -> Program:
        """With a stepped bid through the last position and price. Its outer steps have no end."""
        program, market = program.copy(), self._market
        rows, steps = program.rows[_BID].index, program.columns[_BID].index
        columns = np.where(rows >= 0, program.columns[_POSITION].index, -1)
        program.hold(rows, last.position)
        put(program.lower, columns, -_REACH * last.span - _SLIVER)
        put(program.upper, columns, _REACH * last.span + _SLIVER)
        put(program.cost, columns, last.expected * market.weight)
        least_gap = _LEAST_GAP * market.system.money_scale
        edges = ratio(np.abs(last.gap).clip(min=least_gap), slope)[..., None] * _EDGES
        lengths = np.diff(edges, append=np.inf) + _SLIVER
        markup = slope[..., None] * edges * 1.5  # at the middle of each step
        markup[..., -1] = market.system.lost_load
        put(program.upper, steps, lengths[..., None])
        put(program.cost, steps, (markup * market.weight[..., None])[..., None])
        return program

    def _prices(self, schedule: Dispatch, aim: np.ndarray) -> np.ndarray | Solution:
        return self._rehearsal.prices(schedule, self._choice, aim, self._caution)

    def _span(self, schedule: Dispatch) -> np.ndarray:
        """MW from the lowest level to the highest."""
        buyers, grid = self._market.buyers, self._market.grid
        return sum_by(
            np.ptp(schedule.triggers(buyers), axis=-1), grid.zone[buyers.bus], len(grid.zones)
        )
