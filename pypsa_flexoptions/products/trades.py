"""A cleared market and its real time, as a product sees them while it settles."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.products.labelled import Forecast, picked, share, summed


@dataclass(frozen=True)
class Trades(Forecast):
    """Who holds what. Awards and their prices have the dimensions (snapshot, seller or buyer,
    direction), and tier too if the tiers are `by_level`.

    A portfolio counts as one buyer. A seller stands once for each way in which it can move, and
    for each segment of its cost curve.

    Attributes:
        triggers, probabilities: MW injected by (snapshot, buyer, level), and how likely a level is.
        sold, bought, self_hedged: MW.
        seller_price, buyer_price: The product's price at each one's bus, per MW and hour.
        strike: Per MWh: what a seller asks for moving up, and gives back for moving down.
        schedule: By (snapshot, buyer): the day-ahead injection in MW.
        expected_prices: By (snapshot, zone, level): real-time prices, as they were expected a day
            ahead. They are NaN unless the tiers say that the market `expects_prices`.
        is_load: By buyer.
        is_locational: Whether the setting `settlement` is "locational".
        is_soft: Whether the market has a `soft_balance`.
        offer_price: By (snapshot, seller, direction): what a seller has bid per MW and hour. If
            the product clears `before_energy`, that holds what the seller expected to forgo.
        seller_energy_price, buyer_energy_price: By snapshot and seller or buyer: the day-ahead
            price of energy at its bus, per MWh.
        marginal_cost: By (snapshot, seller): what a further MWh costs it at its schedule, with
            fuel and with the shadow prices of stored energy, caps and budgets.

    Examples:
        >>> def premiums(trades):  # buyers pay what their zone's sellers get, pro rata
        ...     paid = trades.sold * trades.seller_price
        ...     charged = trades.passed_on(paid, trades.bought)
        ...     return fo.products.Payment(sellers=paid, buyers=charged)
    """

    sold: xr.DataArray
    seller_price: xr.DataArray
    strike: xr.DataArray
    bought: xr.DataArray
    self_hedged: xr.DataArray
    buyer_price: xr.DataArray
    schedule: xr.DataArray
    expected_prices: xr.DataArray
    is_load: xr.DataArray
    is_locational: bool
    is_soft: bool
    _zones: pd.Index
    _zone_of: dict[str, np.ndarray]  # for "seller" and "buyer"
    offer_price: xr.DataArray = field(default_factory=xr.DataArray)
    seller_energy_price: xr.DataArray = field(default_factory=xr.DataArray)
    buyer_energy_price: xr.DataArray = field(default_factory=xr.DataArray)
    marginal_cost: xr.DataArray = field(default_factory=xr.DataArray)

    def by_zone(self, values: xr.DataArray) -> xr.DataArray:
        """An array by seller or by buyer, summed over each zone."""
        side = "seller" if "seller" in values.dims else "buyer"
        return summed(values, side, self._zone_of[side], self._zones)

    def at_sellers(self, by_zone: xr.DataArray) -> xr.DataArray:
        """By seller: the value of its zone."""
        return picked(by_zone, "zone", self._zone_of["seller"], self.sold.indexes["seller"])

    def at_buyers(self, by_zone: xr.DataArray) -> xr.DataArray:
        """By buyer: the value of its zone."""
        return picked(by_zone, "zone", self._zone_of["buyer"], self.bought.indexes["buyer"])

    def passed_on(self, to_sellers: xr.DataArray, claims: xr.DataArray) -> xr.DataArray:
        """The pool rule: a zone's buyers pay what its sellers receive, pro rata to their claims."""
        own_share = share(claims, self.at_buyers(self.by_zone(claims)))
        return -self.at_buyers(self.by_zone(to_sellers)) * own_share


@dataclass(frozen=True)
class RealTimeMarket:
    """What really happened. Prices are those of energy, per MWh. All is by snapshot, or by step.

    Attributes:
        available: MW by buyer, as injections.
        zone_price: By zone, weighted by load.
        seller_price: By seller: that of its bus if its awards are deliverable or the settlement is
            locational, and else that of its zone.
        buyer_price: By buyer: that of its bus.
        moved: MW by seller: how much more it injected than it was scheduled to. One that stands
            more than once has this shared out pro rata to its awards.
        seller_bus_price: By seller: that of its bus, at which its energy is settled.

    Examples:
        >>> def shortfall(trades, real_time):  # MW by snapshot and buyer
        ...     return (trades.schedule - real_time.available).clip(min=0)
    """

    available: xr.DataArray
    zone_price: xr.DataArray
    seller_price: xr.DataArray
    buyer_price: xr.DataArray
    moved: xr.DataArray
    seller_bus_price: xr.DataArray = field(default_factory=xr.DataArray)
