"""The buyers' side of the day-ahead market: what each design makes them need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy import LinearExpression, Model
from scipy.stats import norm

from pypsa_flexoptions._pypsa import BALANCE_ROWS, PREFIX, families
from pypsa_flexoptions.day_ahead.algebra import (
    add_to_rows,
    array,
    axis,
    constrain,
    existing,
    gather,
    total,
    variable,
)
from pypsa_flexoptions.day_ahead.expressions import expression
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.system.tables import ratio, sum_by


@dataclass(frozen=True)
class Demand:
    bought: LinearExpression  # (snapshot, pool, direction, tier)
    costs: list[LinearExpression]  # per hour


def buyer_size(m: Model, market: Market, lay: Layout) -> LinearExpression:
    """What triggers are multiplied by: `p_nom` for an extendable buyer, else one."""
    buyers, axes = market.buyers, [lay.snapshot, lay.buyer]
    if not buyers.extendable.any():
        return expression(m, axes, np.full([*map(len, axes), 1], -1), const=1.0)
    size = variable(m, "size", axes, where=buyers.extendable)
    p_nom = existing(m, buyers.component + "-p_nom", buyers.name, axes)
    constrain(m, "size", size - p_nom, "=")
    return size + lay.by(1.0 * ~buyers.extendable, lay.buyer)


def limit_schedules(m: Model, market: Market, lay: Layout, most: np.ndarray) -> None:
    """Let buyers be scheduled up to `most` in place of their point forecast."""
    buyers = market.buyers
    for kind, own in (("fix", ~buyers.extendable), ("ext", buyers.extendable)):
        if (own := own & ~buyers.is_load).any():
            names = axis("name", buyers.name[own])
            size = existing(m, "Generator-p_nom", buyers.name[own], [lay.snapshot, names], 1.0)
            lift = (np.maximum(most, buyers.must_take) - buyers.forecast)[:, own]
            add_to_rows(m, f"Generator-{kind}-p-upper", size * lay.by(-lift, names))


def schedule_loads(
    m: Model, market: Market, lay: Layout, least: np.ndarray, most: np.ndarray
) -> None:
    """Let loads that buy be scheduled from `least` to `most`, as injections, not at `p_set`."""
    buyers = market.buyers
    if buyers.is_load.any():
        bounds = least - buyers.forecast, most - buyers.forecast
        shift = variable(m, "load_shift", [lay.snapshot, lay.buyer], *bounds, buyers.is_load)
        at_buses = total(shift, "buyer", buyers.bus, lay.bus)
        for family in families(m, BALANCE_ROWS):
            add_to_rows(m, family, at_buses)


def option_demand(m: Model, market: Market, lay: Layout) -> Demand:
    """(7) in compact form: a tier's scheduled part needs up options, the rest down options."""
    buyers, axes = market.buyers, [lay.snapshot, lay.buyer]
    size = buyer_size(m, market, lay)
    width, lowest = np.diff(buyers.triggers).clip(min=0), buyers.triggers[..., 0]
    sheddable = np.where(buyers.is_load, 0.0, (lowest - buyers.must_take).clip(min=0))
    unbounded = np.where(buyers.extendable, np.inf, 0.0)
    scheduled = variable(
        m, "scheduled", [*axes, lay.tier], 0, width + unbounded[:, None], width > 0
    )
    curtailed = variable(m, "curtailed", axes, 0, sheddable + unbounded, sheddable > 0)
    unscheduled = size * lay.by(width, lay.buyer, lay.tier) - scheduled
    if buyers.extendable.any():
        extendable = array(buyers.extendable, lay.buyer)
        constrain(m, "tier_width", unscheduled, ">=", extendable)
        constrain(m, "curtailment", curtailed - size * lay.by(lowest, lay.buyer), "<=", extendable)
    p = existing(m, buyers.component + "-p", buyers.name, axes, otherwise=buyers.forecast)
    if buyers.is_load.any():
        p += expression(m, axes, m[PREFIX + "load_shift"].labels.to_numpy()[..., None])
    above_lowest = p + curtailed - size * lay.by(lowest, lay.buyer)
    constrain(m, "schedule", above_lowest - scheduled.sum("tier"), "=")

    is_up = array([1.0, 0.0], lay.direction)
    need = total(scheduled, "buyer", lay.pool_of, lay.pool) * is_up
    need += total(unscheduled, "buyer", lay.pool_of, lay.pool) * (1 - is_up)
    self_hedged = variable(
        m,
        "self_hedged",
        [lay.snapshot, lay.pool, lay.direction, lay.tier],
        0,
        _hedgeable(market, lay),
    )
    # (4c) and (4d). PyPSA charges the schedule; these terms make that the expected output.
    cost = lay.by(buyers.cost, lay.buyer)
    scarcity = lay.by(lay.pool_scarcity, lay.pool, lay.direction)
    costs = [
        scheduled * -cost,
        size * (cost * lay.by(width @ market.exercise_probability[1], lay.buyer)),
        curtailed * (cost - lay.by(buyers.scarcity[..., 1], lay.buyer)),
        self_hedged * (lay.sign * lay.exercise_probability * scarcity),
    ]
    if market.rules.soft_balance is None:
        hedged = need
        costs.append(need * (market.rules.tie_break * abs(lay.exercise).sum("level")))  # (4e)
    else:
        hedged, penalties = _soft_options(m, market, lay, need)
        costs += penalties
    bought = hedged - self_hedged
    constrain(m, "bought", bought, ">=")
    return Demand(bought, costs)


