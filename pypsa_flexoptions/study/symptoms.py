"""What a day's shortages, scarcity prices and errors were like, for a study's checks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.checks.replay import Replay
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.operation.dispatch import Dispatch
from pypsa_flexoptions.operation.outcome import Outcome
from pypsa_flexoptions.study.operated import Capacities
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.offers import RUNNING
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import active, ratio, sum_by

_FULL = 0.999  # of a limit
_SCARCE = 0.1  # of the price of lost load: a price this far above every strike is one of scarcity
_FLOW = {
    "Generator": "p",
    "StorageUnit": "p_dispatch",
    "Link": "p",
    "Line": "s",
    "Transformer": "s",
}


def shed_beside(r: Replay) -> tuple[float, float]:
    """The MWh of lost load that units which were off, and that running ones, had the size for.

    A unit counts if its own bus was short, so the grid was not in the way.
    """
    system, prices = r.system, r.outcome.nodal_prices
    cheapest_loss = np.hstack([system.buyers.scarcity[..., 0], system.lost_load]).min(
        1, keepdims=True
    )
    is_short = system.grid.electric & (prices >= _FULL * cheapest_loss)
    idle, room = np.zeros((2, len(prices)))
    may_start = np.isin(np.arange(len(system.ramp_limits.name)), r.outcome.startable)
    for c in ("Generator", "Link"):
        bus, is_plant, efficiency = _plants(r, c)
        counts = is_short[:, bus] & is_plant & ~r.out(c) & np.isnan(r.given(c, "p_set"))
        size, status = r.given(c, "p_max_pu") * r.size(c), r.status(c)
        is_barred = ~may_start[system.ramp_limits.component == c]
        spare = np.fmin(size * status - r.value(c, "p"), _room_to_ramp(r, c))
        idle += (counts * is_barred * efficiency * size * (1 - status)).sum(axis=1)
        room += (counts * efficiency * spare).sum(axis=1)
    lost = r.outcome.not_served(system) @ system.grid.electric
    weight = system.weight[:, 0]
    return lost.clip(0, idle.clip(min=0)) @ weight, lost.clip(0, room.clip(min=0)) @ weight


def _plants(r: Replay, c: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
    """Each unit's bus, whether it is a plant that burns fuel, and its efficiency."""
    system, units = r.system, active(r.n, c)
    if c == "Generator":
        is_plant = ~system.sheds & (weather_kind(units) == "") & (units["sign"] == 1)
        is_plant &= ~units.index.isin(system.buyers.name) & np.isinf(units["e_sum_max"])
        return system.grid.at(units["bus"]), is_plant.to_numpy(bool), 1.0
    has_fuel = units["bus0"].isin(active(r.n, "Generator")["bus"]).to_numpy(bool)
    is_plant = has_fuel & ~system.grid.electric[system.grid.at(units["bus0"])]
    return system.grid.at(units["bus1"]), is_plant, r.given(c, "efficiency")


def _room_to_ramp(r: Replay, c: str) -> np.ndarray:
    """Steps x units: the MW that each could surely have added. NaN if no ramp holds it back."""
    limits, offers, count = r.system.ramp_limits, r.system.offers, len(r.steps)
    status, output, _ = r.history(c)
    now, before = output[-count:], output[-count - 1 : -1]
    after = np.vstack([now[1:], 0 * now[-1]])  # the day's end may be tied
    by_rate = 60 * limits.rate[limits.component == c] * r.steps.hours[:, None]
    room = np.full(now.shape, np.nan)
    for way, neighbour in (("up", before), ("down", after)):
        ramp = np.fmin(r.given(c, f"ramp_limit_{way}") * r.size(c) * r.steps.share, by_rate)
        room = np.fmin(room, ramp * status[-count:] - (now - neighbour))

    own = (offers.component == c) & (offers.mode == RUNNING)
    at = r.names(c).get_indexer(offers.name[own])
    moved = (now - r.schedule.values[f"{c}-p"])[:, at]
    reach = ratio(offers.ramp[:, own, 0], np.abs(offers.factor[:, own]))
    room[:, at] = np.fmin(room[:, at], reach - moved)

    jumps = (limits.switch[:, limits.component == c] < 1).any(axis=(0, 2))
    around = np.vstack([status[-count - 1 :], status[-1]])
    switches = ~(np.abs(np.diff(around, axis=0)) < 1e-6)
    return np.where(jumps & (switches[:-1] | switches[1:]), 0.0, room.clip(min=0))


def errors_by_zone(
    market: Market, schedule: Dispatch, outcome: Outcome
) -> tuple[np.ndarray, np.ndarray]:
    """Steps x zones: the error of the buyers' total at each level, and in the outcome."""
    zone, count = market.grid.zone[market.buyers.bus], len(market.grid.zones)
    levels = sum_by(schedule.triggers(market.covered), zone, count)
    mean = levels @ market.probabilities
    return levels - mean[..., None], sum_by(outcome.available, zone, count) - mean


def bottlenecks(planned: Capacities, system: System) -> Capacities:
    """Those of the planned capacities that were built, and that limit the flow of energy."""
    found = {}
    for c in (c for c in _FLOW if c in planned):
        is_built = system.capacity[c] > 1e-3
        if c == "Generator":
            is_built &= ~system.certain & ~system.names[c].isin(system.buyers.name)
        found[c] = system.names[c][is_built & system.names[c].isin(planned[c])]
    return found


def hours_at_bottlenecks(r: Replay, day_ahead: Dispatch, limits: Capacities) -> np.ndarray:
    """By bottleneck: the hours in which either market had a price of scarcity behind it."""
    system, hours = r.system, [np.zeros(0)]
    dearest = system.offers.strike[..., 0].max(axis=1, initial=0, keepdims=True)
    scarce = np.minimum(dearest + _SCARCE * system.lost_load, _FULL * system.lost_load)
    for c, names in limits.items():
        own = r.names(c).get_indexer(names)
        markets = (day_ahead, replace(r.outcome.dispatch, prices=r.outcome.nodal_prices))
        binds = np.any([_binds(r, c, each, each.prices >= scarce) for each in markets], axis=0)
        hours.append(system.weight[:, 0] @ binds[:, own])
    return np.concatenate(hours)


def _binds(r: Replay, c: str, dispatch: Dispatch, is_scarce: np.ndarray) -> np.ndarray:
    """Steps x names: full, with scarcity at its bus or at just one of its ends."""
    units, attr = active(r.n, c), _FLOW[c]
    ends: pd.DataFrame = units.filter(["bus", "bus0", "bus1"])
    scarce_ends = np.sum([is_scarce[:, r.system.grid.at(ends[end])] for end in ends], axis=0)
    flow = dispatch.values[f"{c}-{attr}"]
    used = np.abs(flow) + np.nan_to_num(dispatch.values.get(f"{c}-loss", 0.0))
    forward = r.given(c, f"{attr[0]}_max_pu")
    limit = forward if attr == "s" else np.where(flow < 0, -r.given(c, "p_min_pu"), forward)
    return (scarce_ends == 1) & (limit > 0) & (used >= _FULL * limit * r.size(c))
