"""How many of a table's limits a plant can bear, and still start, stop and keep its schedule."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_flexoptions.plugin.limit_tables import COSTS, RAMPS, SWITCHES, TIMES
from pypsa_flexoptions.system.tables import dense

_ROUNDING = 1e-7
_LONGEST_STOP = 200  # snapshots in which a plant must be able to come to a stop
SETTABLE = ["committable", "p_min_pu", *SWITCHES, *RAMPS, *TIMES, *COSTS, "up_time_before"]
_BOUNDS = ["p_max_pu", "p_set", "p_init", "e_sum_min", "e_sum_max", "down_time_before"]
# What a plant may do without, in the order in which it is given up.
_DISPENSABLE = {
    "times up and down": TIMES,
    "ramp limits": [*RAMPS, *SWITCHES],
    "minimum output": ["p_min_pu"],
}

Values = dict[str, Any]  # by PyPSA's attribute: a value, or an array by snapshot


def read_plant(n: Network, component: str, name: str) -> Values:
    """Its attributes per unit of capacity. "own" lists those that differ from PyPSA's default."""
    c = n.c[component]
    plant: Values = {"own": set()}
    for attr in (*SETTABLE, *_BOUNDS):
        values = dense(n, component, attr, [name], n.snapshots)[:, 0]
        plant[attr] = values if attr in c.dynamic else values[0]
        given = values[~np.isnan(values)]
        if attr in SETTABLE and (given != c.defaults.at[attr, "default"]).any():
            plant["own"].add(attr)
    unit = c.static.loc[name]
    capacity = unit["p_nom_opt" if unit["p_nom_extendable"] else "p_nom"]
    for attr in ("p_set", "p_init", "e_sum_min", "e_sum_max"):
        plant[attr] = plant[attr] / capacity
    plant["maintenance_pu"] = unit["maintenance_pu"] * unit["maintainable"]
    plant["hours"] = n.snapshot_weightings["generators"].to_numpy(float)
    return plant


def bearable(plant: Values, wanted: Values) -> tuple[Values, str]:
    """As many of the limits as leave the plant able to work, and words for those given up."""
    lacking = {attr: value for attr, value in wanted.items() if attr not in plant["own"]}
    abilities = [_can_keep_schedule, *(can for can in (_can_start, _can_stop) if can(plant))]
    for kept, given_up in _ever_fewer(lacking):
        limits = _fitted(plant, kept)
        if all(can(plant | limits) for can in abilities):
            return limits, given_up
    return {}, "limits"


def _ever_fewer(limits: Values) -> Iterator[tuple[Values, str]]:
    groups = [group for group, attrs in _DISPENSABLE.items() if limits.keys() & attrs]
    for count in range(len(groups) + 1):
        for chosen in combinations(groups, count):
            dropped = [attr for group in chosen for attr in _DISPENSABLE[group]]
            yield {a: v for a, v in limits.items() if a not in dropped}, " or ".join(chosen)
    if "committable" in limits:
        yield {attr: limits[attr] for attr in RAMPS if attr in limits}, "commitment"


def _fitted(plant: Values, limits: Values) -> Values:
    """The limits, eased so that the plant can stay on, and start to and stop from its minimum."""
    limits = dict(limits)
    if "p_min_pu" in limits:
        limits["p_min_pu"] = _reachable_minimum(plant, limits["p_min_pu"])
    for switch, ramp in zip(SWITCHES, RAMPS, strict=True):
        limited = plant | limits
        is_new = limits.keys() & {switch, ramp, "committable"}
        if limited["committable"] and is_new and switch not in plant["own"]:
            # PyPSA makes a plant jump by at least the difference of these two limits.
            least = limited["p_min_pu"].max()
            most = least + _limit(limited, ramp).min()
            value = float(np.clip(limits.get(switch, 1.0), least, most))
            if switch in limits or value < 1:
                limits[switch] = round(value, 12)
    for ramp, needed in _needed_ramps(plant | limits).items():
        if ramp in limits:
            limits[ramp] = np.fmax(limits[ramp], needed.round(12))
    if limits.keys() & {"min_up_time", "committable"} and "up_time_before" not in plant["own"]:
        limits["up_time_before"] = max(int((plant | limits)["min_up_time"]), 1)  # free to stop
    return limits


def _reachable_minimum(plant: Values, wanted: float) -> np.ndarray:
    """The highest minimum output that the plant's own availability and ramps can follow."""
    most = min(wanted, *(_limit(plant, switch) for switch in SWITCHES))
    rise, fall = (_limit(plant, ramp)[1:] for ramp in RAMPS)
    bound = plant["p_max_pu"].clip(0, most)
    highest = _highest(bound, rise, fall)
    return np.where(highest < bound - _ROUNDING, highest, bound)


def _needed_ramps(plant: Values) -> Values:
    """By snapshot: those with which it follows its bounds, and switches at its minimum."""
    low = plant["p_min_pu"]
    first = plant["p_init"] if _was_on(plant) else np.nan
    low_before = np.append(first, low[:-1])
    rise = low - low_before
    fall = -np.diff(plant["p_max_pu"], prepend=first)
    if plant["committable"]:
        rise = np.fmax(rise, _limit(plant, "ramp_limit_start_up") - low_before)
        fall = np.fmax(fall, _limit(plant, "ramp_limit_shut_down") - low)
    elif plant["maintenance_pu"]:  # it cannot stop for its maintenance
        rise = np.fmax(rise, low - low_before * (1 - plant["maintenance_pu"]))
        fall = np.fmax(fall, low_before - low * (1 - plant["maintenance_pu"]))
    return {"ramp_limit_up": rise, "ramp_limit_down": fall}


