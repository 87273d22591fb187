"""The axes of the day-ahead model, and the pooling of participants that are alike."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.day_ahead.readings import Readings
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import Kind, of_kind
from pypsa_flexoptions.solving.algebra import array, axis, labels_of
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.system.offers import DIRECTIONS, OFFLINE, RUNNING, SIGN
from pypsa_flexoptions.system.plan import energy_rates


class Layout:
    """Buyers with equal costs hedge as one pool, and offers with equal strikes share their tiers.

    Both must be at one place: a zone, or a bus under deliverability. Offers marked `alone` have
    limits that bind level by level, so they keep their own tiers. Those marked `plain` have no
    limit but their output range, and never fail, so they need no variable of their own. Those
    marked `ramping` have a ramp limit between snapshots that can bind.
    """

    def __init__(self, m: Model, market: Market, may_fail: Collection[str] = ()) -> None:
        buyers, offers, grid = market.buyers, market.offers, market.grid
        self.ramping = _can_break_a_ramp(m, market)
        self.alone, self.plain = _kinds_of_offer(m, market, self.ramping)
        self.plain &= ~np.isin(offers.name, list(may_fail))
        place = np.arange(len(grid.buses)) if market.deliverable else grid.zone
        must_take = np.any(buyers.must_take > 0, axis=0)
        apart = must_take | bool(market.rules.under_exercise)
        self.pool_of, first_buyer = _alike(place[buyers.bus], apart, buyers.scarcity)
        strike = offers.bid if market.traded.by_level else market.offer_price[..., None] * SIGN
        is_apart = self.alone | market.awards_each_seller
        self.group_of, first_offer = _alike(place[offers.bus], is_apart, strike)
        self.pool_bus, self.group_bus = buyers.bus[first_buyer], offers.bus[first_offer]
        self.group_strike = strike[:, first_offer]

        suffix = np.where(offers.mode == RUNNING, "", ", " + offers.mode)
        self.snapshot = market.snapshots.rename("snapshot")
        self.direction, self.tier = DIRECTIONS, market.tiers
        self.level = axis("level", np.arange(1, len(market.tiers) + 2))
        self.buyer, self.offer = axis("buyer", buyers.labels), axis("offer", offers.labels + suffix)
        self.pool = axis("pool", self.buyer[first_buyer])
        others = np.bincount(self.group_of) - 1
        more = np.array([f" and {count} more" if count else "" for count in others], object)
        self.group = axis("group", self.offer[first_offer] + more)
        self.zone, self.bus = axis("zone", len(grid.zones)), axis("name", grid.buses)

        self.weight = array(market.weight[:, 0], self.snapshot)
        self.sign = array(SIGN, self.direction)
        self.exercise_probability = array(market.exercise_probability, self.direction, self.tier)
        self.exercise = array(market.exercise, self.level, self.direction, self.tier)
        self.probability = array(market.deployment_probability, self.level)
        self.readings = Readings(m, self.snapshot)  # a copy of a model has them already
        self.percentiles: list[float] = []  # of the forecast, that the product has asked for

    def by(self, values: np.ndarray | float, *axes: pd.Index) -> xr.DataArray:
        """`values` labelled by snapshot and `axes`."""
        return array(values, self.snapshot, *axes)


def _can_break_a_ramp(m: Model, market: Market) -> np.ndarray:
    """By offer."""
    offers, units = market.offers, market.system.ramp_limits
    labels = labels_of(m, offers.variable, offers.name)
    has_rows = np.any(_rows_on(m, labels, of_kind(m, Kind.RAMP)), axis=0)
    return has_rows & take(units.can_bind, units.find(offers.component, offers.name), True)


def _kinds_of_offer(m: Model, market: Market, ramps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which offers are `alone` and which `plain`, from the rows that PyPSA has put on them."""
    offers = market.offers
    labels = labels_of(m, offers.variable, offers.name)
    capped = np.any(_rows_on(m, labels, of_kind(m, Kind.GLOBAL)), axis=0)
    rates = energy_rates(market.system.energy_limits, offers, market.draws, market.hours)
    drawing = [*market.draws.offer, *(offer for offer, _, _ in rates)]
    alone = ramps | capped | np.isin(np.arange(len(offers)), drawing)
    alone |= (market.curves.find(offers.variable, offers.name) >= 0) | bool(
        market.rules.under_exercise
    )
    limit_rows = of_kind(m, Kind.CAPACITY | Kind.BUDGET)
    ordinary = [name for side in _pypsa.OUTPUT_ROWS.values() for name in side if name in limit_rows]
    output_limits = _rows_on(m, labels, ordinary)
    limits = _rows_on(m, labels, limit_rows)
    plain = (
        ((output_limits == 2) & (limits == 2)).all(axis=0)
        & np.isinf(np.minimum(offers.ramp, offers.ramp_pu)).all(axis=(0, 2))
        & (offers.mode != OFFLINE)
        & ~(ramps & (market.rules.ramp_between == "worst_case"))
    )
    return alone, plain


def _rows_on(m: Model, labels: np.ndarray, families: list[str]) -> np.ndarray:
    """In how many of these constraints each variable stands, in a row with a finite bound."""
    count = np.zeros(labels.shape, int)
    for family in families:
        rows = m.constraints[family].data
        live = rows["vars"].where((rows["labels"] >= 0) & np.isfinite(rows["rhs"]), -1)
        count += np.isin(labels, live.to_numpy())
    return count


def _alike(
    place: np.ndarray, alone: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's group, and each group's first member."""
    keys = [
        member if alone[member] else (place[member], costs[:, member].tobytes())
        for member in range(len(place))
    ]
    group = pd.factorize(pd.Series(keys, dtype=object))[0]
    return group, np.unique(group, return_index=True)[1]
