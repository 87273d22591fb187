"""Operating reserves: from what the user says of them to requirements and providers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.triggers import on_network
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.solving.program import take
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.offers import CHARGING, DIRECTIONS, RUNNING, Draws, Offers
from pypsa_flexoptions.system.operating_reserves import Reserves
from pypsa_flexoptions.system.ramp_limits import read_ramp_limits
from pypsa_flexoptions.system.tables import active, as_duration, dense

REQUIREMENT = "reserve_"  # and a number: a series of requirements, in the column of any one bus
_SHARE_OF_LOST_LOAD = 0.25  # the default price, so that reserves go before load does
_NUMBERS = {"requirement": 0.0, "load": 0.0, "renewables": 0.0, "price": None}
_TIMES = ("response_time", "duration")
_DEFAULTS = {**_NUMBERS, "direction": "up", **dict.fromkeys((*_TIMES, "buses", "providers"))}


_COLUMNS = ["offer", "component", "name", "variable", "bus", "is_plant", "carrier", "store"]


def reserves_from(
    n: Network, design: Design, given: Any, problems: Problems
) -> dict[str, dict[str, Any]]:
    """The products as plain data. Requirements that vary go into `design.series`."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values())):
        problems.add(
            "`operating_reserves` must be {name: settings}, such as {'spin': {'load': 0.03}}."
        )
        return {}
    products = {}
    for number, (name, own) in enumerate(given.items(), 1):
        what, settings = f"operating reserve {name!r}", {**_DEFAULTS, **own}
        if isinstance(series := settings["requirement"], pd.Series):
            values = on_network(
                series.to_frame(), n.snapshots, f"The requirement of {what}", problems
            )
            if values is not None:
                table = pd.DataFrame(values, n.snapshots, n.c.buses.static.index[:1])
                design.series["Bus", f"{REQUIREMENT}{number}"] = table
            settings["requirement"] = 0.0
        if faults := _faults(settings):
            problems.add(f"The {what} needs {'; '.join(faults)}.")
            continue
        for key in ("buses", "providers"):
            names = [settings[key]] if isinstance(settings[key], str) else settings[key]
            settings[key] = None if names is None else [str(x) for x in names]
        hours = {key: (time := as_duration(settings[key])) and time / HOUR for key in _TIMES}
        numbers = {key: float(settings[key]) for key in _NUMBERS if settings[key] is not None}
        products[str(name)] = settings | numbers | hours
    return products


def _faults(settings: dict[str, Any]) -> list[str]:
    def is_number(key: str, most: float) -> bool:
        return isinstance(settings[key], Real) and 0 <= settings[key] < most

    def is_names(key: str) -> bool:
        return (
            settings[key] is None
            or isinstance(settings[key], str)
            or pd.api.types.is_list_like(settings[key])
        )

    def is_time(key: str) -> bool:
        return settings[key] is None or bool(as_duration(settings[key]))

    holds = {
        f"no other settings than {', '.join(_DEFAULTS)}": settings.keys() == _DEFAULTS.keys(),
        "a `requirement` in MW: a number from zero up, or a Series": is_number(
            "requirement", np.inf
        ),
        "`load` and `renewables` as shares, such as 0.02": is_number("load", 1)
        and is_number("renewables", 1),
        "a `price` from zero up": settings["price"] is None or is_number("price", np.inf),
        "a `direction` of 'up' or 'down'": settings["direction"] in list(DIRECTIONS),
        "a `response_time` such as '10min'": is_time("response_time"),
        "a `duration` such as '1h'": is_time("duration"),
        "names as `buses` and `providers`": is_names("buses") and is_names("providers"),
    }
    return [rule for rule, kept in holds.items() if not kept]


def read_reserves(
    n: Network,
    design: Design,
    snapshots: pd.Index,
    grid: Grid,
    lost_load: np.ndarray,
    sellers: tuple[Offers, Draws],
    problems: Problems,
) -> Reserves:
    """Plants that sell provide them, as far as they run. Storage, wind and solar do if named."""
    (offers, draws), products = sellers, list(design.reserves.values())
    providers = _candidates(n, grid, offers, draws) if products else pd.DataFrame(columns=_COLUMNS)
    named = {name for product in products for name in product["providers"] or ()}
    providers = providers[providers["is_plant"].astype(bool) | _is_named(providers, named)]
    requirement, areas = np.zeros((len(snapshots), len(products))), []
    eligible = np.zeros((len(snapshots), len(providers), len(products)), bool)
    for i, (name, product) in enumerate(design.reserves.items()):
        what, zone = f"The operating reserve {name!r}", grid.zone >= 0
        if product["buses"] is not None:
            if unknown := set(product["buses"]) - set(grid.buses[zone]):
                problems.add(f"{what} names {some(sorted(unknown))}: no electric bus in a zone.")
            zone = zone & grid.buses.isin(product["buses"])
        areas.append(zone)
        eligible[..., i] = _eligible(n, snapshots, providers, product, zone, what, problems)
        requirement[:, i] = product["requirement"] + product["load"] * grid.load @ zone
        if (series := design.series.get(("Bus", f"{REQUIREMENT}{i + 1}"))) is not None:
            requirement[:, i] += series.reindex(snapshots).to_numpy(float)[:, 0]
        if share := product["renewables"]:
            requirement[:, i] += share * _renewables(n, snapshots, grid.buses[zone], problems)
        needed, rule = requirement[:, [i]], "its requirement {} must be zero or more."
        problems.add_where(~(needed >= 0), snapshots, [what], rule, needed)
    price = np.array([product["price"] for product in products], float)
    return Reserves(
        products=pd.Index(list(design.reserves), name="reserve", dtype=object),
        direction=DIRECTIONS.get_indexer([product["direction"] for product in products]),
        hours=np.array([product["response_time"] or np.inf for product in products], float),
        duration=np.array([product.get("duration") or 1.0 for product in products], float),
        areas=tuple(areas),
        requirement=requirement,
        price=np.where(np.isnan(price), _SHARE_OF_LOST_LOAD * lost_load, price),
        offer=providers["offer"].to_numpy(int),
        **{key: providers[key].to_numpy(object) for key in ("component", "name", "variable")},
        factor=np.c_[offers.factor, np.ones(len(snapshots))][:, providers["offer"].to_numpy(int)],
        eligible=eligible,
    )


