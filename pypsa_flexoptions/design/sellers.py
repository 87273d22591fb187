"""The sellers: which components sell, and what a move costs each kind."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.buyers import nonlinear_cost, refuse
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.energy_value import EnergyValue, store_at
from pypsa_flexoptions.design.merit_order import cheapest_supplier
from pypsa_flexoptions.design.offer_book import OfferBook
from pypsa_flexoptions.design.settings import RESERVES
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import sheds_load, weather_kind
from pypsa_flexoptions.system.offers import CHARGING, CURTAILED, OFFLINE, RUNNING, Draws, Offers
from pypsa_flexoptions.system.ports import link_ports
from pypsa_flexoptions.system.tables import active


def read_sellers(
    n: Network, design: Design, grid: Grid, buyers: Buyers, snapshots: pd.Index, problems: Problems
) -> tuple[Offers, Draws]:
    book = OfferBook(n, design, grid, snapshots, problems)
    choice = _SellerChoice(n, design, grid, buyers, problems)
    value = EnergyValue(n, design, grid, problems)
    generators, fast = choice.generators()
    cost = book.dense("Generator", "marginal_cost", generators.index)
    book.add(book.draft("Generator-p", generators, cost))
    if fast.size:
        _add_offline(book, generators.loc[fast])
    _add_storage_units(book, choice.storage_units(), value)
    ports = link_ports(n, "Link", snapshots)
    for link, store in choice.links(ports):
        _add_link(book, link, ports[link.index[0]], store, value)
    if design.rules.kind == RESERVES:
        _add_buyers(book, buyers)
    return Offers.join(book.offers), Draws.join(book.draws)


def _add_offline(book: OfferBook, units: pd.DataFrame) -> None:
    """Up options of stopped units. The strike also recovers a start and a minimum run."""
    names, p_nom = units.index, units["p_nom"].to_numpy()

    def given(attr: str) -> np.ndarray:
        return book.dense("Generator", attr, names)

    hours = book.n.snapshot_weightings["objective"].loc[book.snapshots].to_numpy()[:, None]
    run = hours * units["min_up_time"].clip(lower=1).to_numpy()
    hourly = given("stand_by_cost") + given("start_up_cost") / np.where(run > 0, run, 1)
    capacity = p_nom * given("p_max_pu")
    surcharge = hourly / np.where(capacity > 0, capacity, np.inf)
    reach = np.fmin(given("ramp_limit_start_up") * p_nom, capacity)
    reach = np.minimum(reach, book.design.values("Generator", "ramp", names, book.snapshots, reach))
    offers = book.draft("Generator-p", units, given("marginal_cost"), OFFLINE)
    ramp = np.stack([reach, np.zeros_like(reach)], -1)
    book.add(replace(offers, strike=offers.strike + surcharge[..., None], ramp=ramp))


def _add_storage_units(book: OfferBook, units: pd.DataFrame, value: EnergyValue) -> None:
    """Two offers each: discharging more or less, and charging less or more."""
    names = units.index
    out = book.dense("StorageUnit", "efficiency_dispatch", names)
    into = book.dense("StorageUnit", "efficiency_store", names)
    useless = {"it has no efficiency": np.any(out == 0, axis=0)}
    refuse(book.problems, "seller", "StorageUnit", names, useless)
    out = np.where(out == 0, 1, out)
    worth = np.array([value.of_storage_unit(name) for name in names])
    discharge = book.dense("StorageUnit", "marginal_cost", names) + worth / out
    for mode, attr, factor, cost, rate in (
        (RUNNING, "p_dispatch", 1.0, discharge, -1 / out),
        (CHARGING, "p_store", -1.0, worth * into, -into),
    ):
        added = book.add(book.draft(f"StorageUnit-{attr}", units, cost, mode, factor))
        book.draw(added, "StorageUnit-state_of_charge", names, rate, worth)


def _add_link(
    book: OfferBook,
    link: pd.DataFrame,
    ports: dict[str, np.ndarray],
    store: str | None,
    value: EnergyValue,
) -> None:
    """A power plant, flexible demand or one end of a Store. Its other buses must follow it."""
    name, electric = link.index[0], link["bus"].item()
    factor = ports[electric][:, None]
    cost = book.dense("Link", "marginal_cost", link.index) / factor
    sources = []
    for bus in [bus for bus in ports if bus != electric]:
        delivered = ports[bus][:, None] / factor  # per MW of electricity injected
        if (supplier := cheapest_supplier(book.n, bus)) is not None:
            cost = cost - delivered * book.dense("Generator", "marginal_cost", [supplier])
            sources.append(("Generator-p", supplier, -delivered, 0.0))
        elif (held := store_at(book.n, bus)) is not None:
            worth = value.of_store(held, electric, name)
            cost = cost - delivered * (book.dense("Store", "marginal_cost", [held]) + worth)
            sources.append(("Store-e", held, delivered, worth))
        else:
            reason = f"no generator or free Store at bus {bus!r} can follow its moves"
            _refuse_one(book.problems, "Link", name, reason)
    added = book.add(book.draft("Link-p", link, cost, factor=factor, store=store))
    for variable, source, rate, worth in sources:
        book.draw(added, variable, pd.Index([source]), rate, np.array([worth]))


def _add_buyers(book: OfferBook, buyers: Buyers) -> None:
    """Under imbalance reserves, wind and solar sell what they leave unscheduled, (29)-(31)."""
    units = book.n.c.generators.static.loc[buyers.name[~buyers.is_load]]
    cost = buyers.cost[:, ~buyers.is_load]
    offers = book.draft("Generator-p", units, cost, CURTAILED)
    free = np.full(offers.ramp.shape, np.inf)
    book.add(replace(offers, strike=np.stack([cost, cost], -1), ramp=free, ramp_pu=free))


def _refuse_one(problems: Problems, component: str, name: str, reason: str) -> None:
    refuse(problems, "seller", component, pd.Index([name]), {reason: np.ones(1, bool)})


@dataclass(frozen=True)
class _SellerChoice:
    """The components that sell. Those that were asked for and cannot are reported."""

    n: Network
    design: Design
    grid: Grid
    buyers: Buyers
    problems: Problems

    def generators(self) -> tuple[pd.DataFrame, pd.Index]:
        """The generators that sell, and the names of those that can start fast."""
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
        self._check_units("Generator", units)
        return units, fast.intersection(can_start)

    def storage_units(self) -> pd.DataFrame:
        units = self._on_electric_buses("StorageUnit", self._picked("StorageUnit"))
        self._check_units("StorageUnit", units)
        return units

    def links(
        self, ports: dict[str, dict[str, np.ndarray]]
    ) -> list[tuple[pd.DataFrame, str | None]]:
        """Each link as one row with its electric `bus`, and the Store it sells for, if any."""
        links, store_of = active(self.n, "Link"), self._stores_by_link(ports)
        links = links[links.index.isin([*self._picked("Link").index, *store_of])]
        self._check_units("Link", links)
        found = []
        for name in links.index:
            link, electric = links.loc[[name]], self._market_buses(ports[name])
            delayed = link.filter(regex=r"^delay\d*$").to_numpy().any()
            if len(electric) == 1 and ports[name][electric[0]].all() and not delayed:
                found.append((link.assign(bus=electric), store_of.get(name)))
            else:
                reason = (
                    "it needs exactly one end in a zone with buyers, an efficiency and no `delay` "
                    "(transmission links re-dispatch under `deliverability`)"
                )
                _refuse_one(self.problems, "Link", name, reason)
        return found

    def _stores_by_link(self, ports: dict[str, dict[str, np.ndarray]]) -> dict[str, str]:
        store_of: dict[str, str] = {}
        for store, bus in self._picked("Store")["bus"].items():
            attached = [x for x, own in ports.items() if bus in own and self._market_buses(own)]
            if attached and not self._market_buses([bus]):
                store_of.update(dict.fromkeys(attached, store))
            else:
                reason = "it has no bus of its own with a link to a zone that has buyers"
                _refuse_one(self.problems, "Store", store, reason)
        return store_of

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
