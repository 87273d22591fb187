"""A network with more or less of a carrier, or with other costs for it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.design.totals import TOTAL
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.plugin.stored_design import PREFIX, load_design
from pypsa_flexoptions.system.buyers import Buyers
from pypsa_flexoptions.system.ramp_limits import RAMP_RATE
from pypsa_flexoptions.system.tables import NOMINAL, Key
from pypsa_flexoptions.system.unlimited import lift_free_capacities

_COMPONENTS = ("Generator", "StorageUnit", "Store", "Link", "Process", "Load")
_GROWING_UNITS = ("MW", "MWh", "MVar", "currency", "currency/h")  # in PyPSA's table of attributes
_IN_MW = re.compile(rf"{PREFIX}(trigger_\d+|ramp)|{RAMP_RATE}|actual")
_SQUARE = "marginal_cost_quadratic"


def units_of(n: Network, carrier: str) -> list[Key]:
    """Those of the carrier of this name, or else of all carriers that it matches with `*`."""
    carriers = {
        (c, name): str(own) for c in _COMPONENTS for name, own in n.c[c].static["carrier"].items()
    }
    known = sorted(set(carriers.values()) - {""})
    wanted = [carrier] if carrier in known else [k for k in known if fnmatchcase(k, carrier)]
    if not wanted:
        raise InputError(f"No unit has the carrier {carrier!r}. There are {some(known, 40)}.")
    return [key for key, own in carriers.items() if own in wanted]


def scale_capacity(n: Network, factors: Mapping[Key, float], buyers: Buyers) -> None:
    """As if there were so many times as many of each unit, with its triggers and its inflow.

    A plant's assumed error keeps its share of the plant's capacity.
    """
    _check_joint_triggers(n, factors, buyers)
    _settle_free_capacities(n, factors, buyers)
    for component, own in _by_component(factors).items():
        c = n.c[component]
        growing = c.defaults.index[c.defaults["unit"].isin(_GROWING_UNITS)]
        is_output = c.defaults["status"] == "Output"
        growing = [attr for attr in growing if not is_output[attr] or attr.endswith("_nom_opt")]
        growing += [attr for attr in {*c.static, *c.dynamic} if _IN_MW.fullmatch(str(attr))]
        for attr in growing:
            _multiply(c, attr, own)
        _multiply(c, _SQUARE, 1 / own.where(own > 0, 1.0))


def scale_cost(n: Network, factors: Mapping[Key, float]) -> None:
    """The marginal cost, whether it is linear, quadratic or piecewise."""
    for component, own in _by_component(factors).items():
        c = n.c[component]
        for attr in ("marginal_cost", _SQUARE):
            _multiply(c, attr, own)
        if (curves := c.piecewise.get("marginal_cost")) is not None:
            for name in own.index.intersection(curves.columns.get_level_values(0)):
                curves[name, "marginal_cost"] *= own[name]


def scaled_actuals(
    actuals: pd.DataFrame, buyers: Buyers, factors: Mapping[Key, float]
) -> pd.DataFrame:
    return actuals * _by_buyer(factors, buyers).reindex(actuals.columns, fill_value=1.0)


def _by_buyer(factors: Mapping[Key, float], buyers: Buyers) -> pd.Series:
    keys = zip(buyers.component, buyers.name, strict=True)
    return pd.Series([factors.get(key, 1.0) for key in keys], buyers.labels)


def _by_component(factors: Mapping[Key, float]) -> dict[str, pd.Series]:
    return {
        component: pd.Series({name: f for (c, name), f in factors.items() if c == component})
        for component in dict.fromkeys(c for c, _ in factors)
    }


def _multiply(c: Any, attr: str, factors: pd.Series) -> None:
    """A factor of zero leaves nothing, also of what is infinite."""

    def times(values: Any, by: pd.Series) -> Any:
        return (values * by).mask((values * by).isna() & values.notna(), 0.0)

    if attr in c.static:
        column = c.static[attr].astype(float)
        c.static[attr] = times(column, factors.reindex(column.index, fill_value=1.0))
    if attr in c.dynamic and not (table := c.dynamic[attr]).empty:
        c.dynamic[attr] = times(table, factors.reindex(table.columns, fill_value=1.0))


def _settle_free_capacities(n: Network, factors: Mapping[Key, float], buyers: Buyers) -> None:
    """A study tells from the solution whether an extendable capacity was free or was planned.

    Scaling would mislead it, so each scaled one gets the maximum that says which it is.
    """
    with _pypsa.quiet():
        lift_free_capacities(lifted := _pypsa.plain_copy(n), buyers.name)
    for component, name in (unit for unit in factors if unit[0] in NOMINAL):
        units, nominal = n.c[component].static, NOMINAL[component]
        if not units.at[name, f"{nominal}_extendable"]:
            continue
        if lifted.c[component].static.at[name, f"{nominal}_extendable"]:
            units.loc[name, f"{nominal}_max"] = units.at[name, f"{nominal}_opt"]
        else:
            units.loc[name, nominal] = units.at[name, f"{nominal}_max"]
            units.loc[name, f"{nominal}_extendable"] = False


def _check_joint_triggers(n: Network, factors: Mapping[Key, float], buyers: Buyers) -> None:
    """Levels that were given for a sum do not follow from its parts."""
    by_buyer = _by_buyer(factors, buyers)
    for name, own in by_buyer.groupby(buyers.portfolio):
        if name and own.nunique() > 1:
            raise InputError(
                f"The joint triggers of portfolio {name!r} hold for its present mix. Scale all "
                "its members alike."
            )
    if load_design(n).names_with("Bus", f"{TOTAL}1") and (by_buyer != 1).any():
        raise InputError(
            "`total_triggers` hold for the buyers' present capacities, so these cannot be scaled. "
            "Leave the totals out, or give each point its own in Python's `sweep`."
        )
