"""The sellers' side of the day-ahead market. All products share it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from linopy import LinearExpression, Model

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.limit_copies import Move, hold_at_each_level, hold_at_worst
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.outages import Failing, Outages
from pypsa_flexoptions.solving.algebra import (
    array,
    axis,
    constrain,
    existing,
    gather,
    labels_of,
    slack,
    total,
    variable,
)
from pypsa_flexoptions.solving.distance import tied_to
from pypsa_flexoptions.solving.expressions import TERM, expression, parts
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, put
from pypsa_flexoptions.system.offers import CURTAILED, OFFLINE, SIGN, Draws
from pypsa_flexoptions.system.tables import find_pairs, sum_by

_RELEASE = 0.25  # of the price of lost load: what it costs to give up an award, or a reserve


@dataclass(frozen=True)
class Supply:
    sold: LinearExpression  # (snapshot, group, direction, tier)
    offered: LinearExpression  # (snapshot, offer, direction), for offers that are not plain
    deviation: LinearExpression  # (snapshot, group, level): MW off the schedule
    cost: LinearExpression  # per hour


@dataclass(frozen=True)
class Earlier:
    """Where exercise at each level left things in the snapshot before a rolling window."""

    deviation: np.ndarray  # offers x levels
    drift: np.ndarray  # draws x levels: MWh more in store than scheduled


def supply(m: Model, market: Market, lay: Layout) -> Supply:
    """Awards by tier within what each group offers, and their expected cost (4b).

    A plain generator offers the room to its limits, which is (12) and (13). Any other offer is a
    variable, which the functions below limit.
    """
    offers = market.offers
    trading = np.isin(market.grid.zone[offers.bus], market.trading_zones)
    axes = [lay.snapshot, lay.offer, lay.direction]
    labels = variable(m, "offered", axes, 0, offers.ramp, trading[:, None]).vars.to_numpy()
    offered = expression(m, axes, np.where(lay.plain[:, None, None], -1, labels))
    pooled = total(offered, "offer", lay.group_of, lay.group)
    plain = pd.Index(offers.name[lay.plain])
    group_of_plain = np.r_[np.where(trading, lay.group_of, -1)[lay.plain], -1]
    for direction, families in zip(lay.direction, _pypsa.OUTPUT_ROWS.values(), strict=True):
        this_way = array(1.0 * (lay.direction == direction), lay.direction)
        for family in (name for name in families if name in m.constraints):
            room = slack(m, family)
            group = group_of_plain[plain.get_indexer(room.indexes["name"])]
            pooled += total(room, "name", group, lay.group) * this_way
    can_sell = np.any(parts(pooled, "snapshot", "group", "direction")[0] >= 0, axis=-1)
    sold = variable(
        m, "sold", [lay.snapshot, lay.group, lay.direction, lay.tier], where=can_sell[..., None]
    )
    # Storage offers just what it sells. As an equation, that lets a solver drop the variable.
    unsold, draws = sold.sum("tier") - pooled, market.draws
    is_storage = np.isin(np.arange(len(lay.group)), lay.group_of[draws.offer[draws.is_stored]])
    constrain(m, "tiers", unsold, "<=", array(~is_storage, lay.group))
    constrain(m, "offered", unsold, "=", array(is_storage, lay.group))
    strike = lay.by(lay.group_strike, lay.group, lay.direction)
    paid_for = lay.exercise_probability if market.traded.by_level else 1.0
    deviation = (sold * lay.exercise).sum(["direction", "tier"])
    return Supply(sold, offered, deviation, sold * (lay.sign * paid_for * strike))


def limit_ramp(m: Model, market: Market, lay: Layout, offered: LinearExpression) -> None:
    """(11), where the bound on the variable is not enough: commitment, expansion, two offers."""
    offers = market.offers
    online = offers.mode != OFFLINE
    seller_of, sellers = pd.factorize(offers.labels.where(online))  # by offer; -1 if offline
    seller = axis("seller", sellers)
    first_offer = np.flatnonzero(online)[np.unique(seller_of[online], return_index=True)[1]]
    has_two_offers = np.bincount(seller_of[online], minlength=len(seller)) > 1

    def keep_within(name: str, limit: np.ndarray, attr: str, applies: np.ndarray) -> None:
        """A seller's offers together stay within `limit` times PyPSA's variable `attr`, or 1."""
        limit = limit[:, first_offer]  # snapshots x sellers x directions
        binds = np.isfinite(limit) & applies[:, None]
        if not binds.any():
            return
        variables, axes = offers.component + f"-{attr}", [lay.snapshot, lay.offer]
        scale = existing(m, variables, offers.name, axes, otherwise=1.0)
        per_unit = lay.by(np.where(binds, limit, 0), seller, lay.direction)
        allowed = gather(scale, "offer", first_offer, seller) * per_unit
        moved = total(offered, "offer", seller_of, seller)
        constrain(m, name, moved - allowed, "<=", lay.by(binds, seller, lay.direction))

    keep_within("ramp", offers.ramp, "status", offers.committable[first_offer] | has_two_offers)
    keep_within("ramp-extendable", offers.ramp_pu, "p_nom", np.ones(len(seller), bool))


def limit_offline(m: Model, market: Market, lay: Layout, offered: LinearExpression) -> None:
    """A fast-start unit sells from standstill only while it is off and free to start."""
    offers = market.offers
    members = np.flatnonzero(offers.mode == OFFLINE)
    if not members.size:
        return
    unit = axis("name", offers.name[members])
    stopped = 1 - existing(m, "Generator-status", offers.name[members], [lay.snapshot, unit])
    most = lay.by(offers.ramp[:, members, 0], unit)
    up = gather(offered.sel(direction="up", drop=True), "offer", members, unit)
    bound_by_down_time = lay.by(False, unit)
    if _pypsa.MIN_DOWN_ROWS in m.constraints:
        rested = slack(m, _pypsa.MIN_DOWN_ROWS).sel(name=unit)
        bound_by_down_time = (rested.vars >= 0).any(TERM)
        constrain(m, "offline-rested", up - rested * most, "<=", bound_by_down_time)
    constrain(m, "offline", up - stopped * most, "<=", ~bound_by_down_time)

    in_repair = labels_of(m, "Generator-maintenance", offers.name[members])
    if (in_repair >= 0).any():
        capacity = lay.by(offers.capacity[:, members], unit)
        lost = expression(m, [lay.snapshot, unit], in_repair[..., None]) * array(
            offers.derating[members], unit
        )
        constrain(
            m, "offline-maintenance", up - (1 - lost) * capacity, "<=", lay.by(in_repair >= 0, unit)
        )


def limit_moves(
    m: Model, market: Market, lay: Layout, supplied: Supply, earlier: Earlier | None
) -> list[Move]:
    """(12), (13), ramps between snapshots and energy budgets. Returns the moves by level."""
    offers = market.offers
    labels = labels_of(m, offers.variable, offers.name)
    offline = offers.mode == OFFLINE
    extreme = _extremes(market, lay, supplied.offered, labels).only(~lay.plain)
    hold_at_worst(m, "headroom", Kind.CAPACITY, [extreme.only(~offline)], is_headroom=True)
    hold_at_worst(m, "budget", Kind.BUDGET, [extreme.only(~offline), extreme.only(offline)])
    if not lay.alone.any():
        return []

    alone = np.flatnonzero(lay.alone)
    member, factor = lay.offer[alone], offers.factor[:, alone]
    change = gather(supplied.deviation, "group", lay.group_of[alone], member)
    by_level = Move(labels[:, alone], change * lay.by(1 / factor, member))
    ramping = lay.ramping & ~offline & (offers.mode != CURTAILED)
    before = np.zeros((len(offers), len(lay.level))) if earlier is None else earlier.deviation
    before = before / offers.factor[0][:, None]
    if market.rules.ramp_between == "worst_case":
        before = np.stack([before.max(axis=1), before.min(axis=1)], -1)
        move = Move(extreme.labels, extreme.change, before).only(ramping)
        hold_at_worst(m, "ramping", Kind.RAMP, [move])
    else:
        move = Move(by_level.labels, by_level.change, before[alone]).only(ramping[alone])
        hold_at_each_level(m, "ramping", Kind.RAMP, [move])
    return [by_level.only(~offline[alone]), by_level.only(offline[alone])]


def _extremes(market: Market, lay: Layout, offered: LinearExpression, labels: np.ndarray) -> Move:
    """The furthest rise and fall of each offer's variable. For a consumer, up is a fall."""
    own, _, _ = parts(offered, "snapshot", "offer", "direction")
    factor = market.offers.factor[..., None, None]
    own = np.where(factor > 0, own, own[:, :, ::-1])
    axes = [lay.snapshot, lay.offer, axis("level", [1, 2])]
    return Move(labels, expression(offered.model, axes, own, SIGN[:, None] / np.abs(factor)))


