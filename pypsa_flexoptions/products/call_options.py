"""Call options on real-time energy, like the day-ahead ancillary services of ISO New England."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
import xarray as xr

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.products.auction import Auction
from pypsa_flexoptions.products.imbalance_reserves import ImbalanceReserves
from pypsa_flexoptions.products.labelled import each_way
from pypsa_flexoptions.products.product import Payment, Tiers
from pypsa_flexoptions.products.trades import RealTimeMarket, Trades


@dataclass(frozen=True, kw_only=True)
class CallOptions(ImbalanceReserves):
    """Loads buy call options on real-time energy, as much as wind and solar may fall short.

    The requirement and its settings are those of `ImbalanceReserves`, upward.

    Args:
        strike: Per MWh. By default it follows the expected real-time price.
        strike_margin: Per MWh: how far the default strike lies above that price.

    Examples:
        >>> fo.add_product(fo.examples.paper(), fo.products.CallOptions(strike=60))
    """

    strike: float | None = None
    strike_margin: float = 10.0
    has_bidder: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in {
            "strike": self.strike or 0,
            "strike_margin": self.strike_margin,
        }.items():
            if not (isinstance(value, Real) and np.isfinite(float(value))):
                raise InputError(f"`{name}` is {value!r} and must be a number, per MWh.")

    def tiers(self) -> Tiers:
        return replace(super().tiers(), renewables=False, expects_prices=True)

    def requirement(self, market: Auction) -> xr.DataArray:
        return super().requirement(market) * each_way(1, 0)

    def expected_payoff(self, prices: xr.DataArray, probabilities: xr.DataArray) -> xr.DataArray:
        close_out = (prices - self._strike(prices, probabilities)).clip(min=0)
        return each_way((close_out * probabilities).sum("level"), 0)

    def settle(self, trades: Trades, real_time: RealTimeMarket | None = None) -> dict[str, Payment]:
        """A seller pays the zone's price above the strike, whether it runs or not."""
        if real_time is None:
            item, paid = "option_premium", trades.sold * trades.seller_price
        else:
            strike = self._strike(trades.expected_prices, trades.probabilities)
            close_out = (real_time.zone_price - strike).clip(min=0)
            item, paid = "option_payoff", -trades.sold * trades.at_sellers(close_out)
        return {item: Payment(sellers=paid, loads=-trades.by_zone(paid))}

    def audit(self, trades: Trades) -> dict[str, xr.DataArray]:
        return {
            "requirement": self.beyond_requirement(trades).sel(direction="up", drop=True),
            "downward": trades.bought.sel(direction="down", drop=True),
        }

    def _strike(self, prices: xr.DataArray, probabilities: xr.DataArray) -> xr.DataArray | float:
        if self.strike is not None:
            return self.strike
        return (prices * probabilities).sum("level") + self.strike_margin
