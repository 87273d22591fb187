"""Which components sell, and why those that were asked for cannot."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.buyers import refuse
from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.followers import follower, largest_flow
from pypsa_flexoptions.design.selection import Choice
from pypsa_flexoptions.design.settings import ALL
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.products import Tiers
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import STARTS_FAST, follows_resource, marked, weather_kind
from pypsa_flexoptions.system.ports import link_ports
from pypsa_flexoptions.system.storage import rechargeable_stores
from pypsa_flexoptions.system.tables import Key, active, dense, has_curve


@dataclass(frozen=True)
class SellingLink:
    """A power plant, flexible demand or one end of a Store."""

    link: pd.DataFrame  # its one row, with its electric `bus`
    ports: dict[str, np.ndarray]  # the MW that it delivers to each bus per unit of `p`
    followers: dict[str, Key]  # at each other bus, the generator or Store that follows its moves
    store: str | None  # the Store that it sells for


@dataclass(frozen=True)
class SellerChoice:
    """Those that were asked for and cannot sell are reported. `ALL` passes over them."""

    n: Network
    design: Design
    grid: Grid
    buyers: Buyers
    shedding: pd.Index
    problems: Problems

    def generators(self) -> tuple[pd.DataFrame, pd.Index]:
        """The generators that sell, and the names of those that can start fast."""
        units = active(self.n, "Generator")
        unfit = {
            "it is a buyer": units.index.isin(self.buyers.name[~self.buyers.is_load]),
            "it sheds load, or its `sign` is not 1": (
                units.index.isin(self.shedding) | (units["sign"] != 1)
            ),
        }
        fit = ~np.any(list(unfit.values()), axis=0)
        fast = units.index[:0]
        if self.design.fast_start is not None:
            fast = self.design.fast_start.members(self.n, "Generator", "fast_start", self.problems)
        named = units.index.isin([*fast, *self._named("Generator")])
        if self.design.sellers is None:
            picked = (weather_kind(units) == "").to_numpy()
        elif self.design.sellers == ALL:
            picked = ~follows_resource(self.n, units)
        else:
            picked = units.index.isin(self._picked("Generator").index)
        unfit = {reason: named & applies for reason, applies in unfit.items()}
        refuse(self.problems, "seller", "Generator", units.index, unfit)
        units = self._on_electric_buses("Generator", units[(picked | named) & fit])
        can_start = units.index[units["committable"] & ~units["p_nom_extendable"]]
        if self.design.fast_start is None:
            fast = can_start.intersection(units.index[marked(units, STARTS_FAST)])
        if (wrong := fast.difference(can_start)).size:
            self.problems.add(
                f"`fast_start` names {some(wrong)}. A fast-start unit must be a committable "
                "generator of fixed capacity on an electric bus."
            )
        units = self._supported("Generator", units)
        return units, fast.intersection(can_start)

    def storage_units(self) -> pd.DataFrame:
        units = self._on_electric_buses("StorageUnit", self._picked("StorageUnit"))
        return self._supported("StorageUnit", units)

    def links(self, snapshots: pd.Index) -> list[SellingLink]:
        ports = link_ports(self.n, "Link", snapshots)
        links, store_of = active(self.n, "Link"), self._stores_by_link(ports)
        links = self._supported(
            "Link", links[links.index.isin([*self._picked("Link").index, *store_of])]
        )

        @functools.cache
        def follower_at(bus: str) -> Key | None:
            return follower(self.n, bus, self.shedding, largest_flow(self.n, bus, ports))

        found = []
        for name in links.index:
            link, electric = links.loc[[name]], self._market_buses(ports[name])
            delayed = link.filter(regex=r"^delay\d*$").to_numpy().any()
            if len(electric) != 1 or not ports[name][electric[0]].all() or delayed:
                self._refuse(
                    "Link",
                    name,
                    "it needs exactly one end in a zone with buyers, an efficiency and no `delay` "
                    "(transmission links re-dispatch under `deliverability`)",
                )
                continue
            others = [bus for bus in ports[name] if bus != electric[0]]
            followers = {bus: key for bus in others if (key := follower_at(bus))}
            for bus in (bus for bus in others if bus not in followers):
                self._refuse(
                    "Link", name, f"no generator or free Store at bus {bus!r} can follow its moves"
                )
            if len(followers) == len(others):
                found.append(
                    SellingLink(
                        link.assign(bus=electric), ports[name], followers, store_of.get(name)
                    )
                )
        return found

    def _stores_by_link(self, ports: dict[str, dict[str, np.ndarray]]) -> dict[str, str]:
        store_of: dict[str, str] = {}
        stores = self._picked("Store")
        if self.design.sellers == ALL:
            stores = stores.loc[rechargeable_stores(self.n)]
        for store, bus in stores["bus"].items():
            attached = [x for x, own in ports.items() if bus in own and self._market_buses(own)]
            if attached and not self._market_buses([bus]):
                store_of.update(dict.fromkeys(attached, store))
            else:
                self._refuse(
                    "Store", store, "it has no bus of its own with a link to a zone that has buyers"
                )
        return store_of

    def _supported(self, component: str, units: pd.DataFrame) -> pd.DataFrame:
        curved = has_curve(self.n, component, "efficiency", units.index)
        for port in self.n.c.links.additional_ports if component == "Link" else ():
            curved |= has_curve(self.n, component, f"efficiency{port}", units.index)
        reasons = {"a piecewise efficiency is not supported": curved}
        if "committable" in units:
            modular = units["committable"] & (units["p_nom_mod"] > 0)
            reasons["commitment in modules (`p_nom_mod`) is not supported"] = modular
        if "sign" in units:
            reasons["its `sign` is not 1"] = units["sign"] != 1
        if component == "StorageUnit":
            out = dense(self.n, component, "efficiency_dispatch", units.index, self.n.snapshots)
            reasons["it has no efficiency"] = np.any(out == 0, axis=0)
        # Left out, a plant could not move in real time, so that is for the user to decide.
        asked = (self.design.sellers != ALL) | (component == "Generator")
        refuse(
            self.problems,
            "seller",
            component,
            units.index,
            {k: v & asked for k, v in reasons.items()},
        )
        return units[~np.any(list(reasons.values()), axis=0) | (component == "Generator")]

    def _on_electric_buses(self, component: str, units: pd.DataFrame) -> pd.DataFrame:
        buses = self.grid.at(units["bus"])
        electric, named = self.grid.electric[buses], units.index.isin(self._named(component))
        reason = "it is not on an electric bus (carrier AC, DC or electricity)"
        refuse(self.problems, "seller", component, units.index, {reason: named & ~electric})
        return units[electric]

    def _market_buses(self, buses: list[str] | dict[str, np.ndarray]) -> list[str]:
        """Those of the buses that lie in a zone in which the product is bought."""
        zones = self.grid.zone[self.grid.buses.get_indexer(list(buses))]
        is_everywhere = (self.design.rules.product.tiers() or Tiers()).by_zone
        trading = (is_everywhere | np.isin(zones, self.grid.zone[self.buyers.bus])) & (zones >= 0)
        return [bus for bus, inside in zip(buses, trading, strict=True) if inside]

    def _picked(self, component: str) -> pd.DataFrame:
        choice, units = self.design.sellers, active(self.n, component)
        if isinstance(choice, Choice):
            return units.loc[choice.members(self.n, component, "sellers", self.problems)]
        return units if choice == ALL else units.iloc[:0]

    def _named(self, component: str) -> list[str]:
        names = self.design.sellers.names if isinstance(self.design.sellers, Choice) else ()
        return [name for c, name in names if c == component]

    def _refuse(self, component: str, name: str, reason: str) -> None:
        asked = np.array([self.design.sellers != ALL])
        refuse(self.problems, "seller", component, pd.Index([name]), {reason: asked})
