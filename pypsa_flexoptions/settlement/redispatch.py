"""Under bidding zones, a unit that is moved for the grid's sake is paid what that costs it.

Arrays are snapshots x participants, in MW or in money per hour.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.day_ahead.redispatched import (
    COST,
    REDISPATCHED,
    RESERVES_MOVED,
    RUNNING,
    SHORTAGE,
)
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.settlement.loads import charged_to_loads, home_buses
from pypsa_flexoptions.settlement.make_whole import daily
from pypsa_flexoptions.settlement.postings import Ledger, Posting
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.system.energy_limits import BUDGET
from pypsa_flexoptions.system.grid import PASSIVE
from pypsa_flexoptions.system.tables import ratio, sum_by

FIGURES = ["raised", "lowered", "cost"]
_SAME_PRICE = 1e-6  # per MWh


class Compensation:
    """The payments for one day's redispatch, and for the moves of real time that follow it.

    Attributes:
        position: The awards with the schedule after redispatch, from which real time is settled.
        moved: What redispatch adds to each participant's injection of electricity.
        paid: What each is paid for that. It gives back the costs that it saves.
    """

    def __init__(self, ledger: Ledger, awards: Awards) -> None:
        self._ledger, self._market = ledger, ledger.market
        market, schedule = ledger.market, awards.schedule
        values = awards.result(REDISPATCHED, market)
        self._schedule, self._parts = schedule, REDISPATCHED.parts(values, market)
        costs = dict(schedule.costs)
        for component, change in self._costs(COST).items():
            costs[component] = costs.get(component, 0.0) + change
        after = replace(REDISPATCHED.applied(schedule, values), costs=costs)
        after = RESERVES_MOVED.applied(after, awards.result(RESERVES_MOVED, market))
        shortage = awards.shortage + self._parts["Bus", SHORTAGE]
        self.position = replace(awards, schedule=after, shortage=shortage)

        electric = np.broadcast_to(1.0 * market.grid.electric, schedule.prices.shape)
        self.moved = self._worth(schedule, after, electric)
        self._at_zone_price = self._worth(schedule, after, schedule.prices * electric)
        self._at_zone_price[:, ledger.span["Bus"]] = self._parts["Bus", COST]
        self._other_energy = self._worth(schedule, after, schedule.prices * (1 - electric))
        self.paid = self._spent(after) - self._spent(schedule) - self._other_energy

    def totals(self) -> np.ndarray:
        """Participants x `FIGURES`: the MWh by which each is raised and lowered, and its pay."""
        by_hour = np.stack([self.moved.clip(min=0), (-self.moved).clip(min=0), self.paid], -1)
        return np.tensordot(self._market.weight[:, 0], by_hour, 1)

    def day_ahead(self, item: str) -> list[Posting]:
        """A link trades its fuel or heat at the day-ahead prices, and its payment covers that."""
        fuel = self._ledger.post("energy_day_ahead", _hourly(self._other_energy))
        return fuel + self._post(item, self.paid, self._at_zone_price, self.position.schedule)

    def real_time(self, item: str, outcome: Outcome) -> list[Posting]:
        ledger, system = self._ledger, self._market.system
        before, after = self.position.schedule, outcome.dispatch
        beyond_zone_price = self._worth(before, after, outcome.nodal_prices - after.prices)
        paid = self._for_plants(outcome, beyond_zone_price) - self._starts_not_made(after)

        # What a move costs storage lies in other hours, so its own bus's prices stand for that.
        stores = np.r_[ledger.span["StorageUnit"], ledger.span["Store"]]
        own = beyond_zone_price[:, stores]
        paid[:, stores] = own * (daily(system, own * system.weight) > _SAME_PRICE)

        buyers = ledger.find(system.buyers.component, system.buyers.name)
        paid[:, buyers] = self._for_buyers(outcome, self.moved[:, buyers])
        paid[:, ledger.span["Generator"][system.sheds]] = 0.0
        return self._post(item, paid, 0 * paid, after)

    def _for_plants(self, outcome: Outcome, beyond_zone_price: np.ndarray) -> np.ndarray:
        """A move that undoes redispatch is at cost. Any other is repaid what it loses at the
        zone's price, as far as the price at the unit's own bus differs from that.
        """
        ledger, system = self._ledger, self._market.system
        before, after = self.position.schedule, outcome.dispatch
        as_planned = replace(before, costs=self._costs(RUNNING))
        spent = self._spent(_running(ledger, outcome)) - self._spent(as_planned)
        loss = spent + self._budgets_used(before, after) - self._worth(before, after, after.prices)
        more_held = after.reserves.held - before.reserves.held
        earned = (more_held * after.reserves.prices[:, None]).sum(axis=-1)
        loss -= self._by_participant(system.reserves.component, system.reserves.name, earned)

        moved = self._worth(before, after, 0 * after.prices + system.grid.electric)
        back = moved.clip(np.minimum(-self.moved, 0), np.maximum(-self.moved, 0))
        undone = ratio(back, moved)
        forced = loss.clip(0, beyond_zone_price.clip(min=0))
        for component in ("Generator", "Link"):
            forced[:, ledger.span[component]] *= ~outcome.outages.of(system, component)
        return undone * loss + (1 - undone) * forced

    def _starts_not_made(self, real: Dispatch) -> np.ndarray:
        """A unit that fails gives back what it was paid for starts and stops that it saves."""
        system = self._market.system
        units = system.ramp_limits
        sold, ordered, made = (
            dispatch.switch_costs(units)
            for dispatch in (self._schedule, self.position.schedule, real)
        )
        granted = (ordered - sold).clip(min=0)
        saved = daily(system, ordered - made).clip(0, daily(system, ordered - sold).clip(min=0))
        back = granted * ratio(saved, daily(system, granted)) / system.weight
        return self._by_participant(units.component, units.name, back)

    def _for_buyers(self, outcome: Outcome, redispatched: np.ndarray) -> np.ndarray:
        """Snapshots x buyers. A farm ends as if it had delivered all that it really had.

        So it is paid for what the grid curtails, less what the day-ahead market has paid it for.
        """
        system = self._market.system
        buyers = system.buyers
        up, down = buyers.scarcity[..., 0], buyers.scarcity[..., 1]
        price = outcome.dispatch.prices[:, buyers.bus]
        above = outcome.nodal_prices[:, buyers.bus] - price
        for_the_grid = np.where(above < -_SAME_PRICE, np.inf, (-redispatched).clip(min=0))
        curtailed = outcome.curtailed(system)[:, : len(buyers.name)].clip(max=for_the_grid)
        hedged = outcome.self_hedged
        hedging = (hedged * (np.where(hedged > 0, up, down) - price)).clip(0, abs(hedged * above))
        return (price - down).clip(min=0) * (curtailed + redispatched) + hedging

    def _budgets_used(self, before: Dispatch, after: Dispatch) -> np.ndarray:
        """What the further use of a generator's `e_sum_max` is worth."""
        system = self._market.system
        limits, terms = system.energy_limits, system.energy_limits.terms
        own = limits.component[terms.limit] == BUDGET
        more = after.pick(terms.variable, terms.name) - before.pick(terms.variable, terms.name)
        worth = -terms.rate * more * system.plan.price[:, terms.limit] / system.weight
        holders = limits.component[terms.limit[own]], terms.name[own]
        return self._by_participant(*holders, worth[:, own])

    def _by_participant(
        self, components: np.ndarray, names: np.ndarray, amounts: np.ndarray
    ) -> np.ndarray:
        return sum_by(amounts, self._ledger.find(components, names), len(self._ledger.participants))

    def _costs(self, attr: str) -> dict[str, np.ndarray]:
        """By component, as a `Dispatch` has them."""
        return {c: v * self._market.weight for (c, own), v in self._parts.items() if own == attr}

    def _spent(self, dispatch: Dispatch) -> np.ndarray:
        return -self._ledger.margins([], dispatch) / self._market.weight

    def _worth(self, before: Dispatch, after: Dispatch, prices: np.ndarray) -> np.ndarray:
        """What the change from one dispatch to the other earns at these prices."""
        variables = {port.variable for port in self._market.system.ports}
        changes = {name: after.values[name] - before.values[name] for name in variables}
        who, amounts = zip(*self._ledger.energy(changes, prices), strict=True)
        return sum_by(np.hstack(amounts), np.concatenate(who), len(self._ledger.participants))

    def _post(
        self, item: str, paid: np.ndarray, at_zone_price: np.ndarray, dispatch: Dispatch
    ) -> list[Posting]:
        """A zone's loads pay for what its units get beyond its price.

        The rest is the cost of trade between zones, which all loads on a grid share.
        """
        market, zones = self._market, self._market.bidding_zones
        assert zones is not None
        zone = take(zones.zone, _home_buses(self._ledger), -1)
        own = sum_by(paid - at_zone_price, zone, len(zones.names))
        has_grid = np.bincount(market.grid.connected)[market.grid.connected] > 1
        costs = [(zones.zone == z, amounts) for z, amounts in enumerate(own.T)]
        costs.append((has_grid, paid.sum(axis=1) - own.sum(axis=1)))
        loads = self._ledger.span["Load"], -charged_to_loads(market.system, dispatch, costs)
        return self._ledger.post(item, [*_hourly(paid), loads])


