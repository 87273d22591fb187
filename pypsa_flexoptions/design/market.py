"""Everything the later stages know of a network and its design, checked and aligned once."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.bidding_zones import read_bidding_zones
from pypsa_flexoptions.design.buyers import NO_BUYER, read_buyers
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.operating_reserves import read_reserves
from pypsa_flexoptions.design.selection import BRANCHES
from pypsa_flexoptions.design.seller_choice import SellerChoice
from pypsa_flexoptions.design.sellers import read_sellers
from pypsa_flexoptions.design.settings import Rules
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.products import Product, Tiers
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.curves import Curves, read_curves
from pypsa_flexoptions.system.grid import Grid, read_grid
from pypsa_flexoptions.system.kinds import LOST_LOAD, load_shedding, plant_costs, shedding_price
from pypsa_flexoptions.system.offers import RUNNING, Draws, Offers, exercise_signs
from pypsa_flexoptions.system.plan import Plan
from pypsa_flexoptions.system.system import System, check_network, read_system
from pypsa_flexoptions.system.tables import (
    Key,
    Timed,
    active,
    as_duration,
    clock_hours,
    day_numbers,
    over_runs,
)


@dataclass(frozen=True)
class Market(Timed):
    """A system, and the products that one design trades on it a day ahead."""

    system: System
    rules: Rules
    traded: Tiers  # of the product; the defaults if it has none
    tiers: pd.Index
    deliverable: bool
    grid: Grid  # with the design's zones
    bidding_zones: BiddingZones | None  # None if each bus has its own price
    buyers: Buyers
    offers: Offers
    draws: Draws
    curves: Curves
    offer_price: np.ndarray  # snapshots x offers: per MW and hour, unless tiers are by level
    block: np.ndarray  # snapshots x 1: the number of the product's block

    @property
    def snapshots(self) -> pd.Index:
        return self.system.snapshots

    @property
    def weight(self) -> np.ndarray:
        return self.system.weight

    @property
    def hours(self) -> np.ndarray:
        return self.system.hours

    @property
    def backed_hours(self) -> np.ndarray:
        """Snapshots x 1: the MWh with which storage backs each MW of an award."""
        duration = as_duration(self.traded.duration)
        hours = self.hours if duration is None else 0 * self.hours + duration / HOUR
        return hours * self.traded.backed_share

    @property
    def names(self) -> dict[str, pd.Index]:
        return self.system.names

    @property
    def probabilities(self) -> np.ndarray:
        return np.array(self.rules.probabilities)

    @property
    def levels(self) -> pd.Index:
        return pd.Index(np.arange(1, len(self.probabilities) + 1), name="level")

    @property
    def exercise(self) -> np.ndarray:
        """Deployments x directions x tiers. A single tier has two: all up, and all down."""
        return exercise_signs(len(self.tiers))

    @property
    def deployment_probability(self) -> np.ndarray:
        """Those of the levels. A single tier is cleared without a probability of being called."""
        return self.probabilities if self.traded.by_level else np.zeros(len(self.exercise))

    @property
    def exercise_probability(self) -> np.ndarray:
        """Directions x tiers."""
        return np.tensordot(self.deployment_probability, np.abs(self.exercise), 1)

    def planned(self, plan: Plan) -> Market:
        """The market on the system with this plan, and with the strikes that follow from it."""
        system = self.system.planned(plan)
        return replace(self, system=system, offers=system.valued(self.offers, self.draws))

    def by_step(self, steps: Steps) -> Market:
        return replace(self.window(steps.owner), system=steps.system(self.system))

    @property
    def delivers_on_branches(self) -> bool:
        """Whether exercise must fit the branches, and not only the borders of bidding zones."""
        return self.deliverable and self.bidding_zones is None

    @property
    def needs_plan(self) -> np.ndarray:
        """By energy limit: those that need a price when the market is cleared by itself."""
        energy_limits, draws = self.system.energy_limits, self.draws
        drawn = np.isin(
            np.arange(len(energy_limits)), energy_limits.find(draws.component, draws.name)
        )
        return drawn | ~energy_limits.is_store

    @property
    def scarcity(self) -> np.ndarray:
        """Snapshots x 1: the highest `scarcity_up`, or without buyers the price of lost load."""
        own = self.buyers.scarcity[..., 0]
        return own.max(axis=1, keepdims=True) if own.size else self.system.lost_load

    @property
    def covered(self) -> Buyers:
        """The buyers as the product sees them. A single tier covers their total, and not each."""
        buyers = self.buyers
        return buyers if self.traded.by_level else replace(buyers, triggers=buyers.joint)

    @property
    def trading_zones(self) -> np.ndarray:
        """The positions of the zones that have buyers; all, if the operator buys for them."""
        if self.traded.by_zone:
            return np.arange(len(self.grid.zones))
        return np.unique(self.grid.zone[self.buyers.bus])

    @property
    def awards_each_seller(self) -> bool:
        """Whether sellers that are alike must still have awards of their own in the model."""
        is_limited = type(self.rules.product).limit_sellers is not Product.limit_sellers
        return is_limited or bool(self.traded.block) or self.traded.before_energy

    def block_total(self, values: np.ndarray) -> np.ndarray:
        """In each snapshot's row, the sum over its block."""
        return over_runs(np.add, values, self.block[:, 0])

    def block_largest(self, values: np.ndarray) -> np.ndarray:
        return over_runs(np.maximum, values, self.block[:, 0])

    def block_mean(self, values: np.ndarray) -> np.ndarray:
        if not self.traded.block:
            return values
        weight = self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return self.block_total(values * weight) / self.block_total(weight)


