"""A cleared day-ahead market: pooled awards shared out, and duals turned into prices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.readings import BOUGHT, NEED, SELF_HEDGED, TIE_BREAK
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.operation.dispatch import (
    Dispatch,
    as_prices,
    cost_by_snapshot,
    read_dispatch,
)
from pypsa_flexoptions.operation.steering import STEERING
from pypsa_flexoptions.operation.steps import EVENTS, Steps
from pypsa_flexoptions.solving.program import Program, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.tables import Timed, ratio, sum_by

ADDED = ("status", "start_up", "shut_down", "p")


@dataclass(frozen=True)
class Awards(Timed):
    """Products are snapshots x participants x directions x tiers, in MW."""

    schedule: Dispatch
    sold: np.ndarray  # by offer
    bought: np.ndarray  # by buyer
    self_hedged: np.ndarray
    prices: np.ndarray  # by bus, per MW and hour
    link_moves: np.ndarray  # snapshots x transmission links x levels
    phase_moves: np.ndarray  # snapshots x shifters x levels, in degrees
    virtual: np.ndarray  # snapshots x zones: MW sold by the virtual bidder
    foreseen: np.ndarray  # snapshots x zones x levels: its real-time price less the day-ahead one
    expected_prices: np.ndarray  # the same shape: those of real time, if the product asks; else NaN
    added: np.ndarray  # snapshots x generators and links x `ADDED`: by reliability commitment
    unmet: np.ndarray  # snapshots x zones: MW of the soft balance
    shortage: np.ndarray  # snapshots x buses: MW unserved less MW dumped, which only a study has
    cost: np.ndarray  # snapshots x 1: expected, without (4e)
    gap: np.ndarray  # snapshots x 1: proven, of the solve that cleared the snapshot
    capital_cost: float

    @property
    def operating(self) -> Dispatch:
        """The schedule that real time starts from, which has what was committed for reliability."""
        values = dict(self.schedule.values)
        parts = np.split(self.added, [len(self.schedule.names["Generator"])], axis=1)
        for component, added in zip(("Generator", "Link"), parts, strict=True):
            for attr, change in zip(ADDED, np.moveaxis(added, -1, 0), strict=True):
                values[f"{component}-{attr}"] = values[f"{component}-{attr}"] + change
        return replace(self.schedule, values=values)

    def virtual_gap(self, market: Market) -> np.ndarray:
        """Snapshots x zones: the day-ahead price less the real-time one that it expects."""
        return -self.foreseen @ market.probabilities + 0.0

    def deviation(self, market: Market) -> np.ndarray:
        """Snapshots x offers x levels: MW off the schedule when the products are exercised."""
        return np.tensordot(self.sold, market.exercise, ([2, 3], [1, 2]))


def read_awards(program: Program, solution: Solution, market: Market, lay: Layout) -> Awards:
    count, grid = len(market.snapshots), market.grid
    products = (2, len(market.tiers))

    def value(name: str, *shape: int) -> np.ndarray:
        block = program.columns.get(PREFIX + name)
        return np.zeros((count, *shape)) if block is None else take(solution.x, block.index)

    buyers = market.buyers
    schedule = read_dispatch(program, solution, market.system)
    schedule = schedule.with_loads(buyers, buyers.forecast + value("load_shift", len(buyers.name)))
    offered = value("offered", len(market.offers), 2)
    offered[:, lay.plain] = _room(program, solution.x, market.offers.name[lay.plain])
    sold = _shared(value("sold", len(lay.group), *products), offered[..., None], lay.group_of)
    bought, self_hedged, tie_break = _read_demand(program, solution.x, market, lay)
    tie_break += market.rules.tie_break * value("loss_shift").reshape(count, -1).sum(axis=1)
    spent = program.costs(solution.x) * ~program.columns_named(STEERING)
    cost, capital_cost = cost_by_snapshot(program, spent)
    return replace(
        without_products(market, schedule, solution.gap),
        sold=_clean(sold),
        bought=_clean(bought),
        self_hedged=_clean(self_hedged),
        prices=_tier_prices(program, solution, market),
        link_moves=value("link_move", len(grid.links), len(market.exercise)),
        phase_moves=value("phase_move", len(market.exercise), len(grid.shifters)).transpose(
            0, 2, 1
        ),
        virtual=value("virtual", len(grid.zones)),
        unmet=value("unmet", len(grid.zones)),
        shortage=value("unserved", len(grid.buses)) - value("dumped", len(grid.buses)),
        cost=cost[:, None] - tie_break[:, None] * market.weight,
        capital_cost=capital_cost,
    )


def _read_demand(
    program: Program, x: np.ndarray, market: Market, lay: Layout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each buyer bought and self-hedged, and by snapshot the product's tie-breaks."""
    if market.tiers.empty:
        none = np.zeros((len(market.snapshots), len(market.buyers.name), 2, 0))
        return none, none, np.zeros(len(none))
    need, bought, self_hedged, tie_break = (
        lay.readings.value(name, program, market.snapshots, x)
        for name in (NEED, BOUGHT, SELF_HEDGED, TIE_BREAK)
    )
    bought, self_hedged = (
        _shared(values, need, lay.pool_of) if name in lay.readings.pooled else values
        for name, values in ((BOUGHT, bought), (SELF_HEDGED, self_hedged))
    )
    return bought, self_hedged, tie_break


