"""All payments of one case: energy, products, make-whole, and the operator's side of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS, RESERVES
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.settlement import make_whole, products
from pypsa_flexoptions.settlement.segments import by_segment
from pypsa_flexoptions.system.dispatch import Dispatch
from pypsa_flexoptions.system.offers import OFFLINE
from pypsa_flexoptions.system.outcome import Outcome
from pypsa_flexoptions.system.stocks import CAP
from pypsa_flexoptions.system.tables import sum_by

OPERATOR = ("Operator", "operator")
CONGESTION = {
    "energy_day_ahead": "congestion_rent",
    "energy_real_time": "congestion_rent_real_time",
}
ITEMS = (
    *CONGESTION,
    "option_premium",
    "option_payoff",
    "reserve_payment",
    "reserve_charge",
    "make_whole",
    "make_whole_real_time",
    *CONGESTION.values(),
)
# Unserved and dumped energy by bus, the soft balance by zone, the virtual bidder, the operator.
_STAND_INS = ("Bus", "Zone", "Virtual", OPERATOR[0])

# Money per hour: participants, and their amounts as snapshots x participants.
Hourly = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Posting:
    """One item for some participants, as money received: snapshots x participants."""

    item: str
    who: np.ndarray  # positions in `Accounts.participants`
    amounts: np.ndarray


def check_settleable(market: Market) -> None:
    if market.system.unsettled:
        raise InputError(
            f"{some(market.system.unsettled)}: a `delay` or a piecewise efficiency is not "
            "supported in settlement. Remove it, or leave the settlement out."
        )


def participants(market: Market) -> pd.MultiIndex:
    """Everyone who can pay or be paid, as (component, name)."""
    zones = market.grid.zones.astype(str)
    groups = {c: names for c, names in market.names.items() if c not in ("Line", "Transformer")}
    groups["Portfolio"] = pd.Index(sorted(set(market.buyers.portfolio) - {""}))
    groups.update(zip(_STAND_INS, (market.grid.buses, zones, zones, [OPERATOR[1]]), strict=True))
    components = np.repeat(list(groups), [len(names) for names in groups.values()])
    names = np.concatenate([np.asarray(names, object) for names in groups.values()])
    return pd.MultiIndex.from_arrays([components, names], names=["component", "name"])


class Accounts:
    """Settles the cases of one day-ahead market."""

    def __init__(self, market: Market, awards: Awards) -> None:
        self.market, self.awards = market, awards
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
        self.participants = participants(market)
        kinds = self.participants.get_level_values(0)
        self._span = {kind: np.flatnonzero(kinds == kind) for kind in (*_STAND_INS, *market.names)}
        self.sellers = self._find(offers.component, offers.name)[offer]
        self._holders = self.participants.get_indexer(self.holders)
        self.day_ahead = self._day_ahead()

    def real_time(self, outcome: Outcome) -> tuple[list[Posting], products.Exercise | None]:
        """The postings that a case adds to the day-ahead ones."""
        postings, exercise = self._energy_real_time(outcome), None
        available = self._by_account(outcome.available)
        if self.market.rules.kind == OPTIONS:
            exercise = self._exercise(available, outcome.dispatch.prices)
            sides = exercise.to_sellers, exercise.to_buyers
            postings += self._post_products("option_payoff", *sides)
        elif self.market.rules.kind == RESERVES:
            prices = self._reserve_prices()
            charges = products.reserve_charges(self.market, self.book.triggers, available, prices)
            postings += self._post("reserve_charge", [(self._holders, charges.sum(axis=(2, 3)))])
        return postings + self._make_starts_whole(postings, outcome.dispatch), exercise

    def margins(self, postings: list[Posting], dispatch: Dispatch) -> np.ndarray:
        """Snapshots x participants: all that is received, less the cost of running (Appendix C)."""
        margins = np.zeros((len(self.market.snapshots), len(self.participants)))
        for posting in postings:
            margins[:, posting.who] += posting.amounts
        grid = self.market.grid
        for component, costs in self._with_caps_paid(dispatch).costs.items():
            if component == "Zone":
                costs = sum_by(costs, grid.zone, len(grid.zones))
            if self._span[component].size:
                margins[:, self._span[component]] -= costs
        return margins

    def _with_caps_paid(self, dispatch: Dispatch) -> Dispatch:
        """Generators pay the holder of a cap its price, as they would at a bus for CO2."""
        system, terms = self.market.system, self.market.system.stocks.terms
        own = (system.stocks.component[terms.stock] == CAP) & (terms.variable == "Generator-p")
        if not own.any():
            return dispatch
        cap, names = terms.stock[own], terms.name[own]
        paid = (
            -terms.rate[:, own]
            * system.plan.price[:, cap]
            * dispatch.pick(terms.variable[own], names)
        )
        dispatch = dispatch.charged(np.full(len(names), "Generator"), names, paid)
        return dispatch.charged(system.stocks.component[cap], system.stocks.name[cap], -paid)

    def energy(self, values: dict[str, np.ndarray], prices: np.ndarray) -> Hourly:
        """What the injections at each port earn."""
        earnings = []
        for port in self.market.system.ports:
            earned, wired = port.factor * values[port.variable] * prices[:, port.bus], port.bus >= 0
            earnings.append((self._span[port.component][wired], earned[:, wired]))
        return earnings

    def _day_ahead(self) -> list[Posting]:
        market, awards, schedule = self.market, self.awards, self.awards.schedule
        energy = self.energy(schedule.values, schedule.prices)
        energy += self._zonal(1.0, 0.0, schedule.prices)
        postings = self._post("energy_day_ahead", energy)
        prices = awards.prices[:, self._seller_bus]
        if market.rules.kind == OPTIONS:
            sides = products.premiums(self.book, prices, market.odds)
            postings += self._post_products("option_premium", *sides)
        elif market.rules.kind == RESERVES:
            payments = (prices * self.book.sold).sum(axis=(2, 3))
            postings += self._post("reserve_payment", [(self.sellers, payments)])
        running = {
            # Never quite zero: a unit may pay for a stop on a day on which it does not run.
            component: schedule.values[f"{component}-status"] + make_whole.ROUNDING
            for component, committable in market.system.committable.items()
            if committable.any()
        }
        if running:
            postings += self._make_whole("make_whole", postings, running, schedule)
        return postings

    def _energy_real_time(self, outcome: Outcome) -> list[Posting]:
        """Every departure from the schedule, at the real-time price of its bus."""
        market, awards, prices = self.market, self.awards, outcome.dispatch.prices
        changes = {
            variable: outcome.dispatch.values[variable] - awards.schedule.values[variable]
            for variable in {port.variable for port in market.system.ports}
        }
        buyers, slack = market.buyers, outcome.unserved - outcome.dumped
        used = slack.any(axis=0)
        energy = [
            *self.energy(changes, prices),
            (
                self._find(buyers.component, buyers.name),
                outcome.self_hedged * prices[:, buyers.bus],
            ),
            (self._span["Bus"][used], (slack * prices)[:, used]),
            *self._zonal(-1.0, outcome.unmet, prices),
        ]
        return self._post("energy_real_time", energy)

    def _zonal(self, sign: float, unmet: np.ndarray | float, prices: np.ndarray) -> Hourly:
        """What the virtual bidder and the soft balance earn as they sell (+1) or buy back (-1).

        `unmet` is what the soft balance supplies at each bus besides.
        """
        market, awards, grid, zones = (
            self.market,
            self.awards,
            self.market.grid,
            self.market.trading_zones,
        )
        zone_prices, earned = grid.zone_mean(prices), {}
        if market.rules.kind == RESERVES and market.rules.virtual_bidder:
            earned["Virtual"] = sign * awards.virtual * zone_prices
        if market.rules.soft_balance or market.system.soft_balance:
            besides = sum_by(unmet * prices, grid.zone, len(grid.zones))
            earned["Zone"] = sign * awards.unmet * zone_prices + besides
        return [(self._span[who][zones], amounts[:, zones]) for who, amounts in earned.items()]

    def _exercise(self, available: np.ndarray, prices: np.ndarray) -> products.Exercise:
        """A seller faces its own bus's price only if the grid was checked for its awards."""
        market = self.market
        zonal = market.grid.zone_mean(prices)
        own = prices[:, self._seller_bus] if market.deliverable else zonal[:, self.book.seller_zone]
        return products.payoffs(self.book, available, own, zonal)

    def _reserve_prices(self) -> np.ndarray:
        """By account. A portfolio pays its members' prices, weighted by their requirements."""
        prices = self.awards.prices[:, self.market.buyers.bus]
        weight = self.awards.bought + self.awards.self_hedged + 1e-6
        return self._by_account(prices * weight) / self._by_account(weight)

    def _make_starts_whole(self, postings: list[Posting], dispatch: Dispatch) -> list[Posting]:
        """For fast-start units that run when they were not scheduled to."""
        offers = self.market.system.offers
        starters = self.market.names["Generator"].isin(offers.name[offers.mode == OFFLINE])
        if not starters.any():
            return []
        extra = (
            dispatch.values["Generator-status"] - self.awards.schedule.values["Generator-status"]
        )
        running = {"Generator": np.where(starters & (extra > make_whole.ROUNDING), extra, 0.0)}
        return self._make_whole(
            "make_whole_real_time", self.day_ahead + postings, running, dispatch
        )

    def _make_whole(
        self, item: str, so_far: list[Posting], running: dict[str, np.ndarray], dispatch: Dispatch
    ) -> list[Posting]:
        """Loads pay for the losses that committable units are left with after `so_far`."""
        market, margins, paid = self.market, self.margins(so_far, dispatch), []
        for component, status in running.items():
            eligible = market.system.committable[component]
            who = self._span[component][eligible]
            paid.append(
                (who, make_whole.repayments(market.system, margins[:, who], status[:, eligible]))
            )
        total = sum(amounts.sum(axis=1, keepdims=True) for _, amounts in paid)
        paid.append((self._span["Load"], -total * make_whole.load_shares(market.system, dispatch)))
        return self._post(item, paid)

    def _post_products(
        self, item: str, to_sellers: np.ndarray, to_buyers: np.ndarray
    ) -> list[Posting]:
        sides = [(self.sellers, to_sellers), (self._holders, to_buyers)]
        return self._post(item, [(who, amounts.sum(axis=(2, 3))) for who, amounts in sides])

    def _post(self, item: str, hourly: Hourly) -> list[Posting]:
        """Turn amounts per hour into money. The operator takes the other side of their sum."""
        who, entry = np.unique(np.concatenate([who for who, _ in hourly]), return_inverse=True)
        amounts = sum_by(np.hstack([a for _, a in hourly]), entry, len(who)) * self.market.weight
        other_side = -amounts.sum(axis=1, keepdims=True)
        return [
            Posting(item, who, amounts),
            Posting(CONGESTION.get(item, item), self._span[OPERATOR[0]], other_side),
        ]

    def _by_account(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.account_of, len(self.holders))

    def _find(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        first = np.array([self._span[component][0] for component in components], int)
        return first + self.market.system.positions(components, names)
