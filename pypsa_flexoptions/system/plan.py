"""The plan: a path for each stock over the horizon, and what a unit of it is worth on the way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.system.offers import Draws, Offers
from pypsa_flexoptions.system.stocks import BUDGET, Path, Stocks
from pypsa_flexoptions.system.tables import Timed


@dataclass(frozen=True)
class Plan(Timed):
    """Arrays are snapshots x stocks. Money is per MWh stored, or per unit under a cap."""

    priced: np.ndarray  # by stock: whether the plan speaks for it
    price: np.ndarray  # of a unit that is used during the snapshot
    worth: np.ndarray  # of a unit that is left after it
    path: Path

    @classmethod
    def blank(cls, stocks: Stocks) -> Plan:
        """That of a system which has not been planned."""
        zero = np.zeros(stocks.kept.shape)
        return cls(np.zeros(len(stocks), bool), zero, zero, Path(zero, zero))

    def of(self, stocks: np.ndarray) -> Plan:
        """The plan for the marked stocks alone."""
        return Plan(stocks, self.price * stocks, self.worth * stocks, self.path)

    def expired(self, stocks: Stocks) -> Plan:
        """The plan of a horizon that nothing follows: the stocks that expire end worth nothing."""
        worth = self.worth.copy()
        worth[-1, stocks.expires] = 0.0
        return replace(self, worth=worth)

    def fine(self, stocks: Stocks) -> np.ndarray:
        """By stock: the price of each MWh by which a generator ends below its `e_sum_min`."""
        return (self.worth[-1] - self.price[-1]).clip(min=0) * (stocks.component == BUDGET)

    def charge(self, stocks: Stocks, shortfall: np.ndarray) -> np.ndarray:
        """By stock: the cost of ending the last snapshot this far short of the path."""
        return self.worth[-1] * shortfall + self.fine(stocks) * (-shortfall).clip(min=0)

    def completed(self, other: Plan, stocks: np.ndarray) -> Plan:
        """With the marked stocks as `other` plans them."""
        own, others = ((p.price, p.worth, p.path.flow, p.path.level) for p in (self, other))
        price, worth, flow, level = np.where(stocks, others, own)
        return Plan(self.priced | stocks, price, worth, Path(flow, level))

    def ending_with(
        self, stocks: Stocks, schedule: dict[str, np.ndarray], also: np.ndarray | bool = False
    ) -> Plan:
        """Cyclic storage chooses its first level, so its path moves to end with a schedule's.

        So do the paths of the stores marked in `also`.
        """
        level = self.path.level.copy()
        final = np.concatenate([schedule[variable][-1] for variable in _pypsa.LEVELS.values()])
        stores = stocks.is_store
        level[:, stores] += (final - level[-1, stores]) * (stocks.cyclic | also)[stores]
        return replace(self, path=Path(self.path.flow, level))


def stock_rates(
    stocks: Stocks, offers: Offers, draws: Draws, hours: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each offer and stock that it touches, and by snapshot what one MW up adds to the stock."""
    terms = stocks.terms
    flows: dict[tuple[str, str], list[int]] = {}
    for term in np.flatnonzero(~terms.is_level).tolist():
        flows.setdefault((terms.variable[term], terms.name[term]), []).append(term)
    for offer, key in enumerate(zip(offers.variable, offers.name, strict=True)):
        for term in flows.get(key, ()):
            yield offer, terms.stock[term], terms.rate[:, term] / offers.factor[:, offer]
    for draw, store in enumerate(stocks.find(draws.component, draws.name)):
        offer, rate = draws.offer[draw], draws.rate[:, draw]
        if store >= 0:
            yield offer, store, rate * hours[:, 0]
        for term in flows.get((draws.variable[draw], draws.name[draw]), ()):
            yield offer, terms.stock[term], terms.rate[:, term] * rate
