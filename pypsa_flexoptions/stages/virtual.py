"""The virtual bidder, who trades until the day-ahead price is the expected real-time price.

Selling more day ahead lowers that price. It also leaves less capacity committed, which raises the
price in real time. The market itself knows the first effect, so the bidder only has to guess the
second: it bids a curve through its last position and the real-time price that this led to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, TypedDict

import numpy as np

from pypsa_flexoptions.clearing.pricing import DAY_AHEAD
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.result import Result, levels, zones
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import COUNT, Rules, Setting
from pypsa_flexoptions.errors import SolveError
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import Dispatch, read_dispatch
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.stages.stage import Day, Figure, Position, Stage
from pypsa_flexoptions.system.offers import SIGN
from pypsa_flexoptions.system.tables import ratio, sum_by

_POSITION, _BID = PREFIX + "virtual", PREFIX + "virtual_bid"
_ROUNDS = {"hard": 14, "soft": 30}  # a soft balance makes prices steep in the position
_TOLERANCE = 1e-4  # per MWh
_NOISE = 1e-7  # MW, or dollars per MWh: a solver's rounding, which must not steer the next bid
_REACH = 2.0  # times the span of the levels: the largest position
_SLIVER = 1e-9  # MW: keeps a step of no length a variable, so that the solver keeps its basis
# Where the steps of a bid end, in multiples of the move that would close the present gap.
_EDGES = np.r_[0, 2.0 ** np.arange(-3, 6)]
_FIRST_MOVE = 0.25  # of the span of the levels
_STEEPER, _FLATTER = (2.0, 100.0), 1.5  # after an overshoot, and after a move that fell short
_LEAST_GAP = 0.5  # per MWh. A bid has steps for this, in case the other hours open a gap.
_FAR = 0.02  # of the price: a bidder that ends further from equilibrium matters

# The real-time price that the bidder expects at each level, less the day-ahead price.
FORESEEN = Result("foreseen_{}", zones, (levels,))


class Settings(TypedDict, total=False):
    virtual_rounds: Annotated[
        int | None,
        Setting(
            "The most rounds of the search for its position. Each solves the day-ahead market and "
            "every level of real time. By default there are 14, or 30 with a soft balance.",
            COUNT,
        ),
    ]


class VirtualBids(Stage):
    """Hand in the bid that came closest to equilibrium. It is sought on the linear relaxation."""

    words = "a speculator trades between the two markets"

    def applies(self, rules: Rules) -> bool:
        return rules.has_bidder

    def run(self, day: Day, position: Position) -> Position:
        market = day.market
        grid = day.market.grid
        auction = position.auction(day)
        auction.program = _with_bid_steps(auction.program, day.window.binding)
        columns = auction.program.columns[_POSITION].index
        trades = auction.program.rows[_BID].index >= 0
        tolerance = _TOLERANCE * market.system.money_scale
        slope = np.zeros(columns.shape)
        last = _Round(slope, slope, slope, slope)  # so the first bid is for nothing
        tried = []
        for _ in range(_rounds(market.rules)):
            with_bid = _bidding(auction.program, market, last, slope)
            auction.program = day.choice.after_large_change(with_bid)
            solution = auction.relaxation().require(DAY_AHEAD)
            schedule = read_dispatch(auction.program, solution, market.system)
            expected = _rehearsed(day, schedule, schedule.prices) @ market.probabilities
            gap = grid.zone_mean(schedule.prices) - expected
            gap *= trades & (np.abs(gap) > _NOISE * market.system.money_scale)
            tried.append((np.abs(gap * market.weight).sum(), auction.program))
            if np.abs(gap).max() <= tolerance:
                break
            now = _Round(take(solution.x, columns), expected, gap, _span(market, schedule))
            slope = now.slope(last, slope, tolerance)
            last = now
        # Of rounds that came equally close, the first counts, and not the last digit.
        least = min(distance for distance, _ in tried) * (1 + 1e-9)
        closest = next(program for distance, program in tried if distance <= least)
        return replace(position, program=closest)


def virtual_gap(market: Market, awards: Awards) -> np.ndarray:
    """Snapshots x zones: the day-ahead price less the real-time one that the bidder expects."""
    return -awards.result(FORESEEN, market) @ market.probabilities + 0.0


def _distance(market: Market, awards: Awards) -> np.ndarray:
    """By snapshot: from equilibrium, weighted by load."""
    return market.grid.system_mean(np.abs(virtual_gap(market, awards))[:, market.grid.zone])


class BiddersOutlook(Stage):
    """Note what the bidder expects of real time, now that the auction has cleared.

    Where a level's price is not unique, it expects the one at which it breaks even.
    """

    results = (FORESEEN,)
    figures = (
        Figure("virtual_gap", "Virtual bidder's distance from equilibrium", 2, _distance, True),
    )

    def applies(self, rules: Rules) -> bool:
        return rules.has_bidder

    def run(self, day: Day, position: Position) -> Position:
        market, schedule = day.market, position.awards.schedule
        beyond = 2 * market.system.lost_load * np.ones(schedule.prices.shape)
        try:
            low = _rehearsed(day, schedule, -beyond)
            high = _rehearsed(day, schedule, beyond)
        except SolveError:
            return position.with_result(FORESEEN, FORESEEN.empty(market))
        day_ahead = market.grid.zone_mean(schedule.prices)
        share = ratio(day_ahead - low @ market.probabilities, (high - low) @ market.probabilities)
        expected = low + share.clip(0, 1)[..., None] * (high - low)
        return position.with_result(FORESEEN, expected - day_ahead[..., None])

    def remarks(self, market: Market, awards: Awards | None = None) -> list[str]:
        if awards is None:
            return []
        price = market.grid.system_mean(awards.schedule.prices).mean()
        return bidder_remarks(_distance(market, awards).mean(), price)


def bidder_remarks(gap: float, price: float) -> list[str]:
    """`gap` is the mean distance of the day-ahead price from what the bidder expects."""
    if not gap > max(_FAR * abs(price), 0.01):
        return []
    return [
        f"The virtual bidder ended {gap:.2f} per MWh from equilibrium on average, at a mean price "
        f"of {price:.2f}. More `virtual_rounds` may bring it closer."
    ]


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
        moved = self.position - before.position
        secant = np.abs(ratio(self.expected - before.expected, moved * (np.abs(moved) > _NOISE)))
        steeper = secant.clip(*np.multiply.outer(_STEEPER, last_slope))
        flatter = secant.clip(last_slope / _FLATTER, last_slope)
        slope = np.where(self.gap * before.gap < 0, steeper, flatter)
        slope = np.where(np.abs(self.gap) > tolerance, slope, last_slope)
        return np.where(slope > 0, slope, ratio(np.abs(self.gap), _FIRST_MOVE * self.span))


def _with_bid_steps(program: Program, today: int) -> Program:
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


def _rounds(rules: Rules) -> int:
    return rules.setting("virtual_rounds") or _ROUNDS["soft" if rules.soft_balance else "hard"]


def _bidding(program: Program, market: Market, last: _Round, slope: np.ndarray) -> Program:
    """With a stepped bid through the last position and price. Its outer steps have no end."""
    program = program.copy()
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


def _rehearsed(day: Day, schedule: Dispatch, aim: np.ndarray) -> np.ndarray:
    return day.rehearsal.prices(schedule, day.choice, aim, day.experience.caution)


def _span(market: Market, schedule: Dispatch) -> np.ndarray:
    """Snapshots x zones: MW from the lowest level to the highest."""
    buyers, grid = market.buyers, market.grid
    spans = np.ptp(schedule.triggers(buyers), axis=-1)
    return sum_by(spans, grid.zone[buyers.bus], len(grid.zones))
