"""Flexibility Options. Numbers in brackets are the equations of Spyrou et al. (2025).

The sellers' side is shared by all products: their expected cost (4b), the balance of each tier (6)
and their limits (11)-(13).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression

from pypsa_flexoptions.products.auction import Auction
from pypsa_flexoptions.products.labelled import bands, each_way, share
from pypsa_flexoptions.products.product import Demand, Payment, Product, Tiers
from pypsa_flexoptions.products.trades import RealTimeMarket, Trades

_PRODUCTS = ["direction", "tier"]


@dataclass(frozen=True)
class FlexibilityOptions(Product):
    """Wind and solar owners buy options on flexible plants against their forecast error.

    It has no fields. Its settings are the shared ones of `add_flexibility_options`.

    Examples:
        >>> fo.products.FlexibilityOptions().tiers().by_level
        True
    """

    def tiers(self) -> Tiers:
        return Tiers(by_level=True, free_schedule=True)

    def demand(self, market: Auction) -> Demand:
        """(7) in compact form: a tier's scheduled part needs up options, the rest down options."""
        scheduled, curtailed = _split_schedule(market)
        need = each_way(scheduled, market.size * bands(market.triggers) - scheduled)
        self_hedged = market.add_variable(
            "self_hedged", "pool", *_PRODUCTS, upper=market.by_pool(_hedgeable(market))
        )

        # (4c) and (4d). PyPSA charges the schedule; these terms make that the expected output.
        cost, probability = market.marginal_cost, market.exercise_probability
        expected_output = market.mean - market.triggers.sel(level=1, drop=True)
        costs = [
            scheduled * -cost,
            market.size * (cost * expected_output),
            curtailed * (cost - market.scarcity.sel(direction="down", drop=True)),
            self_hedged * (market.sign * probability * market.pool_scarcity),
        ]

        # (4e), with the volume of (8)-(10). Under a hard balance that is linear in the need.
        if not market.is_soft:
            volume = need * abs(market.exercise).sum("level")
            return Demand(need, self_hedged, costs, [volume * market.tie_break])
        left_open = market.add_variable("left_open", "pool", *_PRODUCTS)
        volume = _volume(market, market.by_pool(need), left_open)
        return Demand(need, self_hedged, costs, [volume * market.tie_break], left_open)

    def settle(self, trades: Trades, real_time: RealTimeMarket | None = None) -> dict[str, Payment]:
        if real_time is None:
            item, (sellers, buyers) = "option_premium", _premiums(trades)
        else:
            item, (sellers, buyers) = "option_payoff", _payoffs(trades, real_time)
        rent = -(sellers.sum("seller") + buyers.sum("buyer")) if trades.is_locational else None
        return {item: Payment(sellers=sellers, buyers=buyers, congestion_rent=rent)}

    def exercise(self, trades: Trades, real_time: RealTimeMarket) -> dict[str, xr.DataArray]:
        exercisable, exercised_share = _exercised(trades, real_time)
        gain, called = _gain(trades, real_time), trades.by_zone(exercisable)
        paid = trades.by_zone(gain * trades.sold) * exercised_share
        system_strike = real_time.zone_price - trades.sign * share(paid, called)
        return {
            "exercisable": exercisable,
            "exercised_share": exercised_share,
            "in_the_money": trades.by_zone(trades.sold * (gain > 1e-9)),  # (19)
            "system_strike": system_strike.where(called > 0),  # (20)
        }

    def audit(self, trades: Trades) -> dict[str, xr.DataArray]:
        """(7) as the paper has it: at every level, schedule and cover reach the trigger."""
        schedule, cover = trades.schedule, trades.bought + trades.self_hedged
        excess: dict[str, Any] = {
            "tier_width": (cover.sum("direction") - bands(trades.triggers)).max("tier"),
            "schedule": np.maximum(
                schedule - trades.triggers.max("level"), -schedule * ~trades.is_load
            ),
        }
        if not trades.is_soft:  # what is curtailed is the same at every level, and not negative
            curtailed = trades.triggers - schedule + (cover * trades.exercise).sum(_PRODUCTS)
            uneven = abs(curtailed - curtailed.sel(level=1, drop=True))
            excess["cover"] = np.maximum(uneven, -curtailed)
        return excess


