"""Between the market's arrays and a product: labelled views in, and checked payments out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.products import Payment, RealTimeMarket, Trades
from pypsa_flexoptions.products.auction import check_labels, naming_mistakes, on_axes
from pypsa_flexoptions.settlement.segments import by_segment, marginal_costs
from pypsa_flexoptions.solving.algebra import array, axis
from pypsa_flexoptions.system.offers import DIRECTIONS
from pypsa_flexoptions.system.tables import sum_by, unique_labels

_Payments = dict[str, dict[str, np.ndarray]]
_EXERCISE = ("exercisable", "exercised_share", "in_the_money", "system_strike")


class Book:
    """The product's side of one cleared market.

    Attributes:
        offer: By seller of `trades`: its position among the market's offers.
        holders: The buyers of `trades`, as (component, name).
    """

    def __init__(self, market: Market, awards: Awards, with_portfolios: bool = True) -> None:
        self._market, self._awards, buyers = market, awards, market.buyers
        self._holder_of, self.holders = buyers.accounts(with_portfolios)
        first = np.unique(self._holder_of, return_index=True)[1]
        self.offer, self._sold, strike = by_segment(market, awards)
        self.buyer_zone = market.grid.zone[buyers.bus[first]]
        self._seller_bus = market.offers.bus[self.offer]
        self._snapshot, self._zone = market.snapshots.rename("snapshot"), market.grid.zones
        self._seller = axis("seller", market.offers.labels[self.offer])
        self._buyer = axis("buyer", unique_labels(*map(self.holders.get_level_values, (0, 1))))

        def awarded(values: np.ndarray, who: pd.Index) -> xr.DataArray:
            table = self._by(values, who, DIRECTIONS, market.tiers)
            return table if market.traded.by_level else table.sum("tier")

        def held(values: np.ndarray) -> xr.DataArray:
            return awarded(self._by_holder(values), self._buyer)

        # A reserve is charged on what is required, and an option is paid for as it is bought.
        paid_for = awards.bought + awards.self_hedged * (not market.traded.by_level)
        triggers = self._by_holder(awards.schedule.triggers(market.covered))
        scheduled, energy = awards.schedule.injections(buyers), awards.schedule.prices
        bids = awards.bids if market.traded.before_energy else market.offer_price[..., None]
        costs = marginal_costs(market, awards.schedule)
        self.trades = Trades(
            triggers=self._by(triggers, self._buyer, market.levels),
            probabilities=array(market.probabilities, market.levels),
            sold=awarded(self._sold, self._seller),
            seller_price=awarded(awards.prices[:, self._seller_bus], self._seller),
            strike=awarded(strike, self._seller),
            bought=held(awards.bought),
            self_hedged=held(awards.self_hedged),
            buyer_price=awarded(self._at_holders(awards.prices, paid_for), self._buyer),
            schedule=self._by(self._by_holder(scheduled), self._buyer),
            expected_prices=self._by(awards.expected_prices, self._zone, market.levels),
            is_load=array(np.bincount(self._holder_of, ~buyers.is_load) == 0, self._buyer),
            is_locational=market.rules.settlement == "locational",
            is_soft=market.rules.soft_balance is not None,
            offer_price=self._by(bids[:, self.offer], self._seller, DIRECTIONS),
            seller_energy_price=self._by(energy[:, self._seller_bus], self._seller),
            buyer_energy_price=self._by(self._at_holders(energy, np.abs(scheduled)), self._buyer),
            marginal_cost=self._by(costs[:, self.offer], self._seller),
            _zones=self._zone,
            _zone_of={"seller": market.grid.zone[self._seller_bus], "buyer": self.buyer_zone},
        )

    def payments(self, outcome: Outcome | None = None) -> _Payments:
        """By item and by side of its `Payment`: snapshots x that side's members, per hour."""
        product = self._market.rules.product
        real_time = None if outcome is None else self._real_time(outcome)
        with naming_mistakes(f"`settle` of {product.name!r}"):
            found = product.settle(self.trades, real_time)
        if not (isinstance(found, dict) and all(isinstance(p, Payment) for p in found.values())):
            raise InputError(f"`settle` of {product.name!r} must return {{item: Payment(...)}}.")
        return {item: self._checked(item, payment) for item, payment in found.items()}

    def check_together(self, day_ahead: _Payments, real_time: _Payments) -> None:
        """An option's premium may well be nothing, as its price includes the strike."""
        if twice := day_ahead.keys() & real_time.keys():
            raise InputError(
                f"`settle` of {self._market.rules.kind!r} returns {some(sorted(twice))} in real "
                "time "
                "too, which would pay it twice. Return only what real time adds, as another item."
            )
        paid = [own["sellers"] for own in (day_ahead | real_time).values() if "sellers" in own]
        awards, bus = self._awards, self._market.offers.bus
        is_due = np.abs(awards.sold * awards.prices[:, bus]).sum() > 1e-3
        may_be_nothing = self._market.traded.by_level or self._market.traded.by_zone  # as bid
        if is_due and not (paid and (may_be_nothing or np.any(paid))):
            raise InputError(
                f"Under {self._market.rules.kind!r}, sellers have awards at a price, and `settle` "
                "pays them nothing. Return a `Payment(sellers=...)`."
            )

    def exercise(self, outcome: Outcome) -> dict[str, np.ndarray]:
        """The product's tables, as snapshots x buyers or zones x directions x tiers."""
        product, tables = self._market.rules.product, {}
        for name, values in product.exercise(self.trades, self._real_time(outcome)).items():
            if name not in _EXERCISE:
                raise InputError(f"`exercise` of {product.name!r} may give {', '.join(_EXERCISE)}.")
            who = self._buyer if name == _EXERCISE[0] else self._zone
            axes, what = [self._snapshot, who, DIRECTIONS, self._market.tiers], f"`{name}`"
            is_known = on_axes(values.notnull(), axes, what)
            tables[name] = np.where(is_known, on_axes(values.fillna(0), axes, what), np.nan)
        return tables

    def _real_time(self, outcome: Outcome) -> RealTimeMarket:
        market, prices = self._market, outcome.dispatch.prices
        zonal, bus = market.grid.zone_mean(prices), self._seller_bus
        at_bus = market.deliverable or self.trades.is_locational
        bought = self._awards.bought.sum(axis=(2, 3))
        return RealTimeMarket(
            available=self._by(self._by_holder(outcome.available), self._buyer),
            zone_price=self._by(zonal, self._zone),
            seller_price=self._by(
                prices[:, bus] if at_bus else zonal[:, market.grid.zone[bus]], self._seller
            ),
            buyer_price=self._by(self._at_holders(prices, bought), self._buyer),
            moved=self._by(self._moved(outcome), self._seller),
            seller_bus_price=self._by(prices[:, bus], self._seller),
        )

    def _moved(self, outcome: Outcome) -> np.ndarray:
        offers, own = self._market.offers, self.offer
        who = offers.variable[own], offers.name[own]
        change = outcome.dispatch.pick(*who) - self._awards.schedule.pick(*who)
        unit, claims = pd.factorize(who[0] + who[1])[0], self._sold.sum(axis=(2, 3)) + 1e-9
        return offers.factor[:, own] * change * claims / sum_by(claims, unit, len(unit))[:, unit]

    def _checked(self, item: str, payment: Payment) -> dict[str, np.ndarray]:
        what, sides = f"The item {item!r} of {self._market.rules.kind!r}", {}
        members = {"sellers": [self._seller], "buyers": [self._buyer], "loads": [self._zone]}
        for side, amounts in vars(payment).items():
            if amounts is not None:
                axes = [self._snapshot, *members.get(side, [])]
                sides[side] = _summed_to(amounts, axes, f"{what}, for `{side}`,")
        every = np.hstack([np.zeros((len(self._snapshot), 0)), *sides.values()])
        is_off = np.abs(left := every.sum(axis=1)) > 1e-4 + 1e-7 * np.abs(every).sum(axis=1)
        if is_off.any():
            raise InputError(
                f"{what} sums to {left[is_off][0]:,.6g} an hour at snapshot "
                f"{self._snapshot[is_off][0]}, and must sum to zero. If the operator is to bear "
                "the rest, say so with `Payment(operator=...)`."
            )
        return sides

    def _by(self, values: np.ndarray, *axes: pd.Index) -> xr.DataArray:
        return array(values, self._snapshot, *axes)

    def _by_holder(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self._holder_of, len(self.holders))

    def _at_holders(self, prices: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """A portfolio has the weighted mean of its members' prices."""
        weight = weight + 1e-6
        return self._by_holder(prices[:, self._market.buyers.bus] * weight) / self._by_holder(
            weight
        )


def _summed_to(amounts: Any, axes: list[pd.Index], what: str) -> np.ndarray:
    """Snapshots x members, or x 1. An amount by seller and by buyer at once is a mistake."""
    if isinstance(amounts, xr.DataArray):
        kept = {a.name for a in axes} | ({"seller", "buyer", "zone"} if len(axes) > 1 else set())
        amounts = amounts.sum([dim for dim in amounts.dims if dim not in kept], skipna=False)
    check_labels(amounts, axes, what, needed=len(axes))
    return on_axes(amounts, axes, what).reshape(len(axes[0]), -1)
