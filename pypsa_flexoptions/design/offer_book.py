"""Collecting sellers' offers: strikes and ramps with their defaults, checked as they come."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.families import of_variable
from pypsa_flexoptions.system.curves import linear_cost
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.offers import DIRECTIONS, OFFLINE, RUNNING, Draws, Offers
from pypsa_flexoptions.system.tables import dense, describe

_NOT_GIVEN = -np.inf  # NaN would not do: it marks a snapshot that a given series lacks


@dataclass
class OfferBook:
    n: Network
    design: Design
    grid: Grid
    snapshots: pd.Index
    problems: Problems
    offers: list[Offers] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)

    def dense(self, component: str, attr: str, names: pd.Index | list[str]) -> np.ndarray:
        return dense(self.n, component, attr, names, self.snapshots)

    def cost(self, component: str, names: pd.Index | list[str]) -> np.ndarray:
        """The linear part. The market charges for a curve level by level."""
        return linear_cost(self.n, component, names, self.snapshots)

    def draft(
        self,
        variable: str,
        units: pd.DataFrame,
        cost: np.ndarray,
        mode: str = RUNNING,
        factor: float | np.ndarray = 1.0,
        store: str | None = None,
    ) -> Offers:
        """Offers to move `variable` at the units' `bus`. A link takes its `store`'s settings."""
        component, names = of_variable(variable).component, units.index
        factors = np.broadcast_to(factor, cost.shape)

        def setting(what: str, default: np.ndarray | float) -> np.ndarray:
            if store is not None and names[0] not in self.design.names_with(component, what):
                return self.design.values("Store", what, [store], self.snapshots, default)
            return self.design.values(component, what, names, self.snapshots, default)

        ramp, ramp_pu = self._default_ramps(component, units, factors)
        given = setting("ramp", _NOT_GIVEN)[..., None]
        strike = np.stack([setting(f"strike_{way}", _NOT_GIVEN) for way in DIRECTIONS], -1)
        bid = np.where(strike == _NOT_GIVEN, cost[..., None], strike)
        return Offers(
            component=np.full(len(names), component, object),
            name=names.to_numpy(object),
            mode=np.full(len(names), mode, object),
            variable=np.full(len(names), variable, object),
            bus=self.grid.at(units["bus"]),
            committable=np.asarray(units.get("committable", np.zeros(len(names))), bool),
            derating=np.asarray(units.get("maintenance_pu", np.zeros(len(names))), float),
            extendable=units["p_nom_extendable"].to_numpy(bool),
            capacity=self.dense(component, "p_max_pu", names)
            * units["p_nom"].to_numpy().clip(max=1e30),
            factor=factors,
            cost=cost,
            given=strike != _NOT_GIVEN,
            bid=bid,
            strike=bid,
            markup=bid - cost[..., None],
            ramp=np.where(given == _NOT_GIVEN, ramp, given),
            ramp_pu=np.where(given == _NOT_GIVEN, ramp_pu, np.inf),
        )

    def _default_ramps(
        self, component: str, units: pd.DataFrame, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ramp limits on the electric side: in MW, or per unit for extendable sellers."""
        limits = [self.dense(component, f"ramp_limit_{way}", units.index) for way in DIRECTIONS]
        per_unit, factors = np.stack(limits, -1), factors[..., None]
        per_unit = np.where(factors > 0, per_unit, per_unit[..., ::-1]) * np.abs(factors)
        extendable = units["p_nom_extendable"].to_numpy(bool)[:, None]
        in_mw = per_unit * np.where(extendable, np.nan, units["p_nom"].to_numpy()[:, None])
        return (
            np.where(np.isnan(in_mw), np.inf, in_mw),
            np.where(extendable & ~np.isnan(per_unit), per_unit, np.inf),
        )

    def add(self, offers: Offers, stored: bool = False) -> np.ndarray:
        """Check the offers and add them. Returns their positions.

        If they draw on `stored` energy, their default strikes are not known before the plan is.
        """
        labels = describe(offers.component[0], list(offers.name)) if len(offers) else []
        up, down = offers.bid[..., 0], offers.bid[..., 1]
        crossed = (down > up + 1e-9) & (offers.given.all(axis=-1) | (not stored))
        strikes = "Set `strike_up` and `strike_down`; both default to the marginal cost."
        rules = {
            f"the down strike {{1}} is above the up strike {{0}}. {strikes}": crossed,
            f"its strikes {{0}} and {{1}} must be finite. {strikes}": ~np.isfinite(up + down),
            "its `ramp` {2} must be zero or more.": ~(offers.ramp >= 0).all(axis=-1),
        }
        if OFFLINE not in offers.mode:
            for rule, bad in rules.items():
                self.problems.add_where(
                    bad, self.snapshots, labels, rule, up, down, offers.ramp[..., 0]
                )
        if (outside := self.grid.buses[offers.bus[self.grid.zone[offers.bus] < 0]]).size:
            self.problems.add(
                f"The buses {some(outside.unique())} have sellers but no zone. Add them to `zones`."
            )
        first = sum(map(len, self.offers))
        self.offers.append(offers)
        return first + np.arange(len(offers))

    def draw(self, offer: np.ndarray, variable: str, names: pd.Index, rate: np.ndarray) -> None:
        """Note that the offers at these positions move the sources `names`."""
        component, weightings = of_variable(variable).component, self.n.snapshot_weightings
        hours = weightings["stores"].loc[self.snapshots].to_numpy()[:, None]
        loss = np.nan_to_num(self.dense(component, "standing_loss", names))
        draws = Draws(
            offer=offer,
            component=np.full(len(names), component, object),
            name=names.to_numpy(object),
            variable=np.full(len(names), variable, object),
            rate=rate,
            kept=(1 - loss) ** hours,
        )
        self.draws.append(draws)
