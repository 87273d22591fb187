"""What a dispatch for known availability comes to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.system.energy_limits import EnergyLimits, Path
from pypsa_flexoptions.system.ramp_limits import RampLimits
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import Timed, sum_by


@dataclass(frozen=True)
class Outcome(Timed):
    """One case of real time. Arrays are MW, except `cost` and the prices."""

    dispatch: Dispatch
    nodal_prices: np.ndarray  # by bus. Under bidding zones, `dispatch` has those of the zones.
    path: Path
    available: np.ndarray  # by buyer, as injections
    self_hedged: np.ndarray  # by buyer: what it makes up, or throws away, at its own cost
    unserved: np.ndarray  # by bus
    dumped: np.ndarray  # by bus
    unmet: np.ndarray  # by bus: the soft balance
    cost: np.ndarray  # snapshots x 1: day-ahead and real time together
    gap: float  # proven, where real time has commitments to decide
    outages: Outages
    handed_on: np.ndarray  # by energy limit: the part of `cost` that values what is left of it
    startable: np.ndarray  # the units of `RampLimits` that real time might start, as positions
    ordered: np.ndarray  # by those: how much of it had been ordered in time to start

    def charged(self, energy_limits: EnergyLimits, amounts: np.ndarray) -> Outcome:
        """With each energy limit's owner charged its amount, in the last snapshot."""
        costs = np.zeros(self.path.level.shape)
        costs[-1] = amounts
        dispatch = self.dispatch.charged(energy_limits.component, energy_limits.name, costs)
        cost = self.cost + costs.sum(axis=1, keepdims=True)
        return replace(self, dispatch=dispatch, cost=cost, handed_on=costs)

    def switched(self, ramp_limits: RampLimits, switches: np.ndarray) -> Outcome:
        """With these starts and stops (snapshots x units x 2), and with their costs added."""
        values = dict(self.dispatch.values)
        costs = (switches * ramp_limits.switch_cost).sum(axis=-1)
        for component in ("Generator", "Link"):
            own = switches[:, ramp_limits.component == component]
            values[f"{component}-start_up"], values[f"{component}-shut_down"] = own.transpose(
                2, 0, 1
            )
        dispatch = replace(self.dispatch, values=values).charged(
            ramp_limits.component, ramp_limits.name, costs
        )
        return replace(self, dispatch=dispatch, cost=self.cost + costs.sum(axis=1, keepdims=True))

    def curtailed(self, system: System) -> np.ndarray:
        """Available and not produced: by buyer, then by the wind and solar that do not buy."""
        buyers, values = system.buyers, self.dispatch.values
        own = np.where(buyers.is_load, 0.0, self.available - self.dispatch.injections(buyers))
        others = system.certain_pu * values["Generator-p_nom"][system.certain].clip(max=1e30)
        others = others * ~self.outages.of(system, "Generator")[:, system.certain]
        return np.hstack([own, others - values["Generator-p"][:, system.certain]]).clip(min=0)

    def not_served(self, system: System) -> np.ndarray:
        """By bus: load that went unserved, whoever bore the cost."""
        size, total = len(system.grid.buses), self.unserved.copy()
        for port in (port for port in system.ports if port.component == "Generator"):
            shed = port.factor * self.dispatch.values["Generator-p"] * system.sheds
            total += sum_by(shed.clip(min=0), port.bus, size)
        return total + sum_by(self.self_hedged.clip(min=0), system.buyers.bus, size)

    def thrown_away(self, system: System) -> np.ndarray:
        """By bus: energy that was dumped."""
        own = sum_by(self.self_hedged.clip(max=0), system.buyers.bus, len(system.grid.buses))
        return self.dumped - own
