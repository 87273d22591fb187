"""Trigger quantities in any of their forms, and a portfolio's triggers shared among its members."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.design.selection import BUYERS
from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.files import read_table
from pypsa_flexoptions.forecasts.error_model import SPREADS, default_levels
from pypsa_flexoptions.system.kinds import weather_kind
from pypsa_flexoptions.system.tables import Key, as_pandas, dense


def on_network(
    table: pd.DataFrame, snapshots: pd.Index, what: str, problems: Problems
) -> np.ndarray | None:
    """The table's numbers for the network's snapshots; None, with a problem, if it lacks some."""
    if snapshots.nlevels > 1 and not any(isinstance(row, tuple) for row in table.index[:1]):
        snapshots = snapshots.get_level_values("timestep")  # it holds for every period
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()]
        problems.add(f"{what} repeats the snapshots {some(repeated)}. Keep one row for each.")
    elif (missing := ~snapshots.isin(table.index)).any():
        zoned = getattr(table.index, "tz", None) is not None
        remedy = "Drop the time zone with `tz_localize(None)`" if zoned else "Use `n.snapshots`"
        problems.add(
            f"{what} lacks the network's snapshots {some(snapshots[missing], 3)}; its index "
            f"starts with {some(table.index[:2])}. {remedy}."
        )
    elif _is_finer(table.index, snapshots):
        problems.add(
            f"{what} is finer than the snapshots. Average it with `resample`, or pick its rows "
            "with `.loc[n.snapshots]`."
        )
    else:
        return numbers(table.reindex(snapshots), what, problems)
    return None


def _is_finer(rows: pd.Index, snapshots: pd.Index) -> bool:
    """Whether there are rows between the two snapshots that lie closest together."""
    if not isinstance(snapshots, pd.DatetimeIndex) or not 1 < snapshots.nunique() < len(rows):
        return False
    times = snapshots.unique().sort_values()
    first = np.diff(times).argmin()
    return bool(((rows > times[first]) & (rows < times[first + 1])).any())


def numbers(values: Any, what: str, problems: Problems) -> np.ndarray | None:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        problems.add(f"{what} must be numbers ({error}).")
        return None


def number_or_series(n: Network, value: Any, what: str, problems: Problems) -> np.ndarray | None:
    """A Series is aligned with the network's snapshots. Anything else is read as it stands."""
    if not isinstance(value, pd.Series):
        return numbers(value, what, problems)
    table = on_network(value.to_frame(), n.snapshots, what, problems)
    return None if table is None else table[:, 0]


def read_triggers(
    n: Network, given: Any, what: str, problems: Problems
) -> tuple[dict[Any, np.ndarray], np.ndarray | None]:
    """Each name's levels, constant or by snapshot, and the probabilities they carry, if any."""
    probabilities = None
    if isinstance(given, str | PathLike):
        names = [name for component in BUYERS for name in n.c[component].static.index]
        try:
            given = read_table(given, "triggers", names=names, per_unit=what == "triggers_pu")
        except InputError as error:
            problems.found += error.problems
            return {}, None
    if isinstance(given, xr.DataArray) and {"name", "level"} == set(given.dims) - {"snapshot"}:
        if "probability" in given.coords:
            probabilities = given["probability"].to_numpy()
        given = given.transpose("name", ..., "level")
        rows = given.get_index("snapshot") if "snapshot" in given.dims else None
        pairs = [
            (name, levels if rows is None else pd.DataFrame(levels, rows))
            for name, levels in zip(given.get_index("name"), given.to_numpy(), strict=True)
        ]
    elif isinstance(given, pd.DataFrame) and given.columns.nlevels == 2:
        pairs = [(name, given[name]) for name in given.columns.unique(0)]
    elif isinstance(given, Mapping):
        pairs = [(name, as_pandas(levels)) for name, levels in given.items()]
    else:
        problems.add(
            f"`{what}` must be {{name: levels}}, {{name: DataFrame of snapshots x levels}}, a "
            f"DataArray (snapshot, name, level) or a file; got {type(given).__name__}."
        )
        return {}, None

    found = {}
    for name, levels in pairs:
        label = f"`{what}` of {name!r}"
        if name in found:
            problems.add(f"{label} is given twice. Keep one.")
        if isinstance(levels, pd.Series) and isinstance(levels.index, pd.DatetimeIndex):
            problems.add(f"{label} has one value per snapshot. Give snapshots x levels.")
            continue
        if isinstance(levels, pd.DataFrame):
            values = on_network(levels, n.snapshots, label, problems)
        else:
            values = numbers(levels, label, problems)
        if values is None:
            continue
        if values.ndim == 0 or values.shape[:-1] not in [(), (len(n.snapshots),)]:
            problems.add(f"{label} has shape {values.shape}. Give levels, or snapshots x levels.")
        else:
            found[name] = values
    return found, probabilities


