"""All payments of one case: energy, products, make-whole, and the operator's side of each."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS, RESERVES
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.settlement import products
from pypsa_flexoptions.settlement.loads import charged_to_loads
from pypsa_flexoptions.settlement.make_whole import MakeWhole
from pypsa_flexoptions.settlement.postings import Hourly, Ledger, Posting
from pypsa_flexoptions.settlement.segments import by_segment
from pypsa_flexoptions.system.tables import sum_by


def check_settleable(market: Market) -> None:
    if market.system.unsettled:
        raise InputError(
            f"{some(market.system.unsettled)}: a `delay` or a piecewise efficiency is not "
            "supported in settlement. Remove it, or leave the settlement out."
        )


class Accounts(Ledger):
    """Settles the cases of one day-ahead market."""

    def __init__(self, market: Market, awards: Awards) -> None:
        super().__init__(market)
        self.awards = awards
        buyers, offers, grid = market.buyers, market.offers, market.grid
        self.account_of, self.holders = buyers.accounts()
        first = np.unique(self.account_of, return_index=True)[1]
        offer, sold, strike = by_segment(market, awards)
        self._seller_bus = offers.bus[offer]
        self.book = products.Book(
            sold=sold,
            strike=strike,
            seller_zone=grid.zone[self._seller_bus],
            bought=self._by_account(awards.bought),
            triggers=self._by_account(awards.schedule.triggers(market.buyers)),
            buyer_zone=grid.zone[buyers.bus[first]],
            zones=len(grid.zones),
        )
        self.sellers = self.find(offers.component, offers.name)[offer]
        self._holders = self.participants.get_indexer(self.holders)
        traded = self._trades_day_ahead()
        self._make_whole = MakeWhole(self, awards, self.book, traded)
        self.day_ahead = traded + self._make_whole.day_ahead

    def real_time(self, outcome: Outcome) -> tuple[list[Posting], products.Exercise | None]:
        """The postings that a case adds to the day-ahead ones."""
        postings, exercise = self._energy_real_time(outcome), None
        available = self._by_account(outcome.available)
        if self.market.rules.kind == OPTIONS:
            exercise = self._exercise(available, outcome.dispatch.prices)
            sides = exercise.to_sellers, exercise.to_buyers
            postings += self._post_products("option_payoff", *sides)
        elif self.market.rules.kind == RESERVES:
            prices = self._at_buyers(
                self.awards.prices, self.awards.bought + self.awards.self_hedged
            )
            charges = products.reserve_charges(self.market, self.book.triggers, available, prices)
            postings += self.post("reserve_charge", [(self._holders, charges.sum(axis=(2, 3)))])
        held = outcome.dispatch.reserves.held - self.awards.schedule.reserves.held
        postings += self._reserves("operating_reserve_real_time", held, outcome.dispatch)
        return postings + self._make_whole.real_time(postings, outcome, exercise), exercise

    def energy(self, values: dict[str, np.ndarray], prices: np.ndarray) -> Hourly:
        """What the injections at each port earn."""
        earnings = []
        for port in self.market.system.ports:
            earned, wired = port.factor * values[port.variable] * prices[:, port.bus], port.bus >= 0
            earnings.append((self.span[port.component][wired], earned[:, wired]))
        return earnings

    def _trades_day_ahead(self) -> list[Posting]:
        market, awards, schedule = self.market, self.awards, self.awards.schedule
        energy = self.energy(schedule.values, schedule.prices)
        energy += self._zonal(1.0, 0.0, schedule.prices)
        energy += self._shortage(awards.shortage, schedule.prices)
        postings = self.post("energy_day_ahead", energy)
        prices = awards.prices[:, self._seller_bus]
        if market.rules.kind == OPTIONS:
            sides = products.premiums(
                self.book,
                prices,
                market.exercise_probability,
                self._own(awards.prices, awards.bought),
            )
            postings += self._post_products("option_premium", *sides)
        elif market.rules.kind == RESERVES:
            payments = (prices * self.book.sold).sum(axis=(2, 3))
            postings += self.post("reserve_payment", [(self.sellers, payments)])
        return postings + self._reserves("operating_reserve", schedule.reserves.held, schedule)

    def _energy_real_time(self, outcome: Outcome) -> list[Posting]:
        """Every departure from the schedule, at the real-time price of its bus."""
        market, awards, prices = self.market, self.awards, outcome.dispatch.prices
        changes = {
            variable: outcome.dispatch.values[variable] - awards.schedule.values[variable]
            for variable in {port.variable for port in market.system.ports}
        }
        buyers = market.buyers
        energy = [
            *self.energy(changes, prices),
            (
                self.find(buyers.component, buyers.name),
                outcome.self_hedged * prices[:, buyers.bus],
            ),
            *self._shortage(outcome.unserved - outcome.dumped - awards.shortage, prices),
            *self._zonal(-1.0, outcome.unmet, prices),
        ]
        return self.post("energy_real_time", energy)

    def _shortage(self, injected: np.ndarray, prices: np.ndarray) -> Hourly:
        """Unserved energy is paid like an injection at its bus, and dumped energy pays."""
        used = injected.any(axis=0)
        return [(self.span["Bus"][used], (injected * prices)[:, used])]

    def _zonal(self, sign: float, unmet: np.ndarray | float, prices: np.ndarray) -> Hourly:
        """What the virtual bidder and the soft balance earn as they sell (+1) or buy back (-1).

        `unmet` is what the soft balance supplies at each bus besides.
        """
        market = self.market
        awards = self.awards
        grid = self.market.grid
        zones = self.market.trading_zones
        zone_prices, earned = grid.zone_mean(prices), {}
        if market.rules.has_bidder:
            earned["Virtual"] = sign * awards.virtual * zone_prices
        if market.rules.soft_balance or market.system.soft_balance:
            besides = sum_by(unmet * prices, grid.zone, len(grid.zones))
            earned["Zone"] = sign * awards.unmet * zone_prices + besides
        return [(self.span[who][zones], amounts[:, zones]) for who, amounts in earned.items()]

    def _exercise(self, available: np.ndarray, prices: np.ndarray) -> products.Exercise:
        """In a pool, a seller faces its bus's price only if its awards are deliverable."""
        market = self.market
        zonal = market.grid.zone_mean(prices)
        at_bus = market.deliverable or market.rules.settlement == "locational"
        own = prices[:, self._seller_bus] if at_bus else zonal[:, self.book.seller_zone]
        return products.payoffs(
            self.book, available, own, zonal, self._own(prices, self.awards.bought.sum(axis=(2, 3)))
        )

    def _own(self, prices: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
        """By account: the prices that it trades options at. None under the pool rule."""
        return (
            self._at_buyers(prices, weight)
            if self.market.rules.settlement == "locational"
            else None
        )

    def _at_buyers(self, prices: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """By account. A portfolio has the weighted mean of its members' prices."""
        weight = weight + 1e-6
        return self._by_account(prices[:, self.market.buyers.bus] * weight) / self._by_account(
            weight
        )

    def _reserves(self, item: str, held: np.ndarray, dispatch: Dispatch) -> list[Posting]:
        """The loads of a reserve's own area pay for it."""
        system, reserves = self.market.system, self.market.system.reserves
        if not len(reserves):
            return []
        paid = held * dispatch.reserves.prices[:, None]  # snapshots x providers x products
        by_area = zip(reserves.areas, paid.sum(axis=1).T, strict=True)
        providers = self.find(reserves.component, reserves.name)
        loads = self.span["Load"], -charged_to_loads(system, dispatch, by_area)
        return self.post(item, [(providers, paid.sum(axis=-1)), loads])

    def _post_products(
        self, item: str, to_sellers: np.ndarray, to_buyers: np.ndarray
    ) -> list[Posting]:
        sides = [(self.sellers, to_sellers), (self._holders, to_buyers)]
        return self.post(item, [(who, amounts.sum(axis=(2, 3))) for who, amounts in sides])

    def _by_account(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.account_of, len(self.holders))