def limit_energy(
    m: Model, market: Market, lay: Layout, supplied: Supply, earlier: Earlier | None
) -> list[Move]:
    """Stores and fuel suppliers must be able to follow their sellers at every level.

    A fuel supplier changes its output by what its sellers draw. A store drifts from its schedule by
    all that has been exercised so far, so the same MWh is never sold twice.
    """
    draws = market.draws
    if not draws.offer.size:
        return []
    first = draws.sources()[1]
    is_store = draws.is_stored[first]
    labels = labels_of(m, draws.variable[first], draws.name[first])
    carried = np.zeros((len(first), len(lay.level))) if earlier is None else earlier.drift[first]
    flow = _drawn(market, lay, supplied)
    drift = _drift(m, market, lay, flow, carried)
    stores = Move(labels, drift).only(is_store)
    fuel = Move(labels, flow).only(~is_store)

    # A store that fills steadily from level to level needs checking at the outer two alone.
    slope = _slopes(draws, carried)
    at_outer_levels = Move(stores.labels, _fullest_and_emptiest(drift, slope))
    hold_at_worst(m, "stored", Kind.CAPACITY, [at_outer_levels.only(slope != 0)])
    for rows in (Kind.CAPACITY, Kind.RAMP, Kind.BUDGET):
        hold_at_each_level(m, "backing", rows, [stores.only(slope == 0), fuel])
    return [stores, fuel]


