"""The buyers' side of the day-ahead market: their schedules, and the product's demand."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import LinearExpression, Model

from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.readings import BOUGHT, NEED, SELF_HEDGED, TIE_BREAK
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.families import PREFIX, Kind, claim_for_product, of_kind
from pypsa_flexoptions.products import Auction, Demand
from pypsa_flexoptions.products.auction import check_labels, naming_mistakes
from pypsa_flexoptions.solving.algebra import (
    add_to_rows,
    array,
    axis,
    by_snapshot,
    constrain,
    existing,
    gather,
    total,
    variable,
)
from pypsa_flexoptions.solving.expressions import expression
from pypsa_flexoptions.system.operating_reserves import HELD


@dataclass(frozen=True)
class Bids:
    bought: LinearExpression  # (snapshot, pool or zone, direction, tier)
    costs: list[LinearExpression]  # per hour
    auction: Auction  # as the product has seen it

    def by_zone(self, market: Market, lay: Layout) -> LinearExpression:
        if market.traded.by_zone:
            return gather(self.bought, "zone", lay.zone.to_numpy(), lay.zone)
        return total(self.bought, "pool", market.grid.zone[lay.pool_bus], lay.zone)

    def called(self, market: Market, lay: Layout) -> LinearExpression:
        """By (snapshot, bus, level). A zone's need is spread over its buses as its load is."""
        called, grid = (self.bought * lay.exercise).sum(["direction", "tier"]), market.grid
        if market.traded.by_zone:
            return gather(called, "zone", grid.zone, lay.bus) * lay.by(grid.hub, lay.bus)
        return total(called, "pool", lay.pool_bus, lay.bus)


def schedule_buyers(m: Model, market: Market, lay: Layout) -> None:
    """In place of their point forecast, buyers have their mean, or the range of their levels."""
    buyers = market.buyers
    least = most = buyers.mean(market.probabilities)
    if market.traded.free_schedule:
        least, most = buyers.triggers[..., 0], buyers.triggers[..., -1]
    for kind, own in (("fix", ~buyers.extendable), ("ext", buyers.extendable)):
        if (own := own & ~buyers.is_load).any():
            names = axis("name", buyers.name[own])
            size = existing(m, "Generator-p_nom", buyers.name[own], [lay.snapshot, names], 1.0)
            lift = (np.maximum(most, buyers.must_take) - buyers.forecast)[:, own]
            add_to_rows(m, f"Generator-{kind}-p-upper", size * lay.by(-lift, names))
    if buyers.is_load.any():
        bounds = least - buyers.forecast, most - buyers.forecast
        shift = variable(m, "load_shift", [lay.snapshot, lay.buyer], *bounds, buyers.is_load)
        _inject(m, total(shift, "buyer", buyers.bus, lay.bus))


def zonal_supply(m: Model, market: Market, lay: Layout, name: str) -> LinearExpression:
    """A day-ahead supply of either sign in each zone, spread over its buses as its load is."""
    grid = market.grid
    supply = variable(m, name, [lay.snapshot, lay.zone], -np.inf, where=_trading(market))
    _inject(m, gather(supply, "zone", grid.zone, lay.bus) * lay.by(grid.hub, lay.bus))
    return supply


def add_demand(m: Model, market: Market, lay: Layout) -> Bids:
    """The product's own rows. What its awards are read from is kept as the model's expressions."""
    auction, name = _auction(m, market, lay), market.rules.kind
    with adding_for_product(m, "demand", name):
        demand = market.rules.product.demand(auction)
    if not isinstance(demand, Demand):
        raise InputError(f"`demand` of {name!r} returns {demand!r}, and must return a `Demand`.")
    lay.percentiles += auction._percentiles

    def awarded(field: str, may_pool: bool = True) -> Any:
        """A quantity of the demand, once its labels are found right, and always with tiers."""
        if (values := getattr(demand, field)) is None:
            return None
        members = lay.pool if may_pool and "pool" in getattr(values, "dims", ()) else lay.buyer
        members = auction.zones if market.traded.by_zone else members
        axes = [lay.snapshot, members, lay.direction, *([lay.tier] * market.traded.by_level)]
        check_labels(values, axes, f"`{field}` of {name!r}", needed=len(axes))
        if isinstance(values, xr.DataArray):
            if (values < -1e-9).any() or np.isinf(values).any() or may_pool:
                kind = "an expression" if may_pool else "finite and not negative"
                raise InputError(f"`{field}` of {name!r} must be {kind}.")
            values = (_one(m, axes[:2]) if market.traded.by_zone else auction.size) * values
        return values * array(1.0, lay.tier)

    def pooled(values: LinearExpression) -> LinearExpression:
        return auction.by_pool(values) if "buyer" in values.dims else values

    need, self_hedged, left_open = (
        awarded("need", False),
        *map(awarded, ("self_hedged", "left_open")),
    )
    bought = pooled(need)
    for unbought in (part for part in (left_open, self_hedged) if part is not None):
        bought = bought - pooled(unbought)
    is_by_buyer = self_hedged is not None and "buyer" in self_hedged.dims and left_open is None
    each_bought = need - self_hedged if is_by_buyer else bought
    constrain(m, "bought", each_bought, ">=")
    for terms in (demand.costs, demand.tie_breaks):
        if not isinstance(terms, list | tuple) or not all(map(_is_by_snapshot, terms)):
            raise InputError(f"Costs of {name!r} are a list, each a linear expression by snapshot.")
    readings = {
        NEED: need,
        SELF_HEDGED: need * 0 if self_hedged is None else self_hedged,
        BOUGHT: each_bought,
        TIE_BREAK: by_snapshot(m, lay.snapshot, demand.tie_breaks),
    }
    for key, reading in readings.items():
        m.add_expressions(reading, name=key)
    costs = [*demand.costs, *demand.tie_breaks]
    if market.traded.by_zone and left_open is not None:
        raise InputError(f"{name!r} is bought `by_zone`, so none of it can be `left_open`.")
    if market.rules.soft_balance is not None:
        costs.append(_unmet_load(m, market, lay, None if left_open is None else pooled(left_open)))
    elif left_open is not None:
        raise InputError(f"{name!r} has demand `left_open`, which needs a `soft_balance`.")
    return Bids(bought, costs, auction)


