"""A cleared day-ahead market: pooled awards shared out, and duals turned into prices."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Annotated, Any, get_type_hints

import numpy as np
import pandas as pd

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.readings import BOUGHT, NEED, SELF_HEDGED, TIE_BREAK
from pypsa_flexoptions.day_ahead.result import (
    Members,
    Result,
    buses,
    buyers,
    deployments,
    directions,
    levels,
    offers,
    tiers,
    zones,
)
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX
from pypsa_flexoptions.operation.dispatch import (
    Dispatch,
    as_prices,
    cost_by_snapshot,
    read_dispatch,
)
from pypsa_flexoptions.operation.steering import STEERING
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.solving.program import Program, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.system.tables import Timed, ratio, sum_by


def _links(market: Market) -> Members:
    return Members("Link", market.grid.links)


def _shifters(market: Market) -> Members:
    return Members("Transformer", market.grid.shifters)


def _sources(market: Market) -> Members:
    draws = market.draws
    first = market.draws.sources()[1]
    return Members(draws.component[first], draws.name[first], is_stored=draws.is_stored[first])


_PRODUCTS, _DELIVERABLE = (directions, tiers), attrgetter("deliverable")
_BY_ZONE, _BEFORE_ENERGY = attrgetter("traded.by_zone"), attrgetter("traded.before_energy")


@dataclass(frozen=True)
class Awards(Timed):
    """The auction's results, in MW unless stated, and those of the stages around it."""

    schedule: Dispatch
    sold: Annotated[np.ndarray, Result("sold_{label}_{}_{}", offers, _PRODUCTS)]
    bought: Annotated[np.ndarray, Result("bought_{}_{}", buyers, _PRODUCTS)]
    self_hedged: Annotated[np.ndarray, Result("self_hedged_{}_{}", buyers, _PRODUCTS)]
    # In their place, if the operator buys for whole zones.
    zone_bought: Annotated[np.ndarray, Result("zone_bought_{}_{}", zones, _PRODUCTS, _BY_ZONE)]
    zone_short: Annotated[np.ndarray, Result("zone_short_{}_{}", zones, _PRODUCTS, _BY_ZONE)]
    # Per MW and hour. Bids differ from the offer prices if the product clears before energy.
    bids: Annotated[np.ndarray, Result("bid_{label}_{}", offers, (directions,), _BEFORE_ENERGY)]
    prices: Annotated[np.ndarray, Result("price_{}_{}", buses, _PRODUCTS)]
    # How transmission links and phase shifters follow exercise, the latter in degrees.
    link_moves: Annotated[np.ndarray, Result("move_{}", _links, (deployments,), _DELIVERABLE)]
    phase_moves: Annotated[np.ndarray, Result("move_{}", _shifters, (deployments,), _DELIVERABLE)]
    # The MWh that exercise leaves in a store beyond its schedule.
    drift: Annotated[
        np.ndarray, Result("drift_{}", _sources, (deployments,), attrgetter("tiers.size"))
    ]
    # What the virtual bidder and the soft balance supply.
    virtual: Annotated[np.ndarray, Result("virtual", zones)]
    unmet: Annotated[np.ndarray, Result("unmet", zones)]
    # The real-time prices that sellers expected, if the product asks for them.
    expected_prices: Annotated[
        np.ndarray,
        Result("expected_price_{}", zones, (levels,), attrgetter("traded.expects_prices"), np.nan),
    ]
    shortage: np.ndarray  # snapshots x buses: MW unserved less MW dumped, which only a study has
    cost: np.ndarray  # snapshots x 1: expected, without (4e)
    gap: np.ndarray  # snapshots x 1: proven, of the solve that cleared the snapshot
    capital_cost: float
    of_stages: dict[Result, np.ndarray] = field(default_factory=dict)

    def result(self, result: Result, market: Market) -> np.ndarray:
        """A stage's, which is blank if the stage has not run."""
        return self.of_stages[result] if result in self.of_stages else result.empty(market)

    def without(self, result: Result) -> Awards:
        return replace(self, of_stages={k: v for k, v in self.of_stages.items() if k != result})

    @property
    def operating(self) -> Dispatch:
        """The schedule that real time starts from, with what later stages have changed in it."""
        schedule = self.schedule
        for result, values in self.of_stages.items():
            schedule = result.applied(schedule, values)
        return schedule

    @property
    def not_bought(self) -> np.ndarray:
        """Snapshots x directions: the need that buyers or zones go without."""
        return self.self_hedged.sum(axis=(1, 3)) + self.zone_short.sum(axis=(1, 3))

    def bought_by_bus(self, market: Market) -> np.ndarray:
        """Snapshots x buses x directions x tiers. What a zone buys is spread as its load is."""
        grid = market.grid
        of_zones = self.zone_bought[:, grid.zone] * grid.hub[..., None, None]
        return sum_by(self.bought, market.buyers.bus, len(grid.buses)) + of_zones

    def deviation(self, market: Market) -> np.ndarray:
        """Snapshots x offers x levels: MW off the schedule when the products are exercised."""
        return np.tensordot(self.sold, market.exercise, ([2, 3], [1, 2]))


