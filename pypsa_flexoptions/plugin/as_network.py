"""What really happened, as an ordinary PyPSA network."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.checks.costs import curve_cost
from pypsa_flexoptions.checks.physics import injections
from pypsa_flexoptions.checks.replay import LEVELS, UNITS, Replay
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.operation.dispatch import OPERATION, Dispatch
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.plugin.stored_design import remove_stored
from pypsa_flexoptions.system.grid import PASSIVE
from pypsa_flexoptions.system.offers import DIRECTIONS
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import NOMINAL, has_curve, ratio, sum_by

Series = dict[tuple[str, str], pd.DataFrame]  # by component and attribute: steps x names
_Found = Iterator[tuple[str, str, pd.Index, np.ndarray]]  # component, attribute, names, values

# What keeps a bus in balance where the network's own units do not. Each becomes a carrier.
_STAND_INS = {"unserved": "#d62728", "dumped": "#7f7f7f", "unmet": "#ff9896"}
_STAND_IN = "Stand-in"  # as the component of their series, which are by bus
_NOISE = 1e-6  # MW


def check_fits_a_network(system: System) -> None:
    if system.unsettled:
        raise InputError(
            f"{some(system.unsettled)}: a `delay` or a piecewise efficiency is not supported in "
            "`to_network`. Read the dispatch from `series`."
        )


def without_operation(n: Network, snapshots: pd.Index, steps: Steps) -> Network:
    """A copy with the inputs and capacities of `n`, and these steps in place of the snapshots."""
    with _pypsa.quiet():
        n = _pypsa.plain_copy(n, snapshots)
        remove_stored(n)
        _pypsa.forget_operation(n)
        weights = n.snapshot_weightings.iloc[steps.owner] * steps.share
        varying = {
            (c.name, attr): table.iloc[steps.owner]
            for c in n.components
            for attr, table in c.dynamic.items()
            if not table.empty
        }
        n.set_snapshots(steps.index)
    n.snapshot_weightings = weights.set_axis(n.snapshots)
    for (component, attr), table in varying.items():
        n.c[component].dynamic[attr] = table.set_axis(n.snapshots)
    for component, nominal in NOMINAL.items():
        units = n.c[component].static
        is_planned = units[f"{nominal}_extendable"]
        units[f"{nominal}_opt"] = units[f"{nominal}_opt"].where(is_planned, units[nominal])
    return n


def series_of(r: Replay, market: Market, awards: Awards) -> Series:
    """All that is given is by step. Which series there are depends on the system alone."""
    found = (*_real_time(r), *_availability(r), *_stand_ins(r), *_day_ahead(r, market, awards))
    return {
        (component, attr): pd.DataFrame(values + 0.0, columns=names)
        for component, attr, names, values in found
        if len(names)
    }


def with_series(n: Network, series: Series) -> Network:
    """Put them on `n`, which has a snapshot for each of their rows."""
    for (component, attr), table in series.items():
        if component != _STAND_IN:
            _put(n, component, attr, table)
    for carrier, colour in _STAND_INS.items():
        output, cost = series[_STAND_IN, carrier], series[_STAND_IN, f"{carrier}_cost"]
        if (buses := output.columns[(output.abs() > _NOISE).any()]).size:
            _add_stand_ins(n, carrier, colour, output[buses], cost[buses])
    return n


def _put(n: Network, component: str, attr: str, table: pd.DataFrame) -> None:
    tables = n.c[component].dynamic
    table = table.set_axis(n.snapshots)
    if attr in tables and not tables[attr].empty:
        others = tables[attr].drop(columns=table.columns, errors="ignore")
        table = pd.concat([others, table], axis=1)
    tables[attr] = table.rename_axis(columns="name")


def _add_stand_ins(
    n: Network, carrier: str, colour: str, output: pd.DataFrame, cost: pd.DataFrame
) -> None:
    buses, names = output.columns, output.columns + f" {carrier} in real time"
    size = output.abs().max().to_numpy()
    with _pypsa.quiet():
        if carrier not in n.c.carriers.static.index:
            n.add("Carrier", carrier, color=colour)
        n.add("Generator", names, bus=buses.to_numpy(), carrier=carrier, p_nom=size, p_nom_opt=size)
    share = output / size
    tables = {
        "p": output,
        "p_min_pu": share.clip(upper=0),
        "p_max_pu": share.clip(lower=0),
        "marginal_cost": (cost / output).where(output != 0, 0.0),
    }
    for attr, table in tables.items():
        _put(n, "Generator", attr, table.set_axis(names, axis=1))


def _operation(r: Replay, dispatch: Dispatch) -> _Found:
    """Under PyPSA's names. Of a branch it gives the flow at the first end."""
    values = dispatch.values
    for c, attrs in OPERATION.items():
        for attr in attrs:
            has_it = slice(None) if attr not in _pypsa.COMMITMENT else r.system.committable[c]
            yield c, attr, r.names(c)[has_it], values[f"{c}-{attr}"][:, has_it]
    net = values["StorageUnit-p_dispatch"] - values["StorageUnit-p_store"]
    yield "StorageUnit", "p", r.names("StorageUnit"), net
    yield "Link", "p0", r.names("Link"), values["Link-p"]
    yield "Load", "p", r.names("Load"), values["Load-p"]
    for c in PASSIVE:
        yield c, "p0", r.names(c), values[f"{c}-s"] + values.get(f"{c}-loss", 0.0) / 2