def _split_schedule(market: Auction) -> tuple[LinearExpression, LinearExpression]:
    """A schedule is the lowest level, less what is curtailed, plus a part of each tier."""
    lowest, width = market.triggers.sel(level=1, drop=True), bands(market.triggers)
    sheddable = (lowest - market.must_take).clip(min=0) * ~market.is_load
    scheduled = market.add_variable("scheduled", "buyer", "tier", upper=_in_mw(market, width))
    curtailed = market.add_variable("curtailed", "buyer", upper=_in_mw(market, sheddable))
    if market.extendable.any():
        size, where = market.size, market.extendable
        market.add_constraint("tier_width", size * width - scheduled >= 0, where)
        market.add_constraint("curtailment", curtailed - size * lowest <= 0, where)
    above_lowest = market.schedule + curtailed - market.size * lowest
    market.add_constraint("schedule", above_lowest - scheduled.sum("tier") == 0)
    return scheduled, curtailed


def _hedgeable(market: Auction) -> xr.DataArray:
    """Self-hedging is limited by need alone, but output below `p_min_pu` cannot be curtailed."""
    floor = market.must_take.where(~market.is_load, -np.inf)
    curtailable = bands(market.triggers.clip(min=floor))
    return _in_mw(market, each_way(bands(market.triggers), curtailable))


def _in_mw(market: Auction, bound: xr.DataArray) -> xr.DataArray:
    """The bound of an extendable buyer is per unit, so a row must hold it."""
    return bound.where(~market.extendable | (bound == 0), np.inf)


def _volume(
    market: Auction, need: LinearExpression, left_open: LinearExpression
) -> LinearExpression:
    """(8)-(10): at each level, the options that are exercised, and no less than the imbalance."""
    volume = market.add_variable("volume", "pool", "level")
    exercised = ((need - left_open) * abs(market.exercise)).sum(_PRODUCTS)
    imbalance = (need * market.exercise).sum(_PRODUCTS)
    market.add_constraint("volume", volume - exercised >= 0)
    market.add_constraint("volume-short", volume - imbalance >= 0)
    market.add_constraint("volume-long", volume + imbalance >= 0)
    return volume


def _premiums(trades: Trades) -> tuple[xr.DataArray, xr.DataArray]:
    """(14) to sellers and (15) to buyers. A tier's price includes the expected strike."""
    sold = trades.sold * trades.at_sellers(trades.by_zone(trades.bought) > 1e-9)
    strikes = trades.exercise_probability * trades.sign * trades.strike * sold
    to_sellers = trades.seller_price * sold - strikes
    if not trades.is_locational:
        return to_sellers, trades.passed_on(to_sellers, trades.bought)
    own_price = trades.buyer_price * trades.bought
    return to_sellers, -own_price - trades.passed_on(strikes, trades.bought)


def _exercised(trades: Trades, real_time: RealTimeMarket) -> tuple[xr.DataArray, xr.DataArray]:
    """(16) and (17), what each buyer can exercise, and (18), its share of what a zone bought."""
    bottom = trades.triggers.isel(level=slice(-1)).rename(level="tier")
    above_bottom = real_time.available - bottom
    imbalance = each_way(bands(trades.triggers) - above_bottom, above_bottom)
    exercisable = imbalance.clip(0, trades.bought)
    exercisable = exercisable.where(exercisable >= 1e-8, 0.0)
    return exercisable, share(trades.by_zone(exercisable), trades.by_zone(trades.bought))


def _gain(trades: Trades, real_time: RealTimeMarket) -> xr.DataArray:
    """Per MWh: how far each seller's option is in the money."""
    return (trades.sign * (real_time.seller_price - trades.strike)).clip(min=0)


def _payoffs(trades: Trades, real_time: RealTimeMarket) -> tuple[xr.DataArray, xr.DataArray]:
    """(21) to sellers and (22) to buyers.

    Under locational settlement a buyer gets its own price for what it exercises, and pays what its
    sellers are left with: their strikes, or their prices where those are better for it.
    """
    exercisable, exercised_share = _exercised(trades, real_time)
    called = trades.sold * trades.at_sellers(exercised_share)
    to_sellers = -_gain(trades, real_time) * called
    to_buyers = trades.passed_on(to_sellers, exercisable)
    if trades.is_locational:
        delivered = trades.sign * real_time.seller_price * called
        to_buyers += trades.sign * real_time.buyer_price * exercisable
        to_buyers += trades.passed_on(delivered, exercisable)
    return to_sellers, to_buyers
