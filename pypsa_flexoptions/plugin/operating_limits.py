"""Minimum outputs, ramps, times up and down and start costs, for plants that have none."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.files.reader import read_numbers_by_label
from pypsa_flexoptions.system.grid import read_grid
from pypsa_flexoptions.system.kinds import IS_FLEET, STARTS_FAST, follows_resource, load_shedding
from pypsa_flexoptions.system.periods import in_its_period
from pypsa_flexoptions.system.system import check_network
from pypsa_flexoptions.system.tables import active, built_capacity, dense

logger = logging.getLogger(__name__)

_SHARES = ["p_min_pu", "ramp_limit_start_up", "ramp_limit_shut_down"]
_RAMPS = ["ramp_limit_up", "ramp_limit_down"]
_TIMES = ["min_up_time", "min_down_time"]
_COSTS = ["start_up_cost", "shut_down_cost", "stand_by_cost"]
_ATTRIBUTES = [*_SHARES, *_RAMPS, *_TIMES, *_COSTS, STARTS_FAST]

# The figures of PyPSA-Eur's data/unit_commitment.csv (github.com/PyPSA/pypsa-eur, 739b282).
_PYPSA_EUR = pd.DataFrame(
    {
        "p_min_pu": [0.2, 0.45, 0.325, 0.4, 0.5],
        "ramp_limit_start_up": [0.2, 0.45, 0.38, 0.4, 0.5],
        "ramp_limit_shut_down": [0.2, 0.45, 0.38, 0.4, 0.5],
        "ramp_limit_up": [1, 1, 1, 1, 0.3],
        "min_up_time": [0, 3, 5, 7, 6],
        "min_down_time": [0, 2, 6, 6, 10],
        "start_up_cost": [9.6, 34.2, 35.64, 19.14, 16.5],
    },
    ["OCGT", "CCGT", "coal", "lignite", "nuclear"],
)
_ALIASES = {
    "gas ct": "ocgt",
    "open-cycle gas": "ocgt",
    "gas cc": "ccgt",
    "combined-cycle gas": "ccgt",
    "hard coal": "coal",
    "brown coal": "lignite",
}
_LEAST_SIZE = 1e-3  # MW; less is what a solver leaves of a plant that was not built

Changes = dict[str, Any]  # by attribute: a value, or an array by snapshot


@in_its_period
def add_operating_limits(
    n: Network, table: pd.DataFrame | Mapping[str, Any] | str | PathLike[str] | None = None
) -> pd.DataFrame:
    """Give thermal plants minimum outputs, ramps, times up and down and start costs, by carrier.

    Without such limits every market design costs the same. Generators and links that produce
    electricity become committable, and values that you have set stay. An extendable plant is fixed
    at the capacity of the network's solution. A plant may stand for a whole fleet, so `compare`
    then linearises commitment. Pass `linearized_unit_commitment=True` to `n.optimize()` yourself.

    Args:
        n: The network, which is changed.
        table: Carriers x attributes or the reverse, as a DataFrame, a dict or a file. The default
            holds the figures of PyPSA-Eur. `p_min_pu`, `ramp_limit_start_up` and
            `ramp_limit_shut_down` are per unit, `ramp_limit_up` and `ramp_limit_down` per unit and
            hour, and `min_up_time` and `min_down_time` in hours. `start_up_cost`, `shut_down_cost`
            and the hourly `stand_by_cost` are per MW of electric capacity. `starts_fast` is 1 for
            plants that may start in real time, which by default are the open-cycle gas turbines.

    Returns:
        The values that were set, with a row for each (component, name). One that varies with the
        snapshot is shown as its mean.

    Examples:
        >>> n = fo.examples.demo(days=1)
        >>> changed = fo.add_operating_limits(n, {"gas": {"p_min_pu": 0.4, "start_up_cost": 30}})
        >>> float(changed.at[("Generator", "combined cycle"), "start_up_cost"])  # 220 MW
        6600.0
    """
    check_network(n)
    limits, changes = _read(table), {}
    remarks: dict[str, list[str]] = {}
    for (component, name), plant in _plants(n).iterrows():
        carrier = str(plant["carrier"]).lower()
        carrier = carrier if carrier in limits.index else _ALIASES.get(carrier, "")
        if carrier not in limits.index and not plant["is_thermal"]:
            continue
        if carrier not in limits.index:
            remarks.setdefault(
                "These carriers are not in the table, and get no limits:", []
            ).append(plant["carrier"])
        elif np.isnan(plant["size"]):
            remarks.setdefault("These have no planned capacity yet, and get no limits:", []).append(
                name
            )
        elif plant["size"] > _LEAST_SIZE:
            own = _limits_of(n, component, name, plant, limits.loc[carrier].dropna().to_dict())
            if reason := _why_not_committed(n, component, name, own):
                remarks.setdefault(reason, []).append(name)
                own = {attr: own[attr] for attr in _RAMPS if attr in own}
            changes[component, name] = _new(n, component, name, own)
    shown = {key: {k: np.mean(v) for k, v in own.items()} for key, own in changes.items() if own}
    for (component, name), own in changes.items():
        _apply(n, component, name, own)
    _log(shown, remarks, any(changes))
    rows = pd.MultiIndex.from_tuples(list(shown), names=["component", "name"])
    return pd.DataFrame(list(shown.values()), rows)


def _read(given: Any) -> pd.DataFrame:
    """Carriers, in lower case, x attributes."""
    if isinstance(given, str | PathLike):
        given = read_numbers_by_label(Path(given))
    try:
        table = pd.DataFrame(_PYPSA_EUR if given is None else given).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"`table` must hold numbers by carrier and attribute: {error}") from None
    table, problems = table if table.columns.isin(_ATTRIBUTES).any() else table.T, Problems()
    table = table.set_axis(table.index.map(str).str.lower())
    if (unknown := table.columns.difference(_ATTRIBUTES)).size or table.empty:
        problems.add(f"`table` has {some(unknown) or 'nothing'}. Use {', '.join(_ATTRIBUTES)}.")
    if table.index.has_duplicates:
        problems.add(f"`table` has {some(table.index[table.index.duplicated()])} twice.")
    for (carrier, attr), value in table.stack().dropna().items():
        if value < 0 or value == np.inf or (value > 1 and attr in (*_SHARES, STARTS_FAST)):
            problems.add(
                f"`table`: the `{attr}` of {carrier!r} is {value:g}, which is out of range."
            )
    problems.raise_any()
    if STARTS_FAST not in table:
        table[STARTS_FAST] = [_ALIASES.get(carrier, carrier) == "ocgt" for carrier in table.index]
    return table


def _plants(n: Network) -> pd.DataFrame:
    """By (component, name): the carrier, and the electric MW, which are NaN until planned."""
    grid = read_grid(n, None, frozenset(), n.snapshots[:1], Problems())
    generators, links = active(n, "Generator"), active(n, "Link")
    others = [*generators.index[follows_resource(n, generators)], *load_shedding(n)]
    feeds = grid.electric[grid.at(links["bus1"])] & ~grid.electric[grid.at(links["bus0"])]
    found = {
        "Generator": generators[grid.electric[grid.at(generators["bus"])]],
        "Link": links[feeds],
    }
    for component, units in found.items():
        size = built_capacity(n, component)[units.index]
        size = size.mask(units["p_nom_extendable"] & (not n.is_solved) | np.isinf(size))
        if component == "Link":
            size *= dense(n, component, "efficiency", units.index, n.snapshots).mean(axis=0)
        is_thermal = ~units.index.isin(others if component == "Generator" else [])
        found[component] = units[["carrier"]].assign(size=size, is_thermal=is_thermal)
    return pd.concat(found)


def _limits_of(n: Network, component: str, name: str, plant: pd.Series, row: Changes) -> Changes:
    """A row of the table in PyPSA's units, for this plant and these snapshots."""
    hours = n.snapshot_weightings["stores"].to_numpy(float)
    usual = float(np.median(hours))
    least, most = (
        dense(n, component, a, [name], n.snapshots)[:, 0] for a in ("p_min_pu", "p_max_pu")
    )
    if not least.any():
        least = np.minimum(row.get("p_min_pu", 0.0), most).clip(min=0)
    own: Changes = {"committable": True, "p_min_pu": least, STARTS_FAST: bool(row.get(STARTS_FAST))}
    own |= {attr: np.minimum(row[attr] * hours, 1) for attr in _RAMPS if attr in row}
    own |= {attr: int(np.ceil(row[attr] / usual - 1e-9)) for attr in _TIMES if attr in row}
    own |= {attr: row[attr] * plant["size"] for attr in _COSTS if attr in row}
    for attr, ramp in zip(_SHARES[1:], _RAMPS, strict=True):
        if attr in row:  # it ramps on after the first hour, and must be able to reach its minimum
            reach = row[attr] + row.get(ramp, 1.0) * max(usual - 1, 0)
            own[attr] = float(np.clip(reach, least.max(), 1))
    return own | {"up_time_before": max(own.get("min_up_time", 1), 1)}  # so it is free to stop