def _drawn(market: Market, lay: Layout, supplied: Supply) -> LinearExpression:
    """By (snapshot, source, level): how exercise changes the flow of a store or a fuel supplier."""
    draws = market.draws
    source_of, first = draws.sources()
    draw = axis("draw", len(source_of))
    source = axis("source", (draws.component + " " + draws.name)[first])
    exercised = gather(supplied.deviation, "group", lay.group_of[draws.offer], draw)
    return total(exercised * lay.by(draws.rate, draw), "draw", source_of, source)


def _drift(
    m: Model, market: Market, lay: Layout, flow: LinearExpression, carried: np.ndarray
) -> LinearExpression:
    """By (snapshot, source, level): the MWh that a store has beyond its schedule.

    `carried` is what it had in the snapshot before the first.
    """
    first = market.draws.sources()[1]
    source = flow.indexes["source"]
    is_store = market.draws.is_stored[first]
    axes = [lay.snapshot, source, lay.level]
    drift = variable(m, "drift", axes, -np.inf, where=is_store[:, None])
    opening = np.zeros([len(each) for each in axes])
    opening[0] = carried
    before = drift.shift(snapshot=1).fillna(0) + array(opening, *axes)
    kept = lay.by(market.draws.kept[:, first], source)
    backed_hours = lay.by(market.backed_hours[:, 0])
    constrain(m, "drift", drift - before * kept - flow * backed_hours, "=", array(is_store, source))
    return drift


def _fullest_and_emptiest(drift: LinearExpression, slope: np.ndarray) -> LinearExpression:
    """The drift at those two levels, as the two outcomes of a `Move`."""
    source = drift.indexes["source"]
    level = drift.indexes["level"]
    rank = np.arange(len(level))
    is_lowest = rank == 0
    is_highest = rank == rank[-1]
    is_fullest = np.where(slope[:, None] > 0, is_highest, is_lowest)
    is_emptiest = np.where(slope[:, None] < 0, is_highest, is_lowest)
    picked = array(
        1.0 * np.stack([is_fullest, is_emptiest], -1), source, level, axis("end", [1, 2])
    )
    return (drift * picked).sum("level").rename(end="level")


def _slopes(draws: Draws, start: np.ndarray) -> np.ndarray:
    """By source: 1 if it is the fuller the higher the level, -1 if the emptier, and else 0.

    Every seller injects less from level to level. If that fills a store whichever seller it is,
    only the lowest level can run it empty, and only the highest make it overflow.
    """
    source_of, first = draws.sources()
    slope = np.zeros(len(first))
    for way in SIGN:
        against = np.bincount(source_of, (way * draws.rate > 0).any(axis=0)) > 0
        slope[~against & (way * np.diff(start) >= -1e-6).all(axis=1)] = way
    return slope


def with_awards_held(
    program: Program, market: Market, name: str, sold: Linear, x: np.ndarray
) -> Program:
    """What is `sold` stays as in `x`. It is given up only where holding it is far too dear."""
    price = (_RELEASE * market.system.lost_load * market.weight)[..., None, None]
    return tied_to(program, name, sold, x.clip(min=0), np.inf, price)


def without_failed(program: Program, market: Market, outages: Outages) -> Program:
    """A unit that is known to be out neither produces nor sells, nor do the links that it fuels."""
    if not outages.out.any():
        return program
    program, offers, draws = program.copy(), market.offers, market.draws
    Failing(program, market.system, outages).apply(program, outages.out)

    def is_out(components: np.ndarray, names: np.ndarray) -> np.ndarray:
        unit = find_pairs((outages.component, outages.name), components, names)
        return outages.out[:, unit] & (unit >= 0)

    stopped = is_out(offers.component, offers.name)
    stopped |= sum_by(is_out(draws.component, draws.name), draws.offer, len(offers)) > 0
    links = market.grid.links.to_numpy(object)
    cut = is_out(np.full(len(links), "Link", object), links)
    for name, where in (("offered", stopped), ("link_move", cut)):
        if (block := program.columns.get(PREFIX + name)) is not None:
            put(program.lower, block.index[where], 0.0)
            put(program.upper, block.index[where], 0.0)
    return program