def _hedgeable(market: Market, lay: Layout) -> np.ndarray:
    """Self-hedging is limited by need alone, but output below `p_min_pu` cannot be curtailed."""
    buyers = market.buyers
    floor = np.where(buyers.is_load, -np.inf, buyers.must_take)[..., None]
    free = np.stack([np.diff(buyers.triggers), np.diff(np.maximum(buyers.triggers, floor))], axis=2)
    free = np.where(buyers.extendable[:, None, None] & (free > 0), np.inf, free.clip(min=0))
    return sum_by(free, lay.pool_of, len(lay.pool))


def _soft_options(
    m: Model, market: Market, lay: Layout, need: LinearExpression
) -> tuple[LinearExpression, list[LinearExpression]]:
    """(4f) and (8)-(10): part of the need may stay open, as unmet load at the levels it covers."""
    left_open = variable(m, "left_open", [lay.snapshot, lay.pool, lay.direction, lay.tier])
    hedged = need - left_open
    in_real_time = (left_open * lay.exercise).sum(["direction", "tier"])
    in_real_time = total(in_real_time, "pool", market.grid.zone[lay.pool_bus], lay.zone)
    unmet = variable(
        m,
        "unmet_by_level",
        [lay.snapshot, lay.zone, lay.level],
        -np.inf,
        where=_trading(market)[:, None],
    )
    constrain(m, "unmet", unmet - in_real_time - zonal_supply(m, market, lay, "unmet"), "=")
    volume = variable(m, "volume", [lay.snapshot, lay.pool, lay.level])
    imbalance = (need * lay.exercise).sum(["direction", "tier"])
    constrain(m, "volume", volume - (hedged * abs(lay.exercise)).sum(["direction", "tier"]), ">=")
    constrain(m, "volume-short", volume - imbalance, ">=")
    constrain(m, "volume-long", volume + imbalance, ">=")
    return hedged, [
        _penalty(m, market, lay, unmet, lay.probability),
        volume * market.rules.tie_break,
    ]


def reserve_demand(m: Model, market: Market, lay: Layout) -> Demand:
    """(25)-(28): requirements from the mean to the extreme levels, on a stepped demand curve."""
    buyers, probabilities = market.buyers, market.probabilities
    step = axis("step", np.arange(1, len(probabilities)))
    steps = buyer_size(m, market, lay) * lay.by(
        reserve_steps(market), lay.buyer, lay.direction, step
    )
    shortage = variable(m, "shortage", [lay.snapshot, lay.buyer, lay.direction, step])
    constrain(m, "step", shortage - steps, "<=")
    below = probabilities.cumsum()[:-1]
    loss = [buyers.scarcity[..., 0], (buyers.cost - buyers.scarcity[..., 1]).clip(min=0)]
    value = np.stack(loss, -1)[..., None] * np.array([below, 1 - below]) + market.rules.tie_break
    value = value.clip(max=market.rules.price_cap)
    costs = [shortage * lay.by(value, lay.buyer, lay.direction, step)]
    if market.rules.soft_balance is not None:
        costs.append(_penalty(m, market, lay, zonal_supply(m, market, lay, "unmet"), array(1.0)))
    bought = total((steps - shortage).sum("step"), "buyer", lay.pool_of, lay.pool)
    return Demand(bought * array(1.0, lay.tier), costs)


def reserve_steps(market: Market) -> np.ndarray:
    """Snapshots x buyers x directions x steps. The steps lie between the zone's levels."""
    buyers = market.buyers
    alone = len(market.grid.zones) + np.arange(len(buyers.name))
    curve = np.where(buyers.extendable, alone, market.grid.zone[buyers.bus])

    def steps(triggers: np.ndarray) -> np.ndarray:
        mean = (triggers @ market.probabilities)[..., None]
        if (percentiles := market.rules.percentiles) is not None:
            ends = triggers @ _percentile_weights(market.probabilities, percentiles)
            triggers = triggers.clip(
                np.minimum(ends[..., :1], mean), np.maximum(ends[..., 1:], mean)
            )
        width = np.diff(triggers).clip(min=0)
        up = (mean - triggers[..., :-1]).clip(0, width)
        return np.stack([up, width - up], axis=2)

    joint = steps(sum_by(buyers.triggers, curve, curve.max() + 1))[:, curve]
    own = steps(buyers.triggers).sum(axis=-1, keepdims=True)
    return own * ratio(joint, joint.sum(axis=-1, keepdims=True))


def _percentile_weights(probabilities: np.ndarray, percentiles: tuple[float, float]) -> np.ndarray:
    """Levels x 2. Each level stands at the middle of its probability, on a normal scale."""
    known = norm.ppf(probabilities.cumsum() - probabilities / 2)
    wanted = norm.ppf(np.array(percentiles) / 100)
    return np.array([np.interp(wanted, known, one) for one in np.eye(len(known))])


def zonal_supply(m: Model, market: Market, lay: Layout, name: str) -> LinearExpression:
    """A day-ahead supply of either sign in each zone, spread over its buses as its load is."""
    grid = market.grid
    supply = variable(m, name, [lay.snapshot, lay.zone], -np.inf, where=_trading(market))
    at_buses = gather(supply, "zone", grid.zone, lay.bus) * lay.by(grid.hub, lay.bus)
    for family in families(m, BALANCE_ROWS):
        add_to_rows(m, family, at_buses)
    return supply


def _penalty(
    m: Model, market: Market, lay: Layout, unmet: LinearExpression, probability: xr.DataArray
) -> LinearExpression:
    """(4f). The square goes straight into the objective; the linear cost is returned."""
    assert market.rules.soft_balance is not None
    linear, square = market.rules.soft_balance
    m.objective = (
        unmet * (unmet * (lay.weight * probability * square))
    ).sum() + m.objective.expression
    return unmet * (probability * linear)


def _trading(market: Market) -> np.ndarray:
    return np.isin(np.arange(len(market.grid.zones)), market.trading_zones)