def _home_buses(ledger: Ledger) -> np.ndarray:
    """By participant: the electric bus at which it trades, or -1."""
    system, bus = ledger.market.system, np.full(len(ledger.participants), -1)
    for component in {port.component for port in system.ports}:
        bus[ledger.span[component]] = home_buses(system, component)
    bus[ledger.span["Bus"]] = np.arange(len(system.grid.buses))
    return bus


def places(ledger: Ledger) -> pd.DataFrame:
    """By participant: its carrier, its electric bus and its bidding zone. Each may be empty."""
    market, zones, bus = ledger.market, ledger.market.bidding_zones, _home_buses(ledger)
    carrier, zone = np.full((2, len(bus)), "", object)
    for component in market.system.carriers.keys() - {*PASSIVE}:
        carrier[ledger.span[component]] = market.system.carriers[component]
    if zones is not None:
        zone = take(zones.names.to_numpy(str), take(zones.zone, bus, -1), "")
    columns = {
        "carrier": carrier,
        "bus": take(market.grid.buses.to_numpy(str), bus, ""),
        "zone": zone,
    }
    return pd.DataFrame(columns, ledger.participants)


def by_unit(places: pd.DataFrame, totals: np.ndarray) -> pd.DataFrame:
    """Both side by side, for the participants that redispatch has touched."""
    table = places.join(pd.DataFrame(totals, places.index, FIGURES))
    return table[(np.abs(totals) > 1e-6).any(axis=1)]


def _running(ledger: Ledger, outcome: Outcome) -> Dispatch:
    """The dispatch without the costs of starts and stops, and of the energy that it hands on."""
    system, dispatch = ledger.market.system, outcome.dispatch
    limits = system.energy_limits
    dispatch = dispatch.charged(limits.component, limits.name, -outcome.handed_on)
    return dispatch.without_switch_costs(system.ramp_limits)


def _hourly(amounts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    who = np.flatnonzero(amounts.any(axis=0))
    return [(who, amounts[:, who])]
