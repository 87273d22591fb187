"""All payments of one case: energy, products, make-whole, and the operator's side of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.inputs.market import Market
from pypsa_flexoptions.inputs.offers import OFFLINE
from pypsa_flexoptions.inputs.settings import OPTIONS, RESERVES
from pypsa_flexoptions.inputs.tables import day_numbers, ratio, sum_by
from pypsa_flexoptions.real_time.redispatch import Outcome
from pypsa_flexoptions.settlement import products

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


@dataclass(frozen=True)
class Posting:
    """One item for some participants, as money received: snapshots x participants."""

    item: str
    who: np.ndarray  # positions in `Accounts.participants`
    amounts: np.ndarray


def check_settleable(market: Market) -> None:
    if market.unsettled:
        raise InputError(
            f"{some(market.unsettled)}: a `delay` or a piecewise efficiency is not supported in "
            "settlement. Remove it, or leave the settlement out."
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
        self.book = products.Book(
            sold=awards.sold,
            strike=offers.strike,
            seller_zone=grid.zone[offers.bus],
            bought=self._by_account(awards.bought),
            triggers=self._by_account(awards.schedule.triggers(market)),
            buyer_zone=grid.zone[buyers.bus[first]],
            zones=len(grid.zones),
        )
        self.participants = participants(market)
        kinds = self.participants.get_level_values(0)
        self._span = {kind: np.flatnonzero(kinds == kind) for kind in (*_STAND_INS, *market.names)}
        self.sellers = self._find(offers.component, offers.name)
        self._holders = self.participants.get_indexer(self.holders)
        self.day_ahead = self._day_ahead()

    def real_time(self, outcome: Outcome) -> tuple[list[Posting], products.Exercise | None]:
        """The postings that a case adds to the day-ahead ones."""
        market, awards, grid = self.market, self.awards, self.market.grid
        prices, zone_prices = outcome.dispatch.prices, grid.zone_mean(outcome.dispatch.prices)
        changes = {
            variable: outcome.dispatch.values[variable] - awards.schedule.values[variable]
            for variable in {port.variable for port in market.ports}
        }
        energy = self.energy(changes, prices)
        buyers = self._find(market.buyers.component, market.buyers.name)
        energy.append((buyers, outcome.self_hedged * prices[:, market.buyers.bus]))
        slack = outcome.unserved - outcome.dumped
        used = (slack != 0).any(axis=0)
        energy.append((self._span["Bus"][used], (slack * prices)[:, used]))
        energy += self._zonal(
            -awards.virtual * zone_prices, (outcome.unmet - awards.unmet) * zone_prices
        )
        postings = self._post("energy_real_time", energy)

        exercise, available = None, self._by_account(outcome.available)
        if market.rules.kind == OPTIONS:
            own = (
                prices[:, market.offers.bus]
                if market.deliverable
                else zone_prices[:, self.book.seller_zone]
            )
            exercise = products.payoffs(self.book, available, own, zone_prices)
            postings += self._post_products(
                "option_payoff", exercise.to_sellers, exercise.to_buyers
            )
        elif market.rules.kind == RESERVES:
            charges = products.reserve_charges(
                market, self.book.triggers, available, self._reserve_prices()
            )
            postings += self._post("reserve_charge", [(self._holders, charges.sum(axis=(2, 3)))])
        starters = market.names["Generator"].isin(market.offers.name[market.offers.mode == OFFLINE])
        if starters.any():
            status = outcome.dispatch.values["Generator-status"]
            started = (status - awards.schedule.values["Generator-status"]).clip(min=0)
            started = {"Generator": np.where(starters & (started > 1e-6), started, 0.0)}
            margins = self.margins(self.day_ahead + postings, outcome.dispatch)
            postings += self._make_whole("make_whole_real_time", margins, started, outcome.dispatch)
        return postings, exercise

    def margins(self, postings: list[Posting], dispatch: Dispatch) -> np.ndarray:
        """Snapshots x participants: all that is received, less the cost of running (Appendix C)."""
        margins = np.zeros((len(self.market.snapshots), len(self.participants)))
        for posting in postings:
            margins[:, posting.who] += posting.amounts
        for component in OPERATION:
            margins[:, self._span[component]] -= dispatch.costs[component]
        margins[:, self._span["Load"]] -= dispatch.costs["Load"]
        return margins

    def _day_ahead(self) -> list[Posting]:
        market, awards, schedule = self.market, self.awards, self.awards.schedule
        zone_prices = market.grid.zone_mean(schedule.prices)
        energy = self.energy(schedule.values, schedule.prices)
        energy += self._zonal(awards.virtual * zone_prices, awards.unmet * zone_prices)
        postings = self._post("energy_day_ahead", energy)
        prices = awards.prices[:, market.offers.bus]
        if market.rules.kind == OPTIONS:
            postings += self._post_products(
                "option_premium", *products.premiums(self.book, prices, market.odds)
            )
        elif market.rules.kind == RESERVES:
            postings += self._post(
                "reserve_payment", [(self.sellers, (prices * awards.sold).sum(axis=(2, 3)))]
            )
        running = {
            # A unit may pay for a stop on a day on which it never runs.
            component: (schedule.values[f"{component}-status"] + 1e-6) * committable
            for component, committable in market.committable.items()
            if committable.any()
        }
        if running:
            postings += self._make_whole(
                "make_whole", self.margins(postings, schedule), running, schedule
            )
        return postings

    def _make_whole(
        self, item: str, margins: np.ndarray, running: dict[str, np.ndarray], dispatch: Dispatch
    ) -> list[Posting]:
        """A unit's loss over a day is repaid over the time it ran, by the loads of that time."""
        market = self.market
        day = day_numbers(market.snapshots, market.hours[:, 0])

        def daily(values: np.ndarray) -> np.ndarray:
            return sum_by(values.T, day, day.max() + 1).T[day]

        paid = []
        for component, time in running.items():
            eligible = market.committable[component]
            who, time = self._span[component][eligible], time[:, eligible] * market.weight
            loss = -daily(margins[:, who])
            paid.append(
                (who, np.where(loss > 1e-6, loss, 0.0) * ratio(time, daily(time)) / market.weight)
            )
        total = sum(amounts.sum(axis=1, keepdims=True) for _, amounts in paid)
        for port in (port for port in market.ports if port.component == "Load"):
            demand = (-port.factor * dispatch.values["Load-p"]).clip(min=0) * market.grid.electric[
                port.bus
            ]
            paid.append(
                (self._span["Load"], -total * ratio(demand, demand.sum(axis=1, keepdims=True)))
            )
        return self._post(item, paid)

    def energy(
        self, values: dict[str, np.ndarray], prices: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each port, its participants and what their injections earn per hour."""
        return [
            (
                self._span[port.component][port.bus >= 0],
                (port.factor * values[port.variable] * prices[:, port.bus])[:, port.bus >= 0],
            )
            for port in self.market.ports
        ]

    def _zonal(self, virtual: np.ndarray, unmet: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        rules, zones = self.market.rules, self.market.trading_zones
        present = {
            "Virtual": rules.kind == RESERVES and rules.virtual_bidder,
            "Zone": rules.soft_balance,
        }
        amounts = {"Virtual": virtual, "Zone": unmet}
        return [(self._span[k][zones], amounts[k][:, zones]) for k in present if present[k]]

    def _reserve_prices(self) -> np.ndarray:
        """By account. A portfolio pays its members' prices, weighted by their requirements."""
        awards = self.awards
        weight = awards.bought + awards.self_hedged + 1e-6
        return self._by_account(
            awards.prices[:, self.market.buyers.bus] * weight
        ) / self._by_account(weight)

    def _post_products(
        self, item: str, to_sellers: np.ndarray, to_buyers: np.ndarray
    ) -> list[Posting]:
        sides = [(self.sellers, to_sellers), (self._holders, to_buyers)]
        return self._post(item, [(who, amounts.sum(axis=(2, 3))) for who, amounts in sides])

    def _post(self, item: str, hourly: list[tuple[np.ndarray, np.ndarray]]) -> list[Posting]:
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
        return first + self.market.positions(components, names)