def _real_time(r: Replay) -> _Found:
    buses = r.system.grid.buses
    yield from _operation(r, r.outcome.dispatch)
    net = sum(output for _, output, _ in _balancing(r))
    for c, end, injection in injections(r):
        at = buses.get_indexer(r.n.c[c].static.loc[r.names(c), end])
        injection = np.where(at >= 0, injection, 0.0)  # not every link has every port
        if end != "bus":
            yield c, end.replace("bus", "p"), r.names(c), -injection
        if c not in PASSIVE:
            net = net + sum_by(injection, at, len(buses))
    yield "Bus", "p", buses, np.asarray(net)
    yield "Bus", "marginal_price", buses, r.outcome.dispatch.prices
    for c in (*UNITS, *LEVELS):
        if has_curve(r.n, c, "marginal_cost", r.names(c)).any():
            output = r.value(c, "p_dispatch" if c == "StorageUnit" else "p")
            beyond_linear = curve_cost(r, c, output) - r.given(c, "marginal_cost") * output
            yield c, "marginal_cost_piecewise_opt", r.names(c), ratio(beyond_linear, output)


def _availability(r: Replay) -> _Found:
    """That of the buyers, and of the units that can fail."""
    for c in ("Generator", "Link"):
        most, least = (r.given(c, attr) * ~r.out(c) for attr in ("p_max_pu", "p_min_pu"))
        buyers, at = r.buyers_among(c)
        most[:, at] = ratio(r.outcome.available[:, buyers], r.size(c)[at])
        outages = r.outcome.outages
        varies = r.names(c).isin(outages.name[outages.component == c])
        varies[at] = True
        yield c, "p_max_pu", r.names(c)[varies], most[:, varies]
        yield c, "p_min_pu", r.names(c)[varies], np.minimum(least, most)[:, varies]
    buyers, at = r.buyers_among("Load")
    yield "Load", "p_set", r.names("Load")[at], -r.outcome.available[:, buyers]


def _balancing(r: Replay) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each of `_STAND_INS`, by bus: the MW that it injects, and their cost per hour."""
    outcome, system = r.outcome, r.system

    def by_bus(by_buyer: np.ndarray) -> np.ndarray:
        return sum_by(by_buyer, system.buyers.bus, len(system.grid.buses))

    made_up, thrown = outcome.self_hedged.clip(min=0), outcome.self_hedged.clip(max=0)
    up, down = np.moveaxis(system.buyers.scarcity, -1, 0)
    unserved_cost = outcome.unserved * system.lost_load + by_bus(made_up * up)
    dumped_cost = outcome.dumped * system.lost_load + by_bus(thrown * down)
    yield "unserved", outcome.unserved + by_bus(made_up), unserved_cost
    yield "dumped", by_bus(thrown) - outcome.dumped, dumped_cost
    yield "unmet", outcome.unmet, outcome.dispatch.costs["Zone"] / system.weight


def _stand_ins(r: Replay) -> _Found:
    for carrier, output, cost in _balancing(r):
        yield _STAND_IN, carrier, r.system.grid.buses, output
        yield _STAND_IN, f"{carrier}_cost", r.system.grid.buses, cost


def _day_ahead(r: Replay, market: Market, awards: Awards) -> _Found:
    buses = market.grid.buses
    for c, attr, names, values in _operation(r, awards.schedule):
        if attr in ("p", "p0", "status", *LEVELS.values()):
            yield c, f"day_ahead_{attr}", names, values
    yield "Bus", "day_ahead_price", buses, awards.schedule.prices
    for way, direction in enumerate(DIRECTIONS if len(market.tiers) else ()):
        for position, tier in enumerate(market.tiers):
            prices = awards.prices[:, :, way, position]
            yield "Bus", f"price_{direction}_{tier}", buses, prices
        for word, traders, volume in (
            ("sold", market.offers, awards.sold),
            ("bought", market.buyers, awards.bought),
        ):
            for c in dict.fromkeys(traders.component):
                own = traders.component == c
                trader, names = pd.factorize(pd.Index(traders.name[own]))
                summed = sum_by(volume[:, own, way].sum(axis=-1), trader, len(names))
                yield c, f"{word}_{direction}", names, summed
