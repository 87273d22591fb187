"""Make-whole payments: a committed unit does not end a day at a loss."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.settlement.loads import charged_to_loads, home_buses
from pypsa_flexoptions.settlement.postings import Amounts, Hourly, Ledger, Posting
from pypsa_flexoptions.settlement.trades import Book
from pypsa_flexoptions.system.energy_limits import BUDGET
from pypsa_flexoptions.system.offers import OFFLINE
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import day_numbers, ratio, sum_by

_ROUNDING = 1e-6  # of a status, or of money


class MakeWhole:
    """Repays the losses that are left after a day-ahead market's other postings, `traded`.

    `committed` has, by item, the generators and links that were committed after the market.
    """

    def __init__(
        self,
        ledger: Ledger,
        awards: Awards,
        book: Book,
        traded: list[Posting],
        committed: dict[str, np.ndarray],
    ) -> None:
        market = ledger.market
        self._ledger, self._market, self._awards = ledger, market, awards
        self._book, self._traded = book, traded
        self._committed = {item: units for item, units in committed.items() if units.any()}
        self._holders = ledger.participants.get_indexer(book.holders)
        self._zone = np.full(len(ledger.participants), -1)  # of the units that can be committed
        for component in market.system.committable:
            home = home_buses(market.system, component)
            self._zone[ledger.span[component]] = np.where(home >= 0, market.grid.zone[home], -1)
        self._repaid = self._losses(ledger.margins(traded, awards.schedule))
        self.day_ahead = self._post_uplift("make_whole", self._repaid, awards.schedule)

    def real_time(self, postings: list[Posting], outcome: Outcome) -> list[Posting]:
        """Units give back what was repaid in vain. Those that ran beyond their schedules, started
        by real time or on the operator's order, are made whole again.

        `postings` are those of real time without the product's, which are the risk that was sold.
        """
        item, dispatch, system = "make_whole_real_time", outcome.dispatch, self._market.system
        if not (outcome.startable.size or outcome.outages.out.any() or self._committed):
            return []
        returned = self._returned(outcome)
        so_far = self._traded + self.day_ahead + self._post_uplift(item, returned, dispatch)
        who, paid = self._repaid_starts(so_far + postings, outcome)
        ordered = []
        is_other = system.ramp_limits.committable.copy()
        for own_item, units in self._committed.items():
            ordered += self._post_uplift(own_item, [(who[units], paid[:, units])], dispatch)
            is_other &= ~units
        who, paid = who[is_other], paid[:, is_other]
        by_buyers, covered = self._charged_to_buyers(who, paid, outcome)
        charged = by_buyers.any(axis=0)
        apart = [(who, covered), (self._holders[charged], -by_buyers[:, charged])]
        repaid = [*returned, (who, paid - covered)]
        return self._post_uplift(item, repaid, dispatch, apart) + ordered

    def _losses(self, margins: np.ndarray) -> Hourly:
        """What committable units must be paid so that no day's schedule leaves them at a loss."""
        system, values, paid = self._market.system, self._awards.schedule.values, []
        for component, eligible in system.committable.items():
            if eligible.any():
                # Never quite zero: a unit may pay for a stop on a day on which it does not run.
                running = values[f"{component}-status"][:, eligible] + _ROUNDING
                who = self._ledger.span[component][eligible]
                paid.append((who, _repayments(system, margins[:, who], running)))
        return paid

    def _returned(self, outcome: Outcome) -> Hourly:
        """A unit keeps its day-ahead make-whole payment only for the costs that it really had."""
        system, schedule, outages = self._market.system, self._awards.schedule, outcome.outages
        margins, ramp_limits = self._ledger.margins(self._traded, schedule), system.ramp_limits
        for component in ("Generator", "Link"):
            own = self._ledger.span[component]
            costs = ramp_limits.switch_cost[:, ramp_limits.component == component]
            for way, variable in enumerate((f"{component}-start_up", f"{component}-shut_down")):
                saved = schedule.values[variable] - outcome.dispatch.values[variable]
                margins[:, own] += saved * costs[..., way] * system.committable[component]
            margins[:, own] *= ~outages.of(system, component)
        return [
            (who, np.minimum(due - paid, 0.0))
            for (who, paid), (_, due) in zip(self._repaid, self._losses(margins), strict=True)
        ]

    def _repaid_starts(
        self, postings: list[Posting], outcome: Outcome
    ) -> tuple[np.ndarray, np.ndarray]:
        """By generator and link: what they lose on the days when they run beyond their schedules.

        What a unit loses while it has failed is no such loss, nor is the value that is put on what
        it has left of a budget.
        """
        system, dispatch = self._market.system, outcome.dispatch
        margins, units = self._ledger.margins(postings, dispatch), system.ramp_limits
        budgets = system.energy_limits.component == BUDGET
        holders = self._ledger.find(
            system.energy_limits.component[budgets], system.energy_limits.name[budgets]
        )
        margins[:, holders] += outcome.handed_on[:, budgets]
        who, statuses = self._ledger.find(units.component, units.name), units.component + "-status"
        is_out = np.hstack([outcome.outages.of(system, c) for c in ("Generator", "Link")])
        extra = dispatch.pick(statuses, units.name) - self._awards.schedule.pick(
            statuses, units.name
        )
        running = np.where(units.committable & (extra > _ROUNDING), extra, 0.0)
        return who, _repayments(system, margins[:, who] * ~is_out, running)

    def _charged_to_buyers(
        self, who: np.ndarray, paid: np.ndarray, outcome: Outcome
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each account pays of the repaid starts, and how much of each unit's that covers.

        The strike of an option sold from standstill holds the start, so the day-ahead price has
        charged loads for it. Such a unit is made whole by the buyers in its zone who exercised.
        """
        market, zone = self._market, self._book.buyer_zone
        system, offers, zones = market.system, market.offers, len(market.grid.zones)
        exercisable = self._book.exercise(outcome).get("exercisable") if paid.any() else None
        if exercisable is None:
            return np.zeros((len(paid), len(zone))), 0 * paid
        sold = self._awards.sold[:, :, 0].sum(axis=-1) * (offers.mode == OFFLINE)
        seller = pd.Index(who).get_indexer(self._ledger.find(offers.component, offers.name))
        has_sold = daily(system, sum_by(sold, seller, len(who))) > 0
        called = daily(system, exercisable[:, :, 0].sum(axis=-1) * market.weight)
        in_zone = sum_by(called, zone, zones)
        covered = paid * has_sold * (in_zone[:, self._zone[who]] > 1e-9)
        owed = sum_by(covered, self._zone[who], zones)[:, zone]
        return owed * ratio(called, in_zone[:, zone]), covered

    def _post_uplift(
        self, item: str, paid: Hourly, dispatch: Dispatch, besides: Iterable[Amounts] = ()
    ) -> list[Posting]:
        """The loads of each unit's zone are charged for what it is `paid`."""
        if not paid:
            return []
        zones, grid = self._zone[np.concatenate([who for who, _ in paid])], self._market.grid
        amounts = np.hstack([own for _, own in paid])
        by_zone = [(grid.zone == z, amounts[:, zones == z].sum(axis=1)) for z in np.unique(zones)]
        loads = self._ledger.span["Load"], -charged_to_loads(self._market.system, dispatch, by_zone)
        return self._ledger.post(item, [*paid, *besides, loads])


def _repayments(system: System, margins: np.ndarray, running: np.ndarray) -> np.ndarray:
    """Snapshots x units, per hour: each day's loss, spread over the time that the unit ran."""
    loss, hours = -daily(system, margins), daily(system, running * system.weight)
    return np.where(loss > _ROUNDING, loss, 0.0) * ratio(running, hours)


def daily(system: System, values: np.ndarray) -> np.ndarray:
    """In each snapshot's row, the sum over its day."""
    day = day_numbers(system.snapshots, system.hours[:, 0])
    return sum_by(values.T, day, day.max() + 1).T[day]
