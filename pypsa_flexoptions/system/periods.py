"""A network with one investment period as an ordinary network."""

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
from pypsa_flexoptions.system.energy_limits import STORAGE
from pypsa_flexoptions.system.tables import COMPONENTS, NOMINAL

Function = TypeVar("Function", bound=Callable)
OTHER_PERIOD = "of another period"  # as the type of a global constraint, which switches it off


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
        args, kwargs = by_time_step((args, kwargs), n.periods[0])
        with _without_period(n):
            return function(*args, **kwargs)

    return cast(Function, call)


def by_time_step(given: Any, period: Any) -> Any:
    """An argument's part for this period, without the period in its snapshots."""
    if type(given) in (tuple, list):
        return type(given)(by_time_step(item, period) for item in given)
    if isinstance(given, Mapping):
        return {key: by_time_step(value, period) for key, value in given.items()}
    if isinstance(given, pd.MultiIndex) and "period" in given.names:
        steps = given[given.get_level_values("period") == period].droplevel("period")
        return steps.rename({"timestep": "snapshot"} if given.nlevels > 2 else "snapshot")
    if isinstance(given, pd.DataFrame | pd.Series) and "period" in given.index.names:
        own = given[given.index.get_level_values("period") == period]
        if own.ndim == 2 and 0 < len(own) < len(given):  # some take part in other periods only
            own = own.dropna(axis=1, how="all")
        return own.set_axis(by_time_step(given.index, period))
    if isinstance(given, xr.DataArray) and {"snapshot", "period"} <= set(given.indexes):
        own = given.isel(snapshot=given["period"].to_numpy() == period)
        steps = by_time_step(given.indexes["snapshot"], period)
        return own.drop_vars(["snapshot", "period", "timestep"]).assign_coords(snapshot=steps)
    return given


def period_remarks(n: Network) -> Iterator[str]:
    """How its one period is heeded here, where PyPSA needs `multi_investment_periods=True`."""
    if len(n.periods) != 1 or n.has_scenarios:
        return
    columns = _ordinary_columns(n)

    def changed(component: str, attr: str) -> pd.Index:
        given = n.c[component].static[attr]
        return given.index[columns[component, attr] != given]

    if (caps := changed("GlobalConstraint", "constant")).size:
        yield f"GlobalConstraint {some(caps)} is divided by the period's `years`"
    for component, (_, cyclic) in STORAGE.items():
        if (units := changed(component, cyclic)).size:
            yield f"{component} {some(units)} follows its settings `per_period`"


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
    for component, (initial, cyclic) in STORAGE.items():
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
