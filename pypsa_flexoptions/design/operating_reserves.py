"""Operating reserves: from what the user says of them to requirements and providers."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.design.design import Design
from pypsa_flexoptions.design.triggers import on_network
from pypsa_flexoptions.errors import Problems, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.offers import DIRECTIONS, RUNNING, Draws, Offers
from pypsa_flexoptions.system.operating_reserves import Reserves
from pypsa_flexoptions.system.ramp_limits import read_ramp_limits
from pypsa_flexoptions.system.tables import active, as_duration, dense

REQUIREMENT = "reserve_"  # and a number: a series of requirements, in the column of any one bus
_SHARE_OF_LOST_LOAD = 0.25  # the default price, so that reserves go before load does
_NUMBERS = {"requirement": 0.0, "load": 0.0, "renewables": 0.0, "price": None}
_DEFAULTS = {**_NUMBERS, "direction": "up", "response_time": None, "buses": None, "providers": None}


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
        time = as_duration(settings["response_time"])
        numbers = {key: float(settings[key]) for key in _NUMBERS if settings[key] is not None}
        products[str(name)] = settings | numbers | {"response_time": time and time / HOUR}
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

    time = settings["response_time"]
    holds = {
        f"no other settings than {', '.join(_DEFAULTS)}": settings.keys() == _DEFAULTS.keys(),
        "a `requirement` in MW: a number from zero up, or a Series": is_number(
            "requirement", np.inf
        ),
        "`load` and `renewables` as shares, such as 0.02": is_number("load", 1)
        and is_number("renewables", 1),
        "a `price` from zero up": settings["price"] is None or is_number("price", np.inf),
        "a `direction` of 'up' or 'down'": settings["direction"] in list(DIRECTIONS),
        "a `response_time` such as '10min'": time is None or bool(as_duration(time)),
        "names as `buses` and `providers`": is_names("buses") and is_names("providers"),
    }
    return [rule for rule, kept in holds.items() if not kept]


def read_reserves(
    n: Network,
    design: Design,
    snapshots: pd.Index,
    grid: Grid,
    buyers: Buyers,
    sellers: tuple[Offers, Draws],
    problems: Problems,
) -> Reserves:
    """Plants that sell provide them, as far as they run. Storage does not."""
    (offers, draws), products = sellers, list(design.reserves.values())
    can = (
        (offers.mode == RUNNING)
        & (offers.component != "StorageUnit")
        & (offers.factor > 0).all(axis=0)
    )
    can[draws.offer[draws.is_stored]] = False
    providers = np.flatnonzero(can & bool(products))
    requirement, areas = np.zeros((len(snapshots), len(products))), []
    eligible = np.zeros((len(snapshots), len(providers), len(products)), bool)
    for i, (name, product) in enumerate(design.reserves.items()):
        what, zone = f"The operating reserve {name!r}", grid.zone >= 0
        if product["buses"] is not None:
            if unknown := set(product["buses"]) - set(grid.buses[zone]):
                problems.add(f"{what} names {some(sorted(unknown))}: no electric bus in a zone.")
            zone = zone & grid.buses.isin(product["buses"])
        areas.append(zone)
        eligible[..., i] = _eligible(n, snapshots, offers, providers, product, zone, what, problems)
        requirement[:, i] = product["requirement"] + product["load"] * grid.load @ zone
        if (series := design.series.get(("Bus", f"{REQUIREMENT}{i + 1}"))) is not None:
            requirement[:, i] += series.reindex(snapshots).to_numpy(float)[:, 0]
        if share := product["renewables"]:
            requirement[:, i] += share * _renewables(n, snapshots, grid.buses[zone], problems)
        needed, rule = requirement[:, [i]], "its requirement {} must be zero or more."
        problems.add_where(~(needed >= 0), snapshots, [what], rule, needed)
    lost_load = buyers.scarcity[..., 0].min(axis=1, initial=np.inf, keepdims=True)
    price = np.array([product["price"] for product in products], float)
    return Reserves(
        products=pd.Index(list(design.reserves), name="reserve", dtype=object),
        direction=DIRECTIONS.get_indexer([product["direction"] for product in products]),
        hours=np.array([product["response_time"] or np.inf for product in products], float),
        areas=tuple(areas),
        requirement=requirement,
        price=np.where(np.isnan(price), _SHARE_OF_LOST_LOAD * lost_load, price),
        offer=providers,
        component=offers.component[providers],
        name=offers.name[providers],
        eligible=eligible,
    )


def _eligible(
    n: Network,
    snapshots: pd.Index,
    offers: Offers,
    providers: np.ndarray,
    product: dict[str, Any],
    zone: np.ndarray,
    what: str,
    problems: Problems,
) -> np.ndarray:
    """Snapshots x providers: those in the zone that were chosen, while they have no `p_set`."""
    components = offers.component[providers]
    names = offers.name[providers]
    ramp_limits = read_ramp_limits(n, snapshots)
    carriers, free = np.empty(len(names), object), np.ones((len(snapshots), len(names)), bool)
    for component in set(components):
        own = components == component
        carriers[own] = n.c[component].static["carrier"][names[own]]
        free[:, own] = np.isnan(dense(n, component, "p_set", list(names[own]), snapshots))
    eligible = zone[offers.bus[providers]]
    if (chosen := product["providers"]) is not None:
        eligible &= np.isin(names, chosen) | np.isin(carriers, chosen)
        if unknown := set(chosen) - {*names, *carriers}:
            problems.add(
                f"{what} names {some(sorted(unknown))}: no plant that sells, nor the carrier of "
                "one."
            )
    if not eligible.any():
        problems.add(f"{what} has no plant to provide it. Check its `buses`, and `sellers`.")
    unit = ramp_limits.find(components, names)
    slow = np.isfinite(ramp_limits.rate[unit]) | np.isfinite(ramp_limits.limit[:, unit]).any(
        axis=(0, 2)
    )
    if (
        product["response_time"]
        and (growing := eligible & slow & offers.extendable[providers]).any()
    ):
        problems.add(
            f"{what} has a `response_time`, and {some(names[growing])} is extendable and has a "
            "ramp limit. Fix its capacity, or leave it out of `providers`."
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