def _candidates(n: Network, grid: Grid, offers: Offers, draws: Draws) -> pd.DataFrame:
    """The ways in which sellers move while they run, and then all wind and solar."""
    store = np.full(len(offers), "", object)
    store[draws.offer[draws.is_stored]] = draws.name[draws.is_stored]
    selling = pd.DataFrame({key: getattr(offers, key) for key in _COLUMNS[1:5]}).assign(
        offer=np.arange(len(offers)),
        is_plant=(store == "") & (offers.factor > 0).all(axis=0),
        store=store,
    )[np.isin(offers.mode, (RUNNING, CHARGING))]
    units = active(n, "Generator")
    units = units[(weather_kind(units) != "") & (units["sign"] == 1)]
    units = units[~units.index.isin(selling["name"][selling["component"] == "Generator"])]
    weather = pd.DataFrame({"name": units.index.to_numpy(object), "bus": grid.at(units["bus"])})
    own = {"component": "Generator", "variable": "Generator-p", "store": ""}
    both = pd.concat([selling, weather.assign(offer=-1, is_plant=False, **own)], ignore_index=True)
    keys = zip(both["component"], both["name"], strict=True)
    return both.assign(carrier=[n.c[c].static.at[name, "carrier"] for c, name in keys])


def _is_named(providers: pd.DataFrame, names: Collection[str]) -> pd.Series:
    """By its name or carrier. A link also goes by the store that it draws on."""
    return providers[["name", "carrier", "store"]].isin(list(names)).any(axis=1)


def _eligible(
    n: Network,
    snapshots: pd.Index,
    providers: pd.DataFrame,
    product: dict[str, Any],
    zone: np.ndarray,
    what: str,
    problems: Problems,
) -> np.ndarray:
    """Snapshots x providers: those in the zone that were chosen, while they have no `p_set`."""
    components, names = (providers[key].to_numpy(object) for key in ("component", "name"))
    free, growing = np.ones((len(snapshots), len(names)), bool), np.zeros(len(names), bool)
    for component in set(components):
        own = components == component
        free[:, own] = np.isnan(dense(n, component, "p_set", list(names[own]), snapshots))
        growing[own] = n.c[component].static["p_nom_extendable"][names[own]]
    chosen = product["providers"]
    is_chosen = providers["is_plant"] if chosen is None else _is_named(providers, chosen)
    eligible = zone[providers["bus"].to_numpy(int)] & is_chosen.to_numpy(bool)
    if unknown := [name for name in chosen or () if not _is_named(providers, [name]).any()]:
        problems.add(
            f"{what} names {some(unknown)}: no unit that sells, no wind or solar, nor the carrier "
            "of one. Storage must be among the `sellers`."
        )
    if not eligible.any():
        problems.add(f"{what} has no plant to provide it. Check its `buses`, and `sellers`.")
    limits = read_ramp_limits(n, snapshots)
    has_ramp = np.isfinite(limits.rate) | np.isfinite(limits.limit).any(axis=(0, 2))
    slow = take(has_ramp, limits.find(components, names), False) & bool(product["response_time"])
    if (unfit := eligible & growing & (slow | (providers["offer"] < 0).to_numpy())).any():
        problems.add(
            f"{what} cannot count on {some(names[unfit])}, which is extendable and either follows "
            "the weather or has a ramp limit that the `response_time` makes count. Fix its "
            "capacity, or leave it out of `providers`."
        )
    return eligible & free


def _renewables(n: Network, snapshots: pd.Index, buses: pd.Index, problems: Problems) -> np.ndarray:
    """By snapshot: the wind and solar that `p_max_pu` makes available at these buses, in MW."""
    units = active(n, "Generator")
    units = units[(weather_kind(units) != "") & units["bus"].isin(buses)]
    if (growing := units.index[units["p_nom_extendable"]]).size:
        problems.add(
            f"An operating reserve counts `renewables`, and {some(growing)} is extendable. Fix the "
            "capacities first, as `compare` does, or give the `requirement` in MW."
        )
    return dense(n, "Generator", "p_max_pu", units.index, snapshots) @ units["p_nom"].to_numpy(
        float
    )