def _can_keep_schedule(plant: Values) -> bool:
    """Tries courses that switch once, and wherever `p_set` or the plant's bounds demand it."""
    steps = np.arange(len(plant["hours"]))
    must_run = np.abs(plant["p_set"]) > _ROUNDING
    may_run = plant["p_min_pu"] <= np.fmin(plant["p_max_pu"], plant["p_set"]) + _ROUNDING
    switches = np.unique(np.geomspace(1, len(steps) + 1, 100).round()) - 1
    courses = (on for step in switches for on in (steps < step, steps >= step))
    return any(_can_follow(plant, on & may_run | must_run) for on in courses)


def _can_start(plant: Values) -> bool:
    """Whether it can at some time start, run for as long as it then must, and stop again."""
    length = max(int(plant["min_up_time"]), 1)
    available = np.flatnonzero(plant["p_max_pu"] > 0)
    in_time = available[available + length < len(plant["hours"])]
    starts = in_time if len(in_time) else available[:1]
    runs = (_excerpt(plant, start, length + 1, was_on=False) for start in starts.tolist())
    return any(_can_follow(run, np.arange(len(run["hours"])) < length) for run in runs)


def _can_stop(plant: Values) -> bool:
    """Whether it can get to a stop from its lowest minimum in the first half of the horizon.

    PyPSA makes a plant whose start-up ramp is far above its ramp limit rise before it stops.
    """
    low = np.where(plant["p_max_pu"] > 0, plant["p_min_pu"], np.inf)
    first = int(low[: len(low) // 2 + 1].argmin())
    for length in range(2, min(len(low) - first, _LONGEST_STOP) + 1):
        run = _excerpt(plant, first, length, was_on=True)
        steps = np.arange(length)
        run["p_set"] = np.where(steps == 0, run["p_min_pu"], np.nan)
        if _can_follow(run, steps < length - 1):
            return True
    return False


def _excerpt(plant: Values, first: int, length: int, was_on: bool) -> Values:
    """Some snapshots, before which the plant has long been on or off, and without a schedule."""
    part = {a: v[first : first + length] if np.ndim(v) else v for a, v in plant.items()}
    part |= {"up_time_before": np.inf if was_on else 0, "down_time_before": 0}
    return part | {"p_set": np.nan, "p_init": np.nan, "e_sum_min": np.nan}


def _can_follow(plant: Values, on: np.ndarray) -> bool:
    """Whether PyPSA's constraints leave the plant any output, with this status by snapshot.

    The arrays start with the snapshot before the first.
    """
    was_on = _was_on(plant)
    status = np.append(was_on, on | (not plant["committable"])).astype(float)
    if not _keeps_times(plant, status):
        return False
    now = status[1:]
    before = status[:-1]
    first = plant["p_init"] if was_on else 0.0
    low = np.append(np.fmax(first, -np.inf), np.fmax(plant["p_min_pu"] * now, plant["p_set"]))
    high = np.append(np.fmin(first, np.inf), np.fmin(plant["p_max_pu"] * now, plant["p_set"]))
    up, down, start, stop = (_limit(plant, attr) for attr in (*RAMPS, *SWITCHES))
    rise = up * before + start * (now - before)
    fall = down * now + stop * (before - now)
    if plant["committable"] and np.all(plant["start_up_cost"] == plant["shut_down_cost"]):
        # PyPSA then adds rows to linearised commitment, which also cut off some whole courses.
        least = plant["p_min_pu"]
        np.maximum(low[1:], 2 * (stop - down) - least, out=low[1:], where=now > before)
        np.maximum(low[:-1], least, out=low[:-1], where=now < before)
        np.minimum(high[:-1], plant["p_max_pu"], out=high[:-1], where=now * before > 0)
    highest = _highest(high, rise, fall)
    lowest = -_highest(-low, fall, rise)
    return not (
        (rise + fall < -_ROUNDING).any()
        or (lowest > highest + _ROUNDING).any()
        or lowest[1:] @ plant["hours"] > plant["e_sum_max"] + _ROUNDING
        or highest[1:] @ plant["hours"] < plant["e_sum_min"] - _ROUNDING
    )


def _keeps_times(plant: Values, status: np.ndarray) -> bool:
    """Whether each run and each pause that comes to an end has lasted long enough."""
    since = plant["down_time_before"] or plant["up_time_before"] or np.inf
    switches = np.flatnonzero(np.diff(status))
    needed = np.where(status[switches], plant["min_up_time"], plant["min_down_time"])
    return bool((np.diff(switches, prepend=-since) >= needed).all())


def _was_on(plant: Values) -> bool:
    has_run = plant["up_time_before"] > 0 and not plant["down_time_before"]
    return has_run or not plant["committable"]


def _limit(plant: Values, ramp: str) -> Any:
    """PyPSA takes a missing ramp limit as the whole capacity."""
    return np.nan_to_num(plant[ramp], nan=1.0)


def _highest(bound: np.ndarray, rise: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The highest course below `bound` whose steps rise and fall by no more than these."""
    risen = np.append(0, rise.cumsum())
    fallen = np.append(0, fall.cumsum())
    from_earlier = np.minimum.accumulate(bound - risen) + risen
    from_later = np.minimum.accumulate((bound + fallen)[::-1])[::-1] - fallen
    return np.minimum(from_earlier, from_later)