AUCTION_RESULTS: dict[str, Result] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Awards, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}


def read_awards(program: Program, solution: Solution, market: Market, lay: Layout) -> Awards:
    count, grid = len(market.snapshots), market.grid
    products = (2, len(market.tiers))

    def value(name: str, *shape: int) -> np.ndarray:
        block = program.columns.get(PREFIX + name)
        return np.zeros((count, *shape)) if block is None else take(solution.x, block.index)

    injections = market.buyers.forecast + value("load_shift", len(market.buyers.name))
    schedule = read_dispatch(program, solution, market.system).with_loads(market.buyers, injections)
    offered = value("offered", len(market.offers), 2)
    offered[:, lay.plain] = _room(program, solution.x, market.offers.name[lay.plain])
    sold = _shared(value("sold", len(lay.group), *products), offered[..., None], lay.group_of)
    bought, self_hedged, tie_break = _read_demand(program, solution.x, market, lay)
    tie_break += market.rules.tie_break * value("loss_shift").reshape(count, -1).sum(axis=1)
    spent = program.costs(solution.x) * ~program.columns_named(STEERING)
    cost, capital_cost = cost_by_snapshot(program, spent)
    names = ("zone_bought", "zone_short") if market.traded.by_zone else ("bought", "self_hedged")
    demand: dict[str, Any] = dict(zip(names, map(_clean, (bought, self_hedged)), strict=True))
    return replace(
        without_products(market, schedule, solution.gap),
        **demand,
        sold=_clean(sold),
        prices=market.block_mean(_tier_prices(program, solution, market)),
        link_moves=value("link_move", len(grid.links), len(market.exercise)),
        phase_moves=value("phase_move", len(market.exercise), len(grid.shifters)).swapaxes(1, 2),
        drift=value("drift", len(market.draws.sources()[1]), len(market.exercise)),
        virtual=value("virtual", len(grid.zones)),
        unmet=value("unmet", len(grid.zones)),
        shortage=value("unserved", len(grid.buses)) - value("dumped", len(grid.buses)),
        cost=cost[:, None] - tie_break[:, None] * market.weight,
        capital_cost=capital_cost,
    )


def _read_demand(
    program: Program, x: np.ndarray, market: Market, lay: Layout
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each buyer or zone bought and self-hedged, and by snapshot the product's tie-breaks."""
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
    costs = [costs.sum(axis=1, keepdims=True) for costs in schedule.costs.values()]
    blank: dict[str, Any] = {name: result.empty(market) for name, result in AUCTION_RESULTS.items()}
    return Awards(
        schedule=schedule,
        shortage=np.zeros(schedule.prices.shape),
        cost=np.sum(costs, axis=0),
        gap=np.full((len(market.snapshots), 1), gap),
        capital_cost=0.0,
        **blank,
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
    fine = replace(
        fine,
        schedule=steps.schedule(awards.schedule),
        cost=fine.cost * steps.share,
        of_stages={
            own: own.by_step(values, steps, market) for own, values in fine.of_stages.items()
        },
    )
    return market.by_step(steps), fine
