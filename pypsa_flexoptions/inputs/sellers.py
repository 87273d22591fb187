"""The sellers: which components sell, and their offers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.inputs.buyers import Buyers, nonlinear_cost, refuse
from pypsa_flexoptions.inputs.design import Design
from pypsa_flexoptions.inputs.energy_value import EnergyValue, cheapest_supplier
from pypsa_flexoptions.inputs.grid import Grid
from pypsa_flexoptions.inputs.offers import CHARGING, CURTAILED, OFFLINE, RUNNING, Draws, Offers
from pypsa_flexoptions.inputs.ports import link_ports
from pypsa_flexoptions.inputs.selection import sheds_load, weather_kind
from pypsa_flexoptions.inputs.settings import RESERVES
from pypsa_flexoptions.inputs.tables import active, dense, describe

_STRIKES = ("strike_up", "strike_down")


def read_sellers(
    n: Network, design: Design, grid: Grid, buyers: Buyers, snapshots: pd.Index, problems: Problems
) -> tuple[Offers, Draws]:
    book = _OfferBook(n, design, grid, buyers, snapshots, problems)
    generators = book.add_generators()
    value = EnergyValue(n, design, grid, buyers, generators, problems)
    book.add_storage_units(value)
    book.add_links(value)
    if design.rules.kind == RESERVES:
        book.add_buyers()
    return Offers.join(book.offers), Draws.join(book.draws)


@dataclass
class _OfferBook:
    n: Network
    design: Design
    grid: Grid
    buyers: Buyers
    snapshots: pd.Index
    problems: Problems
    offers: list[Offers] = field(default_factory=list)
    draws: list[Draws] = field(default_factory=list)

    def add_generators(self) -> pd.Index:
        units, fast = self._generators()
        names = units.index
        cost = self._dense("Generator", "marginal_cost", names)
        self._check_units("Generator", units)
        self._add(self._offers("Generator", units, "p", units["bus"], 1.0, cost))
        if fast.size:
            self._add(self._offline(units.loc[fast]))
        return names

    def add_storage_units(self, value: EnergyValue) -> None:
        """Two offers each: discharging more or less, and charging less or more."""
        units = self._on_electric_buses("StorageUnit", self._picked("StorageUnit"))
        names = units.index
        self._check_units("StorageUnit", units)
        out = self._dense("StorageUnit", "efficiency_dispatch", names)
        into = self._dense("StorageUnit", "efficiency_store", names)
        refuse(
            self.problems,
            "seller",
            "StorageUnit",
            names,
            {"it has no efficiency": ~out.all(axis=0)},
        )
        out = np.where(out == 0, 1, out)
        worth = np.array([value.of_storage_unit(name) for name in names])
        discharge = self._dense("StorageUnit", "marginal_cost", names) + worth / out
        for mode, attr, factor, cost, rate in (
            (RUNNING, "p_dispatch", 1.0, discharge, -1 / out),
            (CHARGING, "p_store", -1.0, worth * into, -into),
        ):
            offers = self._offers("StorageUnit", units, attr, units["bus"], factor, cost, mode)
            self._draw(self._add(offers), "StorageUnit-state_of_charge", names, rate, worth)

    def add_links(self, value: EnergyValue) -> None:
        """Power plants, flexible demand, and the two ends of a Store."""
        ports = link_ports(self.n, "Link", self.snapshots)
        links = active(self.n, "Link")
        stores = self._picked("Store")
        behind: dict[str, str] = {}
        for store, bus in stores["bus"].items():
            attached = [x for x, own in ports.items() if bus in own and self._market_buses(own)]
            if not attached or self._market_buses([bus]):
                reason = "it has no bus of its own with a link to a zone that has buyers"
                refuse(self.problems, "seller", "Store", pd.Index([store]), {reason: np.ones(1)})
            else:
                behind.update(dict.fromkeys(attached, store))
        links = links[links.index.isin([*self._picked("Link").index, *behind])]
        self._check_units("Link", links)
        for name in links.index:
            self._add_link(links.loc[[name]], ports[name], behind.get(name), value)

    def add_buyers(self) -> None:
        """Under imbalance reserves, wind and solar sell what they leave unscheduled, (29)-(31)."""
        units = self.n.c.generators.static.loc[self.buyers.name[~self.buyers.is_load]]
        cost = self.buyers.cost[:, ~self.buyers.is_load]
        offers = self._offers("Generator", units, "p", units["bus"], 1.0, cost, CURTAILED)
        free = np.full(offers.ramp.shape, np.inf)
        self._add(replace(offers, strike=np.stack([cost, cost], -1), ramp=free, ramp_pu=free))

    def _add_link(
        self,
        link: pd.DataFrame,
        ports: dict[str, np.ndarray],
        store: str | None,
        value: EnergyValue,
    ) -> None:
        name, electric = link.index[0], self._market_buses(ports)
        delayed = link.filter(regex=r"^delay\d*$").to_numpy().any()
        if len(electric) != 1 or delayed or not ports[electric[0]].all():
            reason = (
                "it needs exactly one end in a zone with buyers, an efficiency and no `delay` "
                "(transmission links re-dispatch under `deliverability`)"
            )
            refuse(self.problems, "seller", "Link", link.index, {reason: np.ones(1)})
            return
        factor = ports[electric[0]][:, None]
        cost = self._dense("Link", "marginal_cost", link.index) / factor
        sources = []
        for bus in [bus for bus in ports if bus != electric[0]]:
            delivered = ports[bus][:, None] / factor
            if (supplier := cheapest_supplier(self.n, bus)) is not None:
                cost = cost - delivered * self._dense("Generator", "marginal_cost", [supplier])
                sources.append(("Generator-p", supplier, -delivered, 0.0))
            elif (held := value.store_at(bus)) is not None:
                worth = value.of_store(held, electric[0], name)
                cost = cost - delivered * (self._dense("Store", "marginal_cost", [held]) + worth)
                sources.append(("Store-e", held, delivered, worth))
            else:
                reason = f"no generator or free Store at bus {bus!r} can follow its moves"
                refuse(self.problems, "seller", "Link", link.index, {reason: np.ones(1)})
        offers = self._offers("Link", link, "p", pd.Series(electric), factor, cost, store=store)
        position = self._add(offers)
        for variable, source, rate, worth in sources:
            self._draw(position, variable, pd.Index([source]), rate, np.array([worth]))

    def _generators(self) -> tuple[pd.DataFrame, pd.Index]:
        units = active(self.n, "Generator")
        buying = units.index.isin(self.buyers.name[~self.buyers.is_load])
        unfit = {
            "it is a buyer": buying,
            "it sheds load, or its `sign` is not 1": sheds_load(units) | (units["sign"] != 1),
        }
        fit = ~np.any(list(unfit.values()), axis=0)
        fast = units.index[:0]
        if self.design.fast_start is not None:
            fast = self.design.fast_start.members(self.n, "Generator", "fast_start", self.problems)
        named = units.index.isin(fast)
        if self.design.sellers is None:
            picked = (weather_kind(units) == "").to_numpy()
        else:
            picked = units.index.isin(self._picked("Generator").index)
            named |= units.index.isin(self._named("Generator"))
        unfit = {reason: named & applies for reason, applies in unfit.items()}
        refuse(self.problems, "seller", "Generator", units.index, unfit)
        units = self._on_electric_buses("Generator", units[(picked | named) & fit])
        can_start = units.index[units["committable"] & ~units["p_nom_extendable"]]
        if (wrong := fast.difference(can_start)).size:
            self.problems.add(
                f"`fast_start` names {some(wrong)}. A fast-start unit must be a committable "
                "generator of fixed capacity on an electric bus."
            )
        return units, fast.intersection(can_start)

    def _offline(self, units: pd.DataFrame) -> Offers:
        """Up options of stopped units. The strike also recovers a start and a minimum run."""
        names = units.index
        most = self._dense("Generator", "p_max_pu", names)
        capacity = units["p_nom"].to_numpy() * most
        hours = self.n.snapshot_weightings["objective"].loc[self.snapshots].to_numpy()[:, None]
        run = hours * units["min_up_time"].clip(lower=1).to_numpy()
        hourly = self._dense("Generator", "stand_by_cost", names)
        hourly += self._dense("Generator", "start_up_cost", names) / np.where(run > 0, run, 1)
        cost = self._dense("Generator", "marginal_cost", names)
        offers = self._offers("Generator", units, "p", units["bus"], 1.0, cost, OFFLINE)
        start = np.fmin(units["ramp_limit_start_up"].to_numpy(), most) * units["p_nom"].to_numpy()
        start = np.minimum(
            start, self.design.values("Generator", "ramp", names, self.snapshots, start)
        )
        return replace(
            offers,
            strike=offers.strike + (hourly / np.where(capacity > 0, capacity, np.inf))[..., None],
            ramp=np.stack([start, 0 * start], -1),
        )

    def _offers(
        self,
        component: str,
        units: pd.DataFrame,
        attr: str,
        bus: pd.Series,
        factor: float | np.ndarray,
        cost: np.ndarray,
        mode: str = RUNNING,
        store: str | None = None,
    ) -> Offers:
        names = units.index
        factors = np.broadcast_to(factor, cost.shape)

        def setting(what: str, default: np.ndarray | float) -> np.ndarray:
            if store is not None and names[0] not in self.design.names_with(component, what):
                return self.design.values("Store", what, [store], self.snapshots, default)
            return self.design.values(component, what, names, self.snapshots, default)

        limits = [self._dense(component, f"ramp_limit_{way}", names) for way in ("up", "down")]
        per_unit = np.stack(limits, -1)
        per_unit = np.where(factors[..., None] > 0, per_unit, per_unit[..., ::-1])
        per_unit = per_unit * np.abs(factors)[..., None]
        extendable = units["p_nom_extendable"].to_numpy(bool)
        in_mw = per_unit * np.where(extendable, np.nan, units["p_nom"])[:, None]
        given = setting("ramp", -np.inf)[..., None]
        default = given == -np.inf
        return Offers(
            component=np.full(len(names), component, object),
            name=names.to_numpy(object),
            mode=np.full(len(names), mode, object),
            variable=np.full(len(names), f"{component}-{attr}", object),
            bus=self.grid.at(bus),
            committable=np.asarray(units.get("committable", np.zeros(len(names))), bool),
            extendable=extendable,
            factor=factors,
            cost=cost,
            strike=np.stack([setting(what, cost) for what in _STRIKES], -1),
            ramp=np.where(default, np.where(np.isnan(in_mw), np.inf, in_mw), given),
            ramp_pu=np.where(default & extendable[:, None] & ~np.isnan(per_unit), per_unit, np.inf),
        )

    def _add(self, offers: Offers) -> np.ndarray:
        """Check the offers and add them. Returns their positions."""
        labels = describe(offers.component[0], offers.name) if len(offers) else []
        up, down = offers.strike[..., 0], offers.strike[..., 1]
        strikes = "Set `strike_up` and `strike_down`; both default to the marginal cost."
        rules = {
            f"the down strike {{1}} is above the up strike {{0}}. {strikes}": down > up + 1e-9,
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

    def _draw(
        self, offer: np.ndarray, variable: str, names: pd.Index, rate: np.ndarray, worth: np.ndarray
    ) -> None:
        component = variable.split("-")[0]
        hours = self.n.snapshot_weightings["stores"].loc[self.snapshots].to_numpy()[:, None]
        loss = np.nan_to_num(self._dense(component, "standing_loss", names))
        labels = [np.full(len(names), text, object) for text in (component, variable)]
        self.draws.append(
            Draws(
                offer,
                labels[0],
                names.to_numpy(object),
                labels[1],
                worth,
                rate,
                (1 - loss) ** hours,
            )
        )

    def _check_units(self, component: str, units: pd.DataFrame) -> None:
        reasons = nonlinear_cost(self.n, component, units.index)
        if "committable" in units:
            modular = units["committable"] & (units["p_nom_mod"] > 0)
            reasons["commitment in modules (`p_nom_mod`) is not supported"] = modular
        if "sign" in units:
            reasons["its `sign` is not 1"] = units["sign"] != 1
        refuse(self.problems, "seller", component, units.index, reasons)

    def _on_electric_buses(self, component: str, units: pd.DataFrame) -> pd.DataFrame:
        electric = self.grid.electric[self.grid.at(units["bus"])]
        named = units.index.isin(self._named(component))
        reason = "it is not on an electric bus (carrier AC, DC or electricity)"
        refuse(self.problems, "seller", component, units.index, {reason: named & ~electric})
        return units[electric]

    def _market_buses(self, buses: list[str] | dict[str, np.ndarray]) -> list[str]:
        """Those of the buses that lie in a zone with buyers."""
        zones = self.grid.zone[self.grid.buses.get_indexer(list(buses))]
        trading = np.isin(zones, self.grid.zone[self.buyers.bus]) & (zones >= 0)
        return [bus for bus, inside in zip(buses, trading, strict=True) if inside]

    def _picked(self, component: str) -> pd.DataFrame:
        choice, units = self.design.sellers, active(self.n, component)
        if choice is None:
            return units.iloc[:0]
        return units.loc[choice.members(self.n, component, "sellers", self.problems)]

    def _named(self, component: str) -> list[str]:
        names = () if self.design.sellers is None else self.design.sellers.names
        return [name for c, name in names if c == component]

    def _dense(self, component: str, attr: str, names: pd.Index | list[str]) -> np.ndarray:
        return dense(self.n, component, attr, names, self.snapshots)