def share_out(
    n: Network,
    portfolio: str,
    joint: np.ndarray,
    own: Mapping[Key, np.ndarray | None],
    probabilities: tuple[float, ...],
    problems: Problems,
) -> dict[Key, np.ndarray]:
    """Members' levels in MW that add up to the portfolio's `joint` levels.

    All members move together along their own levels, from nothing to full capacity, until their
    total is the joint level. So the network sees where a portfolio's error arises.
    """
    shape = (len(n.snapshots), len(probabilities))
    joint = np.broadcast_to(joint, shape)
    if all(component == "Load" for component, _ in own):
        joint = -joint[:, ::-1]
    _check_netted(portfolio, joint, own, probabilities, problems)
    paths = np.stack([_path(n, key, levels, probabilities) for key, levels in own.items()])
    total = paths.sum(axis=0)
    within = (joint >= total[:, :1] - 1e-6) & (joint <= total[:, -1:] + 1e-6)
    problems.add_where(
        ~(within.all(axis=1) & (np.diff(joint) >= 0).all(axis=1))[:, None],
        n.snapshots,
        [f"Portfolio {portfolio!r}"],
        "its triggers {} must ascend and lie within what its members can do, {} MW.",
        joint[:, None],
        total[:, None, [0, -1]],
    )
    step = np.diff(total)[:, None, :]
    beyond = np.nan_to_num(joint)[:, :, None] - total[:, None, :-1]
    covered = np.divide(beyond, step, out=np.zeros(beyond.shape), where=step > 0).clip(0, 1)
    shares = paths[:, :, :1] + np.einsum("tsk,mtk->mts", covered, np.diff(paths))
    return {
        key: -share[:, ::-1] if key[0] == "Load" else share
        for key, share in zip(own, shares, strict=True)
    }


def _check_netted(
    portfolio: str,
    joint: np.ndarray,
    own: Mapping[Key, np.ndarray | None],
    probabilities: tuple[float, ...],
    problems: Problems,
) -> None:
    """The forecast tools add loads to generators unless they are told which is which."""
    means = {
        key: np.mean(levels @ probabilities) for key, levels in own.items() if levels is not None
    }
    taken = sum(mean for (component, _), mean in means.items() if component == "Load")
    if len(means) == len(own) and {component for component, _ in own} == set(BUYERS):
        gross, found = sum(means.values()), np.mean(joint @ probabilities)
        if abs(found - gross) < abs(found - (gross - 2 * taken)):
            problems.add(
                f"The triggers of portfolio {portfolio!r} add its loads to its generators, and "
                "must be their net injection. Pass `loads=` where you make the triggers."
            )


def _path(
    n: Network, key: Key, own: np.ndarray | None, probabilities: tuple[float, ...]
) -> np.ndarray:
    """A member's injection at its least, at each of its own levels, and at its most."""
    component, name = key
    shape = (len(n.snapshots), len(probabilities))
    if component == "Load":
        forecast = dense(n, "Load", "p_set", [name], n.snapshots)
        levels = -np.broadcast_to(forecast if own is None else own, shape)[:, ::-1]
        return np.hstack([2 * levels[:, :1], levels, 0 * forecast])
    unit = n.c.generators.static.loc[[name]]
    capacity = unit["p_nom"].item()
    if own is None:
        kind = weather_kind(unit).item() or "wind"
        forecast = dense(n, "Generator", "p_max_pu", [name], n.snapshots)[:, 0]
        own = capacity * default_levels(forecast, probabilities, kind, SPREADS[kind])
    levels = np.broadcast_to(own, shape)
    top = levels[:, -1:]
    return np.hstack([0 * top, levels, np.where(top > 0, np.maximum(top, capacity), 0)])
