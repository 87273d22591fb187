"""The participants of a settlement, and the postings that move money between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.system.energy_limits import CAP
from pypsa_flexoptions.system.tables import sum_by

OPERATOR = ("Operator", "operator")
CONGESTION = {
    "energy_day_ahead": "congestion_rent",
    "energy_real_time": "congestion_rent_real_time",
}
PRODUCT_ITEMS = ("option_premium", "option_payoff", "reserve_payment", "reserve_charge")
ITEMS = (
    *CONGESTION,
    *PRODUCT_ITEMS,
    "make_whole",
    "make_whole_real_time",
    *CONGESTION.values(),
    "operating_reserve",
    "operating_reserve_real_time",
)

# Unserved and dumped energy by bus, the soft balance by zone, the virtual bidder, the operator.
_STAND_INS = ("Bus", "Zone", "Virtual", OPERATOR[0])

# Money per hour: participants, and their amounts as snapshots x participants.
Amounts = tuple[np.ndarray, np.ndarray]
Hourly = list[Amounts]


@dataclass(frozen=True)
class Posting:
    """One item for some participants, as money received: snapshots x participants."""

    item: str
    who: np.ndarray  # positions in `Ledger.participants`
    amounts: np.ndarray


def participants(market: Market) -> pd.MultiIndex:
    """Everyone who can pay or be paid, as (component, name)."""
    zones = market.grid.zones.astype(str)
    groups = {c: names for c, names in market.names.items() if c not in ("Line", "Transformer")}
    groups["Portfolio"] = pd.Index(sorted(set(market.buyers.portfolio) - {""}))
    groups.update(zip(_STAND_INS, (market.grid.buses, zones, zones, [OPERATOR[1]]), strict=True))
    components = np.repeat(list(groups), [len(names) for names in groups.values()])
    names = np.concatenate([np.asarray(names, object) for names in groups.values()])
    return pd.MultiIndex.from_arrays([components, names], names=["component", "name"])


class Ledger:
    """Knows where each participant stands, and turns amounts per hour into postings."""

    def __init__(self, market: Market) -> None:
        self.market, self.participants = market, participants(market)
        kinds = self.participants.get_level_values(0)
        # By component: the positions of its members.
        self.span = {kind: np.flatnonzero(kinds == kind) for kind in (*_STAND_INS, *market.names)}

    def find(self, components: np.ndarray, names: np.ndarray) -> np.ndarray:
        first = np.array([self.span[component][0] for component in components], int)
        return first + self.market.system.positions(components, names)

    def post(self, item: str, hourly: Hourly, kept_as: str | None = None) -> list[Posting]:
        """Amounts per hour as money. The operator's side of their sum is `kept_as` an item."""
        who, entry = np.unique(np.concatenate([who for who, _ in hourly]), return_inverse=True)
        amounts = sum_by(np.hstack([a for _, a in hourly]), entry, len(who)) * self.market.weight
        other_side = -amounts.sum(axis=1, keepdims=True)
        return [
            Posting(item, who, amounts),
            Posting(kept_as or CONGESTION.get(item, item), self.span[OPERATOR[0]], other_side),
        ]

    def energy(self, values: dict[str, np.ndarray], prices: np.ndarray) -> Hourly:
        """What the injections at each port earn."""
        earnings = []
        for port in self.market.system.ports:
            earned, wired = port.factor * values[port.variable] * prices[:, port.bus], port.bus >= 0
            earnings.append((self.span[port.component][wired], earned[:, wired]))
        return earnings

    def margins(self, postings: list[Posting], dispatch: Dispatch) -> np.ndarray:
        """Snapshots x participants: all that is received, less the cost of running (Appendix C)."""
        margins = np.zeros((len(self.market.snapshots), len(self.participants)))
        for posting in postings:
            margins[:, posting.who] += posting.amounts
        grid = self.market.grid
        for component, costs in self._with_caps_paid(dispatch).costs.items():
            if component == "Zone":
                costs = sum_by(costs, grid.zone, len(grid.zones))
            if self.span[component].size:
                margins[:, self.span[component]] -= costs
        return margins

    def _with_caps_paid(self, dispatch: Dispatch) -> Dispatch:
        """Generators pay the holder of a cap its price, as they would at a bus for CO2."""
        system, terms = self.market.system, self.market.system.energy_limits.terms
        own = (system.energy_limits.component[terms.limit] == CAP) & (
            terms.variable == "Generator-p"
        )
        if not own.any():
            return dispatch
        cap, names = terms.limit[own], terms.name[own]
        paid = (
            -terms.rate[:, own]
            * system.plan.price[:, cap]
            * dispatch.pick(terms.variable[own], names)
        )
        dispatch = dispatch.charged(np.full(len(names), "Generator"), names, paid)
        return dispatch.charged(
            system.energy_limits.component[cap], system.energy_limits.name[cap], -paid
        )