def without_products(market: Market, schedule: Dispatch, gap: float) -> Awards:
    """A dispatch as the awards of a market that trades energy alone."""
    grid, count = market.grid, len(market.snapshots)
    buyers = np.zeros((count, len(market.buyers.name), 2, 0))
    zones = np.zeros((count, len(grid.zones)))
    return Awards(
        schedule=schedule,
        sold=np.zeros((count, len(market.offers), 2, 0)),
        bought=buyers,
        self_hedged=buyers,
        prices=np.zeros((count, len(grid.buses), 2, 0)),
        link_moves=np.zeros((count, len(grid.links), 1)),
        phase_moves=np.zeros((count, len(grid.shifters), 1)),
        virtual=zones,
        foreseen=np.zeros((*zones.shape, len(market.probabilities))),
        expected_prices=np.full((*zones.shape, len(market.probabilities)), np.nan),
        added=np.zeros((count, len(market.system.ramp_limits.name), len(ADDED))),
        unmet=zones,
        shortage=np.zeros(schedule.prices.shape),
        cost=np.sum(
            [costs.sum(axis=1, keepdims=True) for costs in schedule.costs.values()], axis=0
        ),
        gap=np.full((count, 1), gap),
        capital_cost=0.0,
    )


def _room(program: Program, x: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """Snapshots x generators x directions: MW from the schedule to the limits of output."""
    activity = program.matrix @ x
    slack = np.minimum(program.row_upper - activity, activity - program.row_lower).clip(min=0)
    room = np.zeros((program.time.max() + 1, len(generators), 2))
    for direction, families in enumerate(_pypsa.OUTPUT_ROWS.values()):
        for family in program.rows.keys() & families:
            room[..., direction] += take(slack, program.rows[family].of(generators))
    return room


def _shared(pooled: np.ndarray, claims: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each member's part of its group's amount, pro rata to its claim."""
    return pooled[:, group] * ratio(claims, sum_by(claims, group, pooled.shape[1])[:, group])


def _clean(megawatts: np.ndarray) -> np.ndarray:
    """Without the solver's rounding, which would otherwise count as a trade."""
    return np.where(megawatts > 1e-8, megawatts, 0.0)


def _tier_prices(program: Program, solution: Solution, market: Market) -> np.ndarray:
    """The zone's dual of (6), plus the congestion at the levels where the tier is exercised."""
    grid = market.grid
    prices = np.zeros((len(market.snapshots), len(grid.buses), 2, len(market.tiers)))
    if (balance := program.rows.get(PREFIX + "balance")) is not None:
        zonal = as_prices(solution, balance.ordered("zone", "direction", "tier"), market.system)
        prices += zonal[:, grid.zone] * (grid.zone >= 0)[:, None, None]
    if (injection := program.rows.get(PREFIX + "injection")) is not None:
        congestion = as_prices(solution, injection.ordered("name", "level"), market.system)
        prices += np.tensordot(congestion, market.exercise, 1) * market.traded.deliverable_share
    return prices


@dataclass(frozen=True)
class Cleared:
    """A network's day-ahead market, as read back from it."""

    market: Market
    awards: Awards
    build: dict[str, Any]  # the arguments with which PyPSA built the model
    mark: np.ndarray  # the fingerprint of its dispatch
    solves: np.ndarray  # by snapshot: the number of the solve that cleared it
    changed: pd.Index  # snapshots whose inputs or dispatch were edited after the solve


def by_step(market: Market, awards: Awards, steps: Steps) -> tuple[Market, Awards]:
    """Each step is settled against the awards of its snapshot."""
    if not steps.are_finer:
        return market, awards
    fine = awards.window(steps.owner)
    lasts = (steps.offset == 0)[:, None, None] | ~np.isin(ADDED, EVENTS)
    schedule, cost = steps.schedule(awards.schedule), fine.cost * steps.share
    fine = replace(fine, schedule=schedule, cost=cost, added=fine.added * lasts)
    return market.by_step(steps), fine