def _why_not_committed(n: Network, component: str, name: str, own: Changes) -> str:
    unit = n.c[component].static.loc[name]
    if unit["committable"]:
        return ""
    if dense(n, component, "p_min_pu", [name], n.snapshots).any():
        return "These must run at their `p_min_pu`, and get ramp limits alone:"
    if own[STARTS_FAST] and component == "Link":
        return "A link cannot be started in real time, so these turbines get ramp limits alone:"
    return ""


def _new(n: Network, component: str, name: str, own: Changes) -> Changes:
    """Those of the attributes that still have PyPSA's default, and would change."""
    c, new = n.c[component], {}
    for attr in own.keys() & set(c.defaults.index):
        default, present = (
            float(c.defaults.at[attr, "default"]),
            dense(n, component, attr, [name], n.snapshots),
        )
        is_default = ((present == default) | np.isnan(present)).all()
        if is_default and np.any(own[attr] != default):
            new[attr] = own[attr]
    unit = c.static.loc[name]
    if "committable" in new:
        new[IS_FLEET] = True
    if own.get(STARTS_FAST) and component == "Generator" and unit.get(STARTS_FAST) != 1:
        new[STARTS_FAST] = True
    if new and unit["p_nom_extendable"]:
        new |= {"p_nom": unit["p_nom_opt"], "p_nom_extendable": False}
    return dict(sorted(new.items()))


def _apply(n: Network, component: str, name: str, changes: Changes) -> None:
    c = n.c[component]
    for attr, value in changes.items():
        if np.ndim(value) and np.ptp(value) > 0:
            c.dynamic[attr][name] = value
            continue
        if attr not in c.static:
            c.static[attr] = False
        elif name in c.dynamic.get(attr, ()):
            del c.dynamic[attr][name]
        c.static.loc[name, attr] = np.ravel(value)[0]


def _log(changes: dict[tuple[str, str], Changes], remarks: dict[str, list], knew_any: bool) -> None:
    if not knew_any:
        logger.warning("No plant got operating limits. Pass a `table` that has your carriers.")
    for attr, what in {
        "committable": "made committable, with the limits that they lacked",
        "p_nom": "fixed at their planned capacity",
        STARTS_FAST: "allowed to start in real time",
    }.items():
        if names := [name for (_, name), own in changes.items() if attr in own]:
            logger.info("%d plants were %s: %s.", len(names), what, some(names, 3))
    for text, names in remarks.items():
        logger.warning("%s %s.", text, some(dict.fromkeys(names), 10))
