"""The day-ahead market, added to the model that PyPSA has built."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pypsa
from linopy import Model

from pypsa_flexoptions import families
from pypsa_flexoptions.day_ahead import buyers, delivery, sellers
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.limit_copies import hold_at_each_level
from pypsa_flexoptions.day_ahead.operating_reserves import add_operating_reserves
from pypsa_flexoptions.day_ahead.own_rules import limit_awards
from pypsa_flexoptions.day_ahead.readings import Readings
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.algebra import add_costs, array, axis, constrain, labels_of, total
from pypsa_flexoptions.system.grid import PASSIVE


def build_day_ahead(
    m: Model, market: Market, earlier: sellers.Earlier | None = None, may_fail: Collection[str] = ()
) -> Layout:
    """Add the design's variables, rows and costs: the product's demand, and all that meets it."""
    _check_rows_are_known(m, market)
    add_operating_reserves(m, market.system)
    lay, before = Layout(m, market, may_fail), set(m.constraints)
    _add_market(m, market, lay, earlier)
    families.claim(m, [name for name in m.constraints if name not in before])
    lay.readings = Readings(m, lay.snapshot)
    return lay


def _add_market(m: Model, market: Market, lay: Layout, earlier: sellers.Earlier | None) -> None:
    zone = market.grid.zone
    buyers.schedule_buyers(m, market, lay)
    if market.rules.has_bidder:
        buyers.zonal_supply(m, market, lay, "virtual")
    if market.tiers.empty:
        return add_costs(m, lay.weight, [])

    demand = buyers.add_demand(m, market, lay)
    supply = sellers.supply(m, market, lay)
    sellers.limit_ramp(m, market, lay, supply.offered)
    sellers.limit_offline(m, market, lay, supply.offered)
    moves = sellers.limit_moves(m, market, lay, supply, earlier)
    moves += sellers.limit_energy(m, market, lay, supply, earlier)
    if market.awards_each_seller:
        limit_awards(m, market, lay, supply.sold, demand.auction)
    costs = [*demand.costs, supply.cost]

    surplus = total(supply.sold, "group", zone[lay.group_bus], lay.zone)
    surplus -= demand.by_zone(market, lay)
    if market.deliverable:
        exercised = total(supply.deviation, "group", lay.group_bus, lay.bus)
        exercised -= demand.called(market, lay)
        exercised *= market.traded.deliverable_share
        if market.delivers_on_branches and len(market.grid.links):
            links = delivery.move_links(m, market, lay)
            exercised += links.injection
            surplus -= links.losses
            costs.append(links.cost)
            moves.append(links.move)
        delivery.move_shifters(m, market, lay)
        if delivery.has_losses_to_shift(market):
            shifted, tie_break = delivery.shift_losses(m, market, lay)
            surplus -= shifted
            costs.append(tie_break)
        delivery.balance_buses(m, market, lay, exercised)
    constrain(m, "balance", surplus, "=")  # (6), or (25) and (26)

    if market.traded.by_level and families.of_kind(m, Kind.GLOBAL):
        one = array(1.0, axis("level", [1]))
        expected = [
            replace(x, change=(x.change * lay.probability).sum("level") * one) for x in moves
        ]
        hold_at_each_level(m, "expected", Kind.GLOBAL, expected)
    add_costs(m, lay.weight, costs)


def _check_rows_are_known(m: Model, market: Market) -> None:
    """A limit of PyPSA's that we do not know would not hold under exercise."""
    unknown = families.unknown(m)
    if not unknown:
        return
    buyers, grid = market.buyers, market.grid
    moving = [
        *((part.variable, part.name) for part in (market.offers, market.draws)),
        (buyers.component + "-p", buyers.name),
    ]
    if market.delivers_on_branches:
        moving += [("Link-p", grid.links), *((f"{c}-s", market.names[c]) for c in PASSIVE)]
    labels = np.concatenate([labels_of(m, *part).ravel() for part in moving])
    rows = {name: m.constraints[name] for name in unknown}
    live = {name: row.vars.where(row.labels >= 0, -1) for name, row in rows.items()}
    touching = [name for name in unknown if np.isin(live[name], labels[labels >= 0]).any()]
    if touching:
        raise InputError(
            f"PyPSA {pypsa.__version__} built the constraint {some(touching)} on a participant, "
            "and this release of pypsa-flexoptions does not know it, so it could not hold it "
            "when options are exercised. Upgrade pypsa-flexoptions, or use an earlier PyPSA."
        )
