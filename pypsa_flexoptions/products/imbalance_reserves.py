"""Imbalance reserves, the paper's rival design: (23)-(31)."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.products.auction import Auction
from pypsa_flexoptions.products.labelled import bands, each_way, share
from pypsa_flexoptions.products.product import Demand, Payment, Product, Tiers
from pypsa_flexoptions.products.trades import RealTimeMarket, Trades


@dataclass(frozen=True, kw_only=True)
class ImbalanceReserves(Product):
    """The operator buys spare capacity for the forecast error, and charges those who err.

    Args:
        percentiles: Of the error, that the requirements reach, such as `(2.5, 97.5)`. By default
            they reach the lowest and the highest level.
        price_cap: Per MW and hour, on the demand curve and on offers.
        response_time: Such as "30min". A running plant sells what it can ramp in that time.
        deliverable_share: Of an award, that the grid must be able to carry under `deliverability`.
        backed_share: Of an award, that storage must back with energy.

    Examples:
        >>> fo.products.ImbalanceReserves(percentiles=(2.5, 97.5), price_cap=55).name
        'imbalance_reserves'
    """

    percentiles: tuple[float, float] = (0.0, 100.0)
    price_cap: float | None = None
    response_time: str | timedelta | None = None
    deliverable_share: float = 1.0
    backed_share: float = 1.0
    has_bidder: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not _are_percentiles(self.percentiles):
            raise InputError(
                f"`percentiles` is {self.percentiles!r} and must be a pair such as (2.5, 97.5)."
            )
        if isinstance(time := self.response_time, timedelta | np.timedelta64):  # to be stored
            object.__setattr__(self, "response_time", f"{pd.Timedelta(time).total_seconds():g}s")

    def tiers(self) -> Tiers:
        time = None if self.response_time is None else str(self.response_time)
        return Tiers(
            renewables=True,
            response_time=time,
            price_cap=self.price_cap,
            deliverable_share=self.deliverable_share,
            backed_share=self.backed_share,
        )

    def requirement(self, market: Auction) -> xr.DataArray:
        """(25) and (26), by (snapshot, buyer, direction, tier): MW from the mean to each end.

        It is cut into steps at the levels of the zone's total, and each buyer has its part of each.
        """
        levels = [market.triggers, market.mean, *map(market.percentile, self.percentiles)]
        fixed = ~market.extendable  # a capacity that is yet to be planned has a curve of its own
        joint = _steps(*(market.in_zone(own * fixed).where(fixed, own) for own in levels))
        return _steps(*levels).sum("tier") * share(joint, joint.sum("tier"))

    def demand(self, market: Auction) -> Demand:
        """(27) and (28): a step is worth its probability times what it saves the buyer."""
        steps = self.requirement(market)
        shortage = market.add_variable("shortage", "buyer", "direction", "tier")
        market.add_constraint("step", shortage - market.size * steps <= 0)
        up, down = (market.scarcity.sel(direction=way, drop=True) for way in ("up", "down"))
        loss = each_way(up, (market.marginal_cost - down).clip(min=0))
        value = (loss * market.exercise_probability + market.tie_break).clip(max=self.price_cap)
        return Demand(
            need=steps.sum("tier"),
            self_hedged=shortage.sum("tier"),
            costs=[shortage * (value - market.tie_break)],
            tie_breaks=[shortage * market.tie_break],
        )

    def settle(self, trades: Trades, real_time: RealTimeMarket | None = None) -> dict[str, Payment]:
        """The operator pays for all awards, and charges their price on the realised imbalances."""
        if real_time is None:
            paid = trades.seller_price * trades.sold
            return {"reserve_payment": Payment(sellers=paid, operator=-paid)}
        imbalance = (trades.sign * (trades.mean - real_time.available)).clip(min=0)
        charged = trades.buyer_price * imbalance
        return {"reserve_charge": Payment(buyers=-charged, operator=charged)}

    def audit(self, trades: Trades) -> dict[str, xr.DataArray]:
        return {"requirement": self.beyond_requirement(trades).max("direction")}

    def beyond_requirement(self, trades: Trades) -> xr.DataArray:
        """How far reserves and shortage are from spanning the error, worked out anew."""
        probabilities = trades.probabilities.to_numpy()
        known = norm.ppf(probabilities.cumsum() - probabilities / 2)
        wanted = norm.ppf(np.array(self.percentiles) / 100)
        levels = trades.triggers.transpose("snapshot", "buyer", "level").to_numpy()
        ends = np.apply_along_axis(lambda own: np.interp(wanted, known, own), -1, levels)
        needed = (trades.sign * (trades.mean - trades.bought.copy(data=ends))).clip(min=0)
        return abs(trades.bought + trades.self_hedged - needed)


def _steps(
    levels: xr.DataArray, mean: xr.DataArray, low: xr.DataArray, high: xr.DataArray
) -> xr.DataArray:
    """Of the span from `low` to `high`: each band's part below the mean, and its part above."""
    levels = levels.clip(low.clip(max=mean), high.clip(min=mean))
    return each_way(bands(levels.clip(max=mean)), bands(levels.clip(min=mean)))


def _are_percentiles(pair: Any) -> bool:
    numbers = isinstance(pair, tuple | list) and all(isinstance(x, Real) for x in pair)
    return numbers and len(pair) == 2 and 0 <= pair[0] <= 50 <= pair[1] <= 100
