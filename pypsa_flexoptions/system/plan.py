"""The plan: a path for each energy limit over the horizon, and its shadow price on the way."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.system.energy_limits import BUDGET, EnergyLimits, Path
from pypsa_flexoptions.system.offers import Draws, Offers
from pypsa_flexoptions.system.tables import Timed


@dataclass(frozen=True)
class Plan(Timed):
    """Arrays are snapshots x energy limits. Money is per MWh stored, or per unit under a cap."""

    priced: np.ndarray  # by energy limit: whether the plan speaks for it
    price: np.ndarray  # of a unit that is used during the snapshot
    water_value: np.ndarray  # of a unit that is left after it; for a cap, its shadow price
    path: Path

    @classmethod
    def blank(cls, energy_limits: EnergyLimits) -> Plan:
        """That of a system which has not been planned."""
        zero = np.zeros(energy_limits.kept.shape)
        return cls(np.zeros(len(energy_limits), bool), zero, zero, Path(zero, zero))

    def of(self, energy_limits: np.ndarray) -> Plan:
        """The plan for the marked energy limits alone."""
        return Plan(
            energy_limits, self.price * energy_limits, self.water_value * energy_limits, self.path
        )

    def expired(self, energy_limits: EnergyLimits) -> Plan:
        """The plan of a horizon that nothing follows: what expires has no value at its end."""
        water_value = self.water_value.copy()
        water_value[-1, energy_limits.expires] = 0.0
        return replace(self, water_value=water_value)

    def fine(self, energy_limits: EnergyLimits) -> np.ndarray:
        """By energy limit: the price of each MWh that a generator ends below its `e_sum_min`."""
        return (self.water_value[-1] - self.price[-1]).clip(min=0) * (
            energy_limits.component == BUDGET
        )

    def charge(self, energy_limits: EnergyLimits, shortfall: np.ndarray) -> np.ndarray:
        """By energy limit: the cost of ending the last snapshot this far short of the path."""
        return self.water_value[-1] * shortfall + self.fine(energy_limits) * (-shortfall).clip(
            min=0
        )

    def completed(self, other: Plan, energy_limits: np.ndarray) -> Plan:
        """With the marked energy limits as `other` plans them."""
        own, others = ((p.price, p.water_value, p.path.flow, p.path.level) for p in (self, other))
        price, water_value, flow, level = np.where(energy_limits, others, own)
        return Plan(self.priced | energy_limits, price, water_value, Path(flow, level))

    def ending_with(
        self,
        energy_limits: EnergyLimits,
        schedule: dict[str, np.ndarray],
        also: np.ndarray | bool = False,
    ) -> Plan:
        """Cyclic storage chooses its first level, so its path moves to end with a schedule's.

        So do the paths of the stores marked in `also`.
        """
        level = self.path.level.copy()
        final = np.concatenate([schedule[variable][-1] for variable in _pypsa.LEVELS.values()])
        stores = energy_limits.is_store
        level[:, stores] += (final - level[-1, stores]) * (energy_limits.cyclic | also)[stores]
        return replace(self, path=Path(self.path.flow, level))


def energy_rates(
    energy_limits: EnergyLimits, offers: Offers, draws: Draws, hours: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each offer, each energy limit that it touches, and by snapshot what one MW up adds to it."""
    terms = energy_limits.terms
    flows: dict[tuple[str, str], list[int]] = {}
    for term in np.flatnonzero(~terms.is_level).tolist():
        flows.setdefault((terms.variable[term], terms.name[term]), []).append(term)
    for offer, key in enumerate(zip(offers.variable, offers.name, strict=True)):
        for term in flows.get(key, ()):
            yield offer, terms.limit[term], terms.rate[:, term] / offers.factor[:, offer]
    for draw, store in enumerate(energy_limits.find(draws.component, draws.name)):
        offer, rate = draws.offer[draw], draws.rate[:, draw]
        if store >= 0:
            yield offer, store, rate * hours[:, 0]
        for term in flows.get((draws.variable[draw], draws.name[draw]), ()):
            yield offer, terms.limit[term], terms.rate[:, term] * rate