@contextmanager
def adding_for_product(m: Model, method: str, name: str) -> Iterator[None]:
    """Around a method of the product that adds to the model."""
    before = {*m.variables, *m.constraints}
    with naming_mistakes(f"`{method}` of {name!r}"):
        yield
    added = [x for x in (*m.variables, *m.constraints) if x not in before]
    if strays := [x for x in added if PREFIX not in x]:
        raise InputError(f"{name!r} adds {strays[0]!r} to the model. Add it through the market.")
    claim_for_product(m, added)


def _one(m: Model, axes: list[pd.Index]) -> LinearExpression:
    return expression(m, axes, np.full([*map(len, axes), 1], -1), const=1.0)


def _auction(m: Model, market: Market, lay: Layout) -> Auction:
    buyers, axes = market.covered, [lay.snapshot, lay.buyer]
    size = _one(m, axes)
    if buyers.extendable.any():
        size = variable(m, "size", axes, where=buyers.extendable)
        constrain(
            m, "size", size - existing(m, buyers.component + "-p_nom", buyers.name, axes), "="
        )
        size += lay.by(1.0 * ~buyers.extendable, lay.buyer)
    schedule = existing(m, buyers.component + "-p", buyers.name, axes, otherwise=buyers.forecast)
    if buyers.is_load.any():
        schedule += expression(m, axes, m[PREFIX + "load_shift"].labels.to_numpy()[..., None])
    reserves = market.system.reserves
    if ((provider := reserves.find(buyers.component + "-p", buyers.name)) >= 0).any():
        held = np.where(provider[:, None] >= 0, m[HELD].labels.to_numpy()[:, provider], -1)
        schedule += expression(m, axes, held[..., reserves.direction == 0])
    return Auction(
        triggers=lay.by(buyers.triggers, lay.buyer, market.levels),
        probabilities=array(market.probabilities, market.levels),
        size=size,
        schedule=schedule,
        is_load=array(buyers.is_load, lay.buyer),
        extendable=array(buyers.extendable, lay.buyer),
        must_take=lay.by(buyers.must_take, lay.buyer),
        marginal_cost=lay.by(buyers.cost, lay.buyer),
        scarcity=lay.by(buyers.scarcity, lay.buyer, lay.direction),
        tie_break=market.rules.tie_break,
        is_soft=market.rules.soft_balance is not None,
        zones=market.grid.zones,
        lost_load=lay.by(market.system.lost_load[:, 0]),
        _block=lay.by(market.block[:, 0]),
        _capacity=array(_capacities(market), lay.buyer),
        _model=m,
        _pools=lay.pool,
        _pool_of=lay.pool_of,
        _zone_of=market.grid.zone[buyers.bus],
    )


def _capacities(market: Market) -> np.ndarray:
    """By buyer, in the unit of its triggers. A load injects nothing at most."""
    buyers, system = market.buyers, market.system
    p_nom = pd.Series(system.capacity["Generator"], system.names["Generator"]).reindex(buyers.name)
    return np.where(buyers.is_load, 0.0, np.where(buyers.extendable, 1.0, p_nom))


def _unmet_load(
    m: Model, market: Market, lay: Layout, left_open: LinearExpression | None
) -> LinearExpression:
    """(4f). The square goes straight into the objective, and the linear cost is returned.

    Need that is left open adds to the unmet load at the levels that it would have covered.
    """
    linear, square = market.rules.soft_balance or (0.0, 0.0)
    probability = array(1.0)
    if left_open is None:
        unmet = zonal_supply(m, market, lay, "unmet")
    else:
        uncovered = (left_open * lay.exercise).sum(["direction", "tier"])
        uncovered = total(uncovered, "pool", market.grid.zone[lay.pool_bus], lay.zone)
        axes, probability = [lay.snapshot, lay.zone, lay.level], lay.probability
        unmet = variable(m, "unmet_by_level", axes, -np.inf, where=_trading(market)[:, None])
        constrain(m, "unmet", unmet - uncovered - zonal_supply(m, market, lay, "unmet"), "=")
    squares = unmet * (unmet * (lay.weight * probability * square))
    m.objective = squares.sum() + m.objective.expression
    return unmet * (probability * linear)


def _is_by_snapshot(term: object) -> bool:
    return isinstance(term, LinearExpression) and "snapshot" in term.dims


def _inject(m: Model, at_buses: LinearExpression) -> None:
    for family in of_kind(m, Kind.BALANCE):
        add_to_rows(m, family, at_buses)


def _trading(market: Market) -> np.ndarray:
    return np.isin(np.arange(len(market.grid.zones)), market.trading_zones)
