"""One investment period, or one scenario, as an ordinary network."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.system.tables import COMPONENTS, NOMINAL

Function = TypeVar("Function", bound=Callable)
OTHER_PERIOD = "of another period"  # as the type of a global constraint, which switches it off

# By component: its flag of being cyclic, its first level, and its level.
_STORAGE = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge"),
    "Store": ("e_cyclic", "e_initial", "e"),
}


def in_its_period(function: Function) -> Function:
    """For a function of a network, or a method of `n.optimize`: let it take one with one period.

    While it runs, the network and the other arguments have time steps alone as their snapshots.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs.get("n")
        n = first.network if isinstance(first, _pypsa.Accessor) else first
        if not isinstance(n, Network) or len(n.periods) != 1 or n.has_scenarios:
            return function(*args, **kwargs)
        with _without_period(n):
            return function(*by_time_step(args), **by_time_step(kwargs))

    return cast(Function, call)


def by_time_step(given: Any) -> Any:
    """An argument without the period in its snapshots, wherever it holds any."""
    if type(given) in (tuple, list):
        return type(given)(map(by_time_step, given))
    if isinstance(given, Mapping):
        return {key: by_time_step(value) for key, value in given.items()}
    if isinstance(given, pd.MultiIndex) and "period" in given.names:
        return given.droplevel("period").rename(
            {"timestep": "snapshot"} if given.nlevels > 2 else "snapshot"
        )
    if isinstance(given, pd.DataFrame | pd.Series) and "period" in given.index.names:
        return given.set_axis(by_time_step(given.index))
    if isinstance(given, xr.DataArray) and {"snapshot", "period"} <= set(given.indexes):
        steps = by_time_step(given.indexes["snapshot"])
        return given.drop_vars(["snapshot", "period", "timestep"]).assign_coords(snapshot=steps)
    return given


@contextmanager
def _without_period(n: Network) -> Iterator[None]:
    """What the period means for the network stands in its ordinary columns, and is put back."""
    carriers, growing = n.c.carriers.static, set()
    for component, nominal in NOMINAL.items():
        units = n.c[component].static
        growing |= set(
            units["carrier"][units[f"{nominal}_extendable"]] if "carrier" in units else ()
        )
    for name in carriers.index[np.isfinite(carriers["max_growth"].astype(float))]:
        if name in growing:
            raise InputError(
                f"Carrier {name!r} has a `max_growth`, which is not supported. With one period, "
                "a GlobalConstraint of the type `tech_capacity_expansion_limit` says the same."
            )
    with ExitStack() as stack:
        for (component, attr), values in _ordinary_columns(n).items():
            if not values.equals(before := n.c[component].static[attr].copy()):
                stack.callback(_put, n, component, attr, before)
                _put(n, component, attr, values)
        stack.enter_context(_pypsa.time_steps_alone(n))
        yield


def _put(n: Network, component: str, attr: str, values: pd.Series) -> None:
    n.c[component].static.loc[values.index, attr] = values


def _ordinary_columns(n: Network) -> dict[tuple[str, str], pd.Series]:
    period, caps = n.periods[0], n.c.global_constraints.static
    columns = {
        (c, "active"): n.c[c].get_active_assets(period) for c in COMPONENTS if len(n.c[c].static)
    }
    for component, (cyclic, initial, _) in _STORAGE.items():
        units = n.c[component].static
        restarts = units[f"{initial}_per_period"]
        columns[component, cyclic] = units[f"{cyclic}_per_period"] | (units[cyclic] & ~restarts)
    # PyPSA counts a cap's use over all the years of the period.
    years = np.where(
        caps["type"].isin(_pypsa.CAP_TYPES), n.investment_period_weightings["years"].item(), 1.0
    )
    applies = caps["investment_period"].fillna(period) == period
    return columns | {
        ("GlobalConstraint", "constant"): caps["constant"] / years,
        ("GlobalConstraint", "type"): caps["type"].where(applies, OTHER_PERIOD),
        ("GlobalConstraint", "investment_period"): caps["investment_period"] * np.nan,
    }


def picked(n: Network, period: Any = None, scenario: Any = None) -> Network:
    """The network itself, or a copy that has only this period and this scenario."""
    for name, value, known in (("period", period, n.periods), ("scenario", scenario, n.scenarios)):
        if value is None and len(known) > (name == "period"):
            raise InputError(
                f"The network has the {name}s {some(known)}. Choose one with `{name}=` "
                f"(`--{name}`)."
            )
        if value is not None and value not in known:
            raise InputError(f"`{name}` is {value!r}, and the network has {some(known) or 'none'}.")
    if scenario is not None:
        n = _pypsa.plain_copy(n).get_scenario(scenario)
    if len(n.periods) < 2:
        return n
    caps = n.c.global_constraints.static
    shared = caps["type"].isin(_pypsa.CAP_TYPES) & caps["investment_period"].isna()
    if shared.any():
        raise InputError(
            f"GlobalConstraint {some(caps.index[shared])} spans all periods, so one period's part "
            "of it is not known. Give it an `investment_period`, or put its price into the costs."
        )
    own = np.flatnonzero(n.snapshots.get_level_values("period") == period)
    part = _pypsa.plain_copy(n, n.snapshots[own])
    for component, (_, initial, level) in _STORAGE.items() if own[0] else ():
        units, left = part.c[component].static, n.c[component].dynamic[level].iloc[own[0] - 1]
        left = left.dropna().drop(units.index[units[f"{initial}_per_period"]], errors="ignore")
        units.loc[left.index, initial] = left  # what the period before left, if it was solved
    return part