def read_market(
    n: Network,
    design: Design,
    snapshots: pd.Index | None = None,
    problems: Problems | None = None,
    *,
    system: System | None = None,
    plants: Collection[str] = (),
    needs_buyers: bool = True,
) -> Market:
    """Check the design against the network as it is now. Raises one error for all problems.

    Without a `system`, the design's own settings also say how real time goes. `plants` are
    generators that are not to be taken for load shedding by their cost.
    """
    check_network(n)
    snapshots = n.snapshots if snapshots is None else snapshots
    problems = problems or Problems()
    weight = n.snapshot_weightings.loc[snapshots, ["objective"]].to_numpy(float)
    problems.add_where(
        ~(weight > 0), snapshots, ["The network"], "its weighting {} must be above zero.", weight
    )
    bidding_zones = read_bidding_zones(n, design, snapshots, problems)
    grid = read_grid(n, design.product_zones, _watched(n, design, problems), snapshots, problems)
    shedding = load_shedding(n, {*plants, *design.named("Generator")})
    electric = grid.electric[grid.at(n.c.generators.static["bus"][shedding])]
    price = shedding_price(n, shedding[electric], snapshots)
    scale = plant_costs(n, shedding).money_scale
    lost_load = np.nan_to_num(price, nan=scale * LOST_LOAD)
    lost_load = np.full(lost_load.shape, design.scalars.get("scarcity_up", lost_load))
    buyers = read_buyers(n, design, grid, snapshots, lost_load, problems)
    traded = (tiers := design.rules.product.tiers()) or Tiers()
    is_of_use = traded.by_zone or (tiers is None and bidding_zones is not None)  # without buyers
    if needs_buyers and not (buyers.name.size or is_of_use):
        problems.add(NO_BUYER)
    choice = SellerChoice(n, design, grid, buyers, shedding, problems)
    count = 0 if tiers is None else len(design.rules.probabilities) - 1 if tiers.by_level else 1
    offers, draws = read_sellers(choice, snapshots, traded.renewables)
    if traded.duration is not None:
        draws = replace(draws, kept=0 * draws.kept)
    curves = read_curves(
        n,
        np.r_[offers.variable, draws.variable],
        np.r_[offers.name, draws.name],
        snapshots,
        problems,
    )
    _check_strikes_on_curves(offers, draws, curves, problems)
    offer_price = _offer_prices(design, tiers, offers, snapshots, problems)
    scarcity = buyers.scarcity[..., 0] if buyers.name.size else lost_load
    cheapest = scarcity.min(axis=1, keepdims=True)
    reserves = (
        system.reserves
        if system
        else read_reserves(n, design, snapshots, grid, cheapest, (offers, draws), problems)
    )
    problems.raise_any()
    if system is None:
        system = read_system(
            n,
            snapshots,
            grid,
            buyers,
            offers,
            draws,
            curves,
            shedding[electric],
            scarcity,
            scale,
            np.array(design.rules.probabilities),
            design.rules.soft_balance,
            reserves,
        )
        if design.rules.rejoin_daily:
            draws = _rejoining_daily(n, draws, system)
    if traded.response_time is not None:
        offers = _within(pd.Timedelta(traded.response_time) / HOUR, offers, system)
    return Market(
        system=system,
        rules=design.rules,
        traded=traded,
        tiers=pd.Index(np.arange(1, count + 1), name="tier"),
        deliverable=design.deliverable,
        grid=grid,
        bidding_zones=bidding_zones,
        buyers=buyers,
        offers=offers,
        draws=draws,
        curves=curves,
        offer_price=offer_price,
        block=_blocks(n, traded.block)[n.snapshots.get_indexer(snapshots), None],
    )


