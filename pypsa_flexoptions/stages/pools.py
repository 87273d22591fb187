"""Like stores trade as one, which makes the auction quicker and may make it dearer.

Equations tie each store of a pool to the largest, in proportion to their sizes, and a solver's
presolve then sees one store. Every store keeps its own columns and limits, and so its own awards.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from math import ceil, sqrt
from typing import Annotated, TypedDict

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage

from pypsa_flexoptions.clearing.pricing import DAY_AHEAD
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.exercise import sold_columns
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import SWITCH, Rules, Setting
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.operation.steering import SHORTFALL, STEERING
from pypsa_flexoptions.solving.highs import DEFAULT_GAP
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.parts import Parts
from pypsa_flexoptions.solving.program import Program, put, take
from pypsa_flexoptions.solving.solution import Solution
from pypsa_flexoptions.stages.stage import Day, Position, Stage

logger = logging.getLogger(__name__)

_TIES, _DRIFT = PREFIX + "pooled", PREFIX + "drift"
_ROUNDING = 1e-6  # of the water values


class Settings(TypedDict, total=False):
    pool_storage: Annotated[
        bool | None,
        Setting(
            "Whether like stores that sell trade as one in the day-ahead market. That saves time "
            "where there are many, and `gap` has a bound on what it costs.",
            SWITCH,
        ),
    ]


class Pooling(Stage):
    """Tie like stores together. A search drops the ties if they leave it no solution."""

    words = "like stores trade as one"

    def applies(self, rules: Rules) -> bool:
        return bool(rules.setting("pool_storage")) and rules.product.tiers() is not None

    def run(self, day: Day, position: Position) -> Position:
        if _DRIFT not in position.program.columns:
            return position
        return replace(position, program=_with_ties(position.program, day))

    def remarks(self, market: Market, awards: Awards | None = None) -> list[str]:
        if awards is not None or not (market.rules.has_bidder or market.traded.expects_prices):
            return []
        return [
            "With `pool_storage`, `gap` only covers the last auction. Its bids come from earlier "
            "trials, which pools change too, so the results can move by far more than that."
        ]


class PoolingLoss(Stage):
    """Prove how much less the auction could have cost: what the stores would gain by leaving."""

    def applies(self, rules: Rules) -> bool:
        return Pooling().applies(rules)

    def run(self, day: Day, position: Position) -> Position:
        program = position.program
        if _TIES not in program.rows or not program.rows[_TIES].index.size:
            return position
        if not program.rows_named(_TIES).any():
            logger.info("The market had no solution with pools, so each store traded alone.")
            return position
        solution = proof = _with_stores_alone(program, position.solution, day)
        commitment = program.integer | program.columns_of_kind(Kind.STATUS)
        if commitment.any():  # the prices may then be those of a fixed one, and prove nothing
            relaxation = position.auction(day).relaxation(timed=False).require(DAY_AHEAD)
            proof = _with_stores_alone(program, relaxation, day)
        solution = replace(solution, bound=proof.bound)
        awards = replace(position.awards, gap=np.full_like(position.awards.gap, solution.gap))
        return replace(position, solution=solution, awards=awards)

    def remarks(self, market: Market, awards: Awards | None = None) -> list[str]:
        if awards is None or not (gap := awards.gap.max()) > DEFAULT_GAP:
            return []
        return [
            f"With `pool_storage`, the cost is only proven to be within {100 * gap:.3g}% of the "
            "best. Solve without it if a difference of that size matters."
        ]


def _with_ties(program: Program, day: Day) -> Program:
    """The stores of a pool sell alike. Those that also start alike have one schedule too."""
    system = day.market.system
    limits = system.energy_limits
    size = np.where(np.isfinite(limits.power), limits.power, limits.size)
    stores = _poolable(program, day, size)
    is_poolable = np.isin(np.arange(len(size)), stores.of_column)
    kind = stores.shapes(size, but_for=program.rows_of_kind(Kind.STORAGE_BALANCE))
    pool = _pools(np.where(is_poolable, kind, -1), system.plan.water_value)
    if day.window.is_last:  # and so not on each day of a study
        members = np.bincount(pool)
        members = members[members > 1]
        logger.info("Pools of stores: %d, with %d stores in all.", len(members), members.sum())

    for_trades = stores.counterparts(_largest(size, pool))
    for_schedule = stores.counterparts(_largest(size, pool, stores.shapes(size)))
    leading = np.where(program.columns_of_kind(Kind.MARKET), for_trades, for_schedule)
    tied = np.flatnonzero(leading != np.arange(len(leading)))
    share = size[stores.of_column[tied]] / size[stores.of_column[leading[tied]]]
    apart = Linear.of(tied) - share * Linear.of(leading[tied])
    shortcut = Kind.MARKET | Kind.SHORTCUT
    return program.constrain(_TIES, apart, equals=0.0, kind=shortcut, dims=("row",))


def _poolable(program: Program, day: Day, size: np.ndarray) -> Parts:
    """The stores of a fixed size that have their links, and their bus, to themselves."""
    grid = day.market.grid
    owner = _owners(program, day)
    private = program.rows_of_kind(Kind.CAPACITY) | program.rows_named(_DRIFT)
    put(private, balance_rows(program, grid.buses[~grid.electric]), True)
    can_pool = np.isfinite(size) & (size > 0)
    can_pool[Parts(program, owner).sharing(private)] = False
    return Parts(program, np.where(take(can_pool, owner, False), owner, -1))


def _owners(program: Program, day: Day) -> np.ndarray:
    """By column: the selling store that it belongs to, among the energy limits; or else -1.

    A store has its own variables and its drift, and those of the offers that draw on it alone.
    """
    market = day.market
    offers, draws = market.offers, market.draws
    of_draw = market.system.energy_limits.find(draws.component, draws.name)
    of_offer = np.full(len(offers), -1)
    of_offer[draws.offer] = np.where(np.bincount(draws.offer)[draws.offer] == 1, of_draw, -1)

    owner = np.full(len(program.cost), -1)
    for block in program.columns.values():
        if Kind.UNIT in block.kind and block.timed and not block.kind & Kind.COMMITMENT:
            for members, store in ((draws, of_draw), (offers, of_offer)):
                own = members.component == block.component
                put(owner, block.of(members.name[own]), store[own])
    put(owner, program.columns[_DRIFT].index, of_draw[draws.sources()[1], None])
    put(owner, program.columns[PREFIX + "offered"].index, of_offer[:, None])
    put(owner, sold_columns(program, market, day.layout), of_offer[:, None, None])
    return owner


def _pools(kind: np.ndarray, water_value: np.ndarray) -> np.ndarray:
    """By store. Those with like water values see like prices, and lose little by trading as one."""
    pool = np.arange(len(kind))
    for each in set(kind) - {-1}:
        if len(members := np.flatnonzero(kind == each)) > 1:
            pool[members] = members[_clusters(water_value[:, members].T)]
    return pool


def _clusters(points: np.ndarray) -> np.ndarray:
    """By point: its cluster, from zero. Of n points there are √n, or fewer if they coincide."""
    tree = linkage(points, "ward")
    mergers = len(points) - ceil(sqrt(len(points)))
    reach = tree[:mergers, 2].max(initial=0.0) + _ROUNDING * np.abs(points).max(initial=1.0)
    return fcluster(tree, reach, "distance") - 1


def _largest(size: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """By store: the largest of those that have the same keys."""
    return pd.Series(np.nan_to_num(size)).groupby(list(keys)).transform("idxmax").to_numpy()


def _with_stores_alone(program: Program, solution: Solution, day: Day) -> Solution:
    """With the bound and the water values that follow if each pooled store trades by itself."""
    ties = program.rows_named(_TIES)
    owner = _owners(program, day)
    pooled = np.unique(owner[program.matrix[ties].indices])
    owner[~np.isin(owner, pooled)] = -1
    for name in program.columns.keys() & {SHORTFALL, STEERING}:  # for what it ends the day with
        put(owner, program.columns[name].index[-1, pooled].T, pooled)
    untied = replace(solution, duals=np.where(ties, 0.0, solution.duals))
    return Parts(program, owner).alone(untied, day.choice.for_preparation().open())
