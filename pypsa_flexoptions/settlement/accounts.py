"""All payments of one case: energy, products, make-whole, and the operator's side of each."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.design.settings import OPTIONS, RESERVES
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.settlement import make_whole, products
from pypsa_flexoptions.settlement.loads import charged_to_loads, home_buses
from pypsa_flexoptions.settlement.segments import by_segment
from pypsa_flexoptions.system.dispatch import Dispatch
from pypsa_flexoptions.system.offers import OFFLINE
from pypsa_flexoptions.system.outcome import Outcome
from pypsa_flexoptions.system.stocks import CAP
from pypsa_flexoptions.system.tables import ratio, sum_by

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
    "operating_reserve",
    "operating_reserve_real_time",
)
# Under locational settlement, what the operator is left with from options is congestion rent too.
_OPTION_RENTS = {"option_premium": "congestion_rent", "option_payoff": "congestion_rent_real_time"}
# Unserved and dumped energy by bus, the soft balance by zone, the virtual bidder, the operator.
_STAND_INS = ("Bus", "Zone", "Virtual", OPERATOR[0])

# Money per hour: participants, and their amounts as snapshots x participants.
_Amounts = tuple[np.ndarray, np.ndarray]
Hourly = list[_Amounts]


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
        self._zone = np.full(len(kinds), -1)  # of the units that can be made whole
        for component in market.system.committable:
            home = home_buses(market.system, component)
            self._zone[self._span[component]] = np.where(home >= 0, grid.zone[home], -1)
        self._traded = self._trades_day_ahead()
        self._repaid = self._losses(self.margins(self._traded, awards.schedule))
        self.day_ahead = self._traded + self._post_uplift(
            "make_whole", self._repaid, awards.schedule
        )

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
            postings += self._post("reserve_charge", [(self._holders, charges.sum(axis=(2, 3)))])
        held = outcome.dispatch.reserves.held - self.awards.schedule.reserves.held
        postings += self._reserves("operating_reserve_real_time", held, outcome.dispatch)
        return postings + self._make_whole_again(postings, outcome, exercise), exercise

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

    def _trades_day_ahead(self) -> list[Posting]:
        market, awards, schedule = self.market, self.awards, self.awards.schedule
        energy = self.energy(schedule.values, schedule.prices)
        energy += self._zonal(1.0, 0.0, schedule.prices)
        energy += self._shortage(awards.shortage, schedule.prices)
        postings = self._post("energy_day_ahead", energy)
        prices = awards.prices[:, self._seller_bus]
        if market.rules.kind == OPTIONS:
            sides = products.premiums(
                self.book, prices, market.odds, self._own(awards.prices, awards.bought)
            )
            postings += self._post_products("option_premium", *sides)
        elif market.rules.kind == RESERVES:
            payments = (prices * self.book.sold).sum(axis=(2, 3))
            postings += self._post("reserve_payment", [(self.sellers, payments)])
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
                self._find(buyers.component, buyers.name),
                outcome.self_hedged * prices[:, buyers.bus],
            ),
            *self._shortage(outcome.unserved - outcome.dumped - awards.shortage, prices),
            *self._zonal(-1.0, outcome.unmet, prices),
        ]
        return self._post("energy_real_time", energy)

    def _shortage(self, injected: np.ndarray, prices: np.ndarray) -> Hourly:
        """Unserved energy is paid like an injection at its bus, and dumped energy pays."""
        used = injected.any(axis=0)
        return [(self._span["Bus"][used], (injected * prices)[:, used])]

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
        if market.rules.has_bidder:
            earned["Virtual"] = sign * awards.virtual * zone_prices
        if market.rules.soft_balance or market.system.soft_balance:
            besides = sum_by(unmet * prices, grid.zone, len(grid.zones))
            earned["Zone"] = sign * awards.unmet * zone_prices + besides
        return [(self._span[who][zones], amounts[:, zones]) for who, amounts in earned.items()]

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
        providers = self._find(reserves.component, reserves.name)
        loads = self._span["Load"], -charged_to_loads(system, dispatch, by_area)
        return self._post(item, [(providers, paid.sum(axis=-1)), loads])

    def _losses(self, margins: np.ndarray) -> Hourly:
        """What committable units must be paid so that no day's schedule leaves them at a loss."""
        system, values, paid = self.market.system, self.awards.schedule.values, []
        for component, eligible in system.committable.items():
            if eligible.any():
                # Never quite zero: a unit may pay for a stop on a day on which it does not run.
                running = values[f"{component}-status"][:, eligible] + make_whole.ROUNDING
                who = self._span[component][eligible]
                paid.append((who, make_whole.repayments(system, margins[:, who], running)))
        return paid

    def _make_whole_again(
        self, postings: list[Posting], outcome: Outcome, exercise: products.Exercise | None
    ) -> list[Posting]:
        """Failed units give back what they were repaid for, and fast starts are made whole."""
        item, dispatch = "make_whole_real_time", outcome.dispatch
        returned = self._returned(outcome) if outcome.outages.out.any() else []
        if not self.market.system.starters.size:
            return self._post_uplift(item, returned, dispatch)
        so_far = self.day_ahead + postings + self._post_uplift(item, returned, dispatch)
        who, paid = self._repaid_starts(so_far, outcome)
        if exercise is None:
            return self._post_uplift(item, [*returned, (who, paid)], dispatch)
        by_buyers, covered = self._charged_to_buyers(who, paid, exercise)
        charged = by_buyers.any(axis=0)
        apart = [(who, covered), (self._holders[charged], -by_buyers[:, charged])]
        return self._post_uplift(item, [*returned, (who, paid - covered)], dispatch, apart)

    def _returned(self, outcome: Outcome) -> Hourly:
        """A unit keeps its day-ahead make-whole payment only for the costs that it really had."""
        system, schedule, outages = self.market.system, self.awards.schedule, outcome.outages
        margins, paces = self.margins(self._traded, schedule), system.paces
        for component in set(outages.component):
            saved = sum(
                (schedule.values[variable] - outcome.dispatch.values[variable])
                * paces.switch_cost[:, paces.component == component, way]
                for way, variable in enumerate((f"{component}-start_up", f"{component}-shut_down"))
            )
            margins[:, self._span[component]] += saved * outages.before().of(system, component)
            margins[:, self._span[component]] *= ~outages.of(system, component)
        return [
            (who, np.minimum(due - paid, 0.0))
            for (who, paid), (_, due) in zip(self._repaid, self._losses(margins), strict=True)
        ]

    def _repaid_starts(
        self, postings: list[Posting], outcome: Outcome
    ) -> tuple[np.ndarray, np.ndarray]:
        """What fast starts lose on the days when they run beyond their schedules.

        An option's payoff is the risk that its seller sold, and so is no such loss. Nor is what a
        unit loses while it has failed, or the value that is put on what it has left of a budget.
        """
        system, dispatch, who = self.market.system, outcome.dispatch, self._span["Generator"]
        margins = self.margins([p for p in postings if p.item != "option_payoff"], dispatch)
        budgets = system.stocks.component == "Generator"
        holders = self._find(system.stocks.component[budgets], system.stocks.name[budgets])
        margins[:, holders] += outcome.handed_on[:, budgets]
        margins = margins[:, who] * ~outcome.outages.of(system, "Generator")
        extra = (
            dispatch.values["Generator-status"] - self.awards.schedule.values["Generator-status"]
        )
        started = system.names["Generator"].isin(system.starters) & (extra > make_whole.ROUNDING)
        paid = make_whole.repayments(system, margins, np.where(started, extra, 0.0))
        eligible = system.committable["Generator"]
        return who[eligible], paid[:, eligible]

    def _charged_to_buyers(
        self, who: np.ndarray, paid: np.ndarray, exercise: products.Exercise
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each account pays of the repaid starts, and how much of each unit's that covers.

        The strike of an option sold from standstill holds the start, so the day-ahead price has
        charged loads for it. Such a unit is made whole by the buyers in its zone who exercised.
        """
        market, system, offers, book = (
            self.market,
            self.market.system,
            self.market.offers,
            self.book,
        )
        sold = self.awards.sold[:, :, 0].sum(axis=-1) * (offers.mode == OFFLINE)
        seller = pd.Index(who).get_indexer(self._find(offers.component, offers.name))
        has_sold = make_whole.daily(system, sum_by(sold, seller, len(who))) > 0
        called = make_whole.daily(
            system, exercise.exercisable[:, :, 0].sum(axis=-1) * market.weight
        )
        in_zone = book.by_zone_of_buyers(called)
        covered = paid * has_sold * (in_zone[:, self._zone[who]] > 1e-9)
        owed = sum_by(covered, self._zone[who], book.zones)[:, book.buyer_zone]
        return owed * ratio(called, in_zone[:, book.buyer_zone]), covered

    def _post_uplift(
        self, item: str, paid: Hourly, dispatch: Dispatch, besides: Iterable[_Amounts] = ()
    ) -> list[Posting]:
        """The loads of each unit's zone are charged for what it is `paid`."""
        if not paid:
            return []
        zones, grid = self._zone[np.concatenate([who for who, _ in paid])], self.market.grid
        amounts = np.hstack([own for _, own in paid])
        by_zone = [(grid.zone == z, amounts[:, zones == z].sum(axis=1)) for z in np.unique(zones)]
        loads = self._span["Load"], -charged_to_loads(self.market.system, dispatch, by_zone)
        return self._post(item, [*paid, *besides, loads])

    def _post_products(
        self, item: str, to_sellers: np.ndarray, to_buyers: np.ndarray
    ) -> list[Posting]:
        sides = [(self.sellers, to_sellers), (self._holders, to_buyers)]
        return self._post(item, [(who, amounts.sum(axis=(2, 3))) for who, amounts in sides])

    def _post(self, item: str, hourly: Hourly) -> list[Posting]:
        """Turn amounts per hour into money. The operator takes the other side of their sum."""
        who, entry = np.unique(np.concatenate([who for who, _ in hourly]), return_inverse=True)
        amounts = sum_by(np.hstack([a for _, a in hourly]), entry, len(who)) * self.market.weight
        rents = CONGESTION | (_OPTION_RENTS if self.market.rules.settlement == "locational" else {})
        other_side = -amounts.sum(axis=1, keepdims=True)
        return [
            Posting(item, who, amounts),
            Posting(rents.get(item, item), self._span[OPERATOR[0]], other_side),
        ]

    def _by_account(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.account_of, len(self.holders))

    def _find(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        first = np.array([self._span[component][0] for component in components], int)
        return first + self.market.system.positions(components, names)