def _blocks(n: Network, block: str | None) -> np.ndarray:
    """By snapshot of the network: the number of the block in which it begins."""
    if block is None:
        return np.arange(len(n.snapshots))
    begins = clock_hours(n.snapshots, n.snapshot_weightings["stores"].to_numpy(float))
    return ((begins + 1e-9) // (pd.Timedelta(block) / HOUR)).astype(int)


def _offer_prices(
    design: Design, tiers: Tiers | None, offers: Offers, snapshots: pd.Index, problems: Problems
) -> np.ndarray:
    prices = np.zeros(offers.cost.shape)
    if tiers is None or tiers.by_level:
        return prices
    cap = np.inf if tiers.price_cap is None else tiers.price_cap
    for component in set(offers.component):
        own = offers.component == component
        prices[:, own] = design.values(
            component, "offer_price", list(offers.name[own]), snapshots, 0.0
        )
    problems.add_where(
        ~(np.isfinite(prices) & (prices >= 0) & (prices <= cap)),
        snapshots,
        [repr(label) for label in offers.labels],
        "its `offer_price` {} must be zero or more, and no more than `price_cap`.",
        prices,
    )
    return prices


def _rejoining_daily(n: Network, draws: Draws, system: System) -> Draws:
    """No drift outlasts midnight, except in stores of fuel and in those that a cap counts."""
    limits, hours = system.energy_limits, n.snapshot_weightings["stores"].to_numpy(float)
    opens_day = np.diff(day_numbers(n.snapshots, hours), prepend=0) > 0
    capped = limits.counted_stores()[~limits.is_store[limits.terms.limit]]
    stores = np.setdiff1d(np.flatnonzero(limits.refill > 0), capped)
    rejoins = np.outer(
        opens_day[n.snapshots.get_indexer(system.snapshots)],
        np.isin(limits.find(draws.component, draws.name), stores),
    )
    return replace(draws, kept=draws.kept * ~rejoins)


def _within(hours: float, offers: Offers, system: System) -> Offers:
    """The offers, with no more than running plants can ramp in this time."""
    ramp_limits, lengths = system.ramp_limits, Steps.of(system).hours
    unit = np.where(offers.mode == RUNNING, ramp_limits.find(offers.component, offers.name), -1)
    size = system.given_capacity
    size[unit[offers.extendable & (unit >= 0)]] = np.inf  # those have a limit per unit
    with np.errstate(invalid="ignore"):
        rate = ramp_limits.per_hour(lengths, size)[:, unit]
    factor = offers.factor[..., None]
    reach = np.where(factor > 0, rate, rate[..., ::-1]) * np.abs(factor) * hours
    ramp = np.where(unit[:, None] >= 0, np.minimum(offers.ramp, reach), offers.ramp)
    return replace(
        offers, ramp=ramp, ramp_pu=offers.ramp_pu * np.minimum(hours / lengths, 1)[:, None, None]
    )


def _watched(n: Network, design: Design, problems: Problems) -> frozenset[Key]:
    if not design.deliverable:
        return frozenset()
    listed = design.branches
    return frozenset(
        (c, name)
        for c in BRANCHES
        for name in (
            active(n, c).index
            if listed is None
            else listed.members(n, c, "deliverability", problems)
        )
    )


def _check_strikes_on_curves(
    offers: Offers, draws: Draws, curves: Curves, problems: Problems
) -> None:
    curved = curves.find(offers.variable, offers.name) >= 0
    curved[draws.offer[curves.find(draws.variable, draws.name) >= 0]] = True
    if (given := curved & offers.given.any(axis=(0, 2))).any():
        problems.add(
            f"{some(offers.labels[given].unique())} has a piecewise or quadratic cost, its own or "
            "its fuel's, and offers each segment at its cost. Give `strike_up` and `strike_down` "
            "by name, to other sellers only."
        )
