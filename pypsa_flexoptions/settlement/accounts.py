"""All payments of one case: energy, products, make-whole, and the operator's side of each."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.settlement.loads import charged_to_loads
from pypsa_flexoptions.settlement.make_whole import MakeWhole
from pypsa_flexoptions.settlement.postings import CONGESTION, Hourly, Ledger, Posting
from pypsa_flexoptions.settlement.trades import Book
from pypsa_flexoptions.system.tables import sum_by


def check_settleable(market: Market) -> None:
    if market.system.unsettled:
        raise InputError(
            f"{some(market.system.unsettled)}: a `delay` or a piecewise efficiency is not "
            "supported in settlement. Remove it, or leave the settlement out."
        )


class Settling:
    """What a stage of the day adds to the settlement."""

    def day_ahead(self, ledger: Ledger, awards: Awards) -> tuple[list[Posting], Awards]:
        """Its postings of the day ahead, and the awards with the schedule that these pay for."""
        return [], awards

    def postings(self, ledger: Ledger, awards: Awards, outcome: Outcome) -> list[Posting]:
        """Those that it adds to a case."""
        return []

    def made_whole(self, market: Market, awards: Awards) -> dict[str, np.ndarray]:
        """By item: the generators and links that it committed, whose losses that item repays."""
        return {}


class Accounts(Ledger):
    """Settles the cases of one day-ahead market. No product may use the `market_items`.

    Attributes:
        paid_for: The awards with the schedule that the day ahead has paid for, redispatch included.
    """

    def __init__(
        self,
        market: Market,
        awards: Awards,
        stages: Sequence[Settling],
        market_items: Collection[str],
    ) -> None:
        super().__init__(market)
        self._stages, self._market_items = stages, market_items
        self.awards, self.book, offers = awards, Book(market, awards), market.offers
        self.sellers = self.find(offers.component, offers.name)  # by offer
        self.holders = self.participants.get_indexer(self.book.holders)
        self._premiums = self.book.payments()
        traded, self.paid_for = self._trades_day_ahead(), awards
        for stage in stages:
            postings, self.paid_for = stage.day_ahead(self, self.paid_for)
            traded += postings
        committed = {k: v for stage in stages for k, v in stage.made_whole(market, awards).items()}
        self._make_whole = MakeWhole(self, self.paid_for, self.book, traded, committed)
        self.day_ahead = traded + self._make_whole.day_ahead

    def real_time(self, outcome: Outcome) -> list[Posting]:
        """The postings that a case adds to the day-ahead ones."""
        dispatch, payoffs = outcome.dispatch, self.book.payments(outcome)
        self.book.check_together(self._premiums, payoffs)
        energy = self._energy_real_time(outcome)
        product = self._post_product(payoffs, dispatch, CONGESTION["energy_real_time"])
        held = dispatch.reserves.held - self.paid_for.schedule.reserves.held
        reserves = self._reserves("operating_reserve_real_time", held, dispatch)
        others = [p for stage in self._stages for p in stage.postings(self, self.awards, outcome)]
        repaid = self._make_whole.real_time(energy + reserves + others, outcome)
        return energy + product + reserves + others + repaid

    def _trades_day_ahead(self) -> list[Posting]:
        awards, schedule = self.awards, self.awards.schedule
        energy = self.energy(schedule.values, schedule.prices)
        energy += self._zonal(1.0, 0.0, schedule.prices)
        energy += self._shortage(awards.shortage, schedule.prices)
        postings = self.post("energy_day_ahead", energy)
        postings += self._post_product(self._premiums, schedule, CONGESTION["energy_day_ahead"])
        return postings + self._reserves("operating_reserve", schedule.reserves.held, schedule)

    def _energy_real_time(self, outcome: Outcome) -> list[Posting]:
        """Every departure from the schedule, at the real-time price of its bus."""
        market, awards, prices = self.market, self.paid_for, outcome.dispatch.prices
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
        market, awards = self.market, self.awards
        grid, zones = market.grid, market.trading_zones
        zone_prices, earned = grid.zone_mean(prices), {}
        if market.rules.has_bidder:
            earned["Virtual"] = sign * awards.virtual * zone_prices
        if market.rules.soft_balance or market.system.soft_balance:
            besides = sum_by(unmet * prices, grid.zone, len(grid.zones))
            earned["Zone"] = sign * awards.unmet * zone_prices + besides
        return [(self.span[who][zones], amounts[:, zones]) for who, amounts in earned.items()]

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

    def _post_product(
        self, payments: dict[str, dict[str, np.ndarray]], dispatch: Dispatch, rent_item: str
    ) -> list[Posting]:
        market, postings = self.market, []
        members = {"sellers": self.sellers[self.book.offer], "buyers": self.holders}
        for item, sides in payments.items():
            if item in self._market_items or not isinstance(item, str):
                raise InputError(
                    f"The item {item!r} of {market.rules.kind!r} needs a name that the rest of the "
                    "ledger does not have."
                )
            hourly = [(who, sides[side]) for side, who in members.items() if side in sides]
            if "loads" in sides:
                by_zone = [(market.grid.zone == z, own) for z, own in enumerate(sides["loads"].T)]
                hourly.append(
                    (self.span["Load"], charged_to_loads(market.system, dispatch, by_zone))
                )
            if "congestion_rent" in sides and "operator" in sides:
                hourly.append((self.span["Operator"], sides["operator"]))
            if hourly:
                postings += self.post(
                    item, hourly, rent_item if "congestion_rent" in sides else None
                )
        return postings
