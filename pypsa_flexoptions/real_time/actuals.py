"""What really happened: the buyers' availability, in one case or many."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.files import read_table
from pypsa_flexoptions.forecasts.resampling import HOUR, on_snapshots
from pypsa_flexoptions.operation.outages import Outages
from pypsa_flexoptions.operation.steps import Steps
from pypsa_flexoptions.real_time.outages import read_outages
from pypsa_flexoptions.real_time.outlook import check_updates
from pypsa_flexoptions.real_time.settings import SHORTEST_STEP, RollingDispatch
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import Timed, as_pandas

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cases(Timed):
    labels: pd.Index
    probabilities: np.ndarray
    available: np.ndarray  # snapshots x buyers x cases, as injections in MW
    outages: Outages

    def only(self, case: int) -> Cases:
        own, outages = [case], self.outages
        outages = replace(outages, out=outages.out[..., own], was_out=outages.was_out[..., own])
        return Cases(self.labels[own], np.ones(1), self.available[..., own], outages)


def read_steps(
    actuals: Any,
    system: System,
    size: np.ndarray,
    rolling: RollingDispatch | None,
    needed: slice | np.ndarray = slice(None),
) -> tuple[Steps, Cases]:
    """Real time's steps, and the cases on those of the `needed` snapshots."""
    if isinstance(actuals, str | PathLike):
        actuals = read_table(actuals, "series", names=list(system.buyers.labels))
    step, snapshots = None, Steps.of(system)
    if rolling is not None:
        gaps = [index.sort_values().diff().min() / HOUR for index in _dated(actuals)]
        spacing = pd.Timedelta(hours=np.fmin.reduce([*gaps, snapshots.hours.max()])).round("s")
        if rolling.step is not None:
            step = pd.Timedelta(rolling.step)
        elif spacing / HOUR < snapshots.hours.min() - 1e-9 or _cut_evenly(
            actuals, snapshots, spacing
        ):
            step = max(spacing, SHORTEST_STEP)
        if gaps and step is not None and step < spacing:
            raise InputError(
                f"`step` is {rolling.step!r}, which is finer than `actuals`. Give a row for each "
                "step, as `sample_actuals(n, step=...)` does, or take a longer step."
            )
    steps = Steps.of(system, step)
    return steps, read_cases(actuals, steps.window(needed).system(system.window(needed)), size)


def with_rolling_inputs(
    n: Network, system: System, steps: Steps, cases: Cases, rolling: RollingDispatch | None
) -> Cases:
    """The cases with their outages, once the other settings are found to fit the system."""
    if rolling is None:
        return cases
    if system.unsettled:
        raise InputError(
            f"{some(system.unsettled)}: a `delay` or a piecewise efficiency is not supported in a "
            "rolling dispatch. Remove it, or leave `real_time` out."
        )
    rolling.start_up_hours(system)
    rolling.notice_hours(system)
    check_updates(rolling, system, steps, len(cases.labels))
    return replace(cases, outages=read_outages(n, system, steps, rolling, len(cases.labels)))


def _cut_evenly(actuals: Any, snapshots: Steps, spacing: pd.Timedelta) -> bool:
    """Whether the actuals go on at this spacing within snapshots that are longer than it."""
    counts = snapshots.hours / (spacing / HOUR)
    if not isinstance(snapshots.index, pd.DatetimeIndex) or not np.allclose(counts, counts.round()):
        return False
    second_steps = snapshots.index[counts > 1.5] + spacing
    return any(second_steps.isin(index).any() for index in _dated(actuals))


def _dated(actuals: Any) -> list[pd.DatetimeIndex]:
    """The time stamps that come with the actuals, in whichever form they are given."""
    if isinstance(actuals, xr.DataArray):
        indexes = list(actuals.indexes.values())
    elif isinstance(actuals, pd.DataFrame | pd.Series):
        indexes = [actuals.index.unique(level) for level in range(actuals.index.nlevels)]
    else:
        parts = (
            actuals.values()
            if isinstance(actuals, Mapping)
            else actuals
            if isinstance(actuals, list | tuple)
            else ()
        )
        indexes = [index for part in parts for index in _dated(part)]
    return [index for index in indexes if isinstance(index, pd.DatetimeIndex)]


def read_cases(actuals: Any, system: System, size: np.ndarray) -> Cases:
    """One case per level if `actuals` is None. `size` turns the buyers' triggers into MW."""
    buyers = system.buyers
    triggers = buyers.triggers * size[:, None]
    if actuals is None:
        labels = pd.Index(np.arange(1, triggers.shape[-1] + 1), name="case")
        return Cases(
            labels, system.probabilities, triggers, Outages.none(len(triggers), len(labels))
        )
    tables = _by_case(actuals, system.snapshots)
    if not tables:
        raise InputError("`actuals` is empty. Give at least one case.")
    problems = Problems()
    found = []
    for case, table in tables.items():
        what = "`actuals`" if len(tables) == 1 else f"`actuals` of case {case!r}"
        try:
            found.append(_available(table, what, system, problems))
        except InputError as error:
            problems.found += error.problems
    problems.raise_any()
    available = np.stack(found, axis=-1)
    _warn_of_units(available, np.abs(triggers), system, size)
    labels = pd.Index(list(tables), name="case", tupleize_cols=False)
    signed = np.where(buyers.is_load[:, None], -available, available)
    return Cases(
        labels,
        np.full(len(labels), 1 / len(labels)),
        signed,
        Outages.none(len(signed), len(labels)),
    )


def _by_case(actuals: Any, snapshots: pd.Index) -> dict[Any, pd.DataFrame]:
    if isinstance(actuals, xr.DataArray):
        if not {"name", "snapshot"} <= set(actuals.dims) <= {"name", "snapshot", "case"}:
            raise InputError(
                f"`actuals` has the dimensions {actuals.dims}. Give (snapshot, name) or "
                "(case, snapshot, name)."
            )
        actuals = actuals.transpose(..., "snapshot", "name")
        if "case" not in actuals.dims:
            return {1: pd.DataFrame(actuals.to_pandas())}
        cases = actuals.get_index("case")
        return {case: pd.DataFrame(actuals[i].to_pandas()) for i, case in enumerate(cases)}
    if isinstance(actuals, pd.DataFrame):
        if actuals.index.nlevels == 1:
            return {1: actuals}
        level = "case" if "case" in actuals.index.names else 0
        return {
            case: rows.droplevel(level) for case, rows in actuals.groupby(level=level, sort=False)
        }
    if isinstance(actuals, list | tuple) and not any(map(np.isscalar, actuals)):
        actuals = dict(enumerate(actuals, 1))
    if isinstance(actuals, pd.Series):
        actuals = {actuals.name: actuals} if actuals.index.isin(snapshots).any() else dict(actuals)
    if not isinstance(actuals, Mapping):
        raise InputError(
            "`actuals` must be a DataFrame of snapshots x buyers, {buyer: MW}, {case: DataFrame}, "
            f"a DataArray or a file; got {type(actuals).__name__}."
        )
    if all(isinstance(value, pd.DataFrame | Mapping) for value in actuals.values()):
        return {
            case: _one_case(value, snapshots, f"`actuals` of case {case!r}")
            for case, value in actuals.items()
        }
    return {1: _one_case(actuals, snapshots, "`actuals`")}


def _one_case(given: pd.DataFrame | Mapping, snapshots: pd.Index, what: str) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    columns = {name: as_pandas(values) for name, values in given.items()}
    labelled = any(isinstance(values, pd.Series) for values in columns.values())
    try:
        return pd.DataFrame(columns, None if labelled else snapshots)
    except ValueError as error:
        raise InputError(f"{what} needs one value per snapshot and buyer: {error}.") from None


def _available(table: pd.DataFrame, what: str, system: System, problems: Problems) -> np.ndarray:
    buyers = system.buyers
    label_of = dict(
        zip(zip(buyers.component, buyers.name, strict=True), buyers.labels, strict=True)
    )
    table = table.set_axis([label_of.get(column, str(column)) for column in table.columns], axis=1)
    if (unknown := table.columns.difference(buyers.labels)).size:
        problems.add(
            f"{what} names {some(unknown)}, which are not buyers. Leave them out, or give them "
            "triggers."
        )
    if (missing := buyers.labels.difference(table.columns)).size:
        raise InputError(f"{what} lacks the buyers {some(missing)}. Give MW for every buyer.")
    values = on_snapshots(table, system.snapshots, what, hours=system.hours[:, 0])[buyers.labels]
    labels = [f"{what} for {label!r}" for label in buyers.labels]
    array = values.to_numpy()
    problems.add_where(
        array < -1e-9, system.snapshots, labels, "{} MW is negative. Clip it at zero.", array
    )
    return array.clip(min=0)


def _warn_of_units(
    available: np.ndarray, triggers: np.ndarray, system: System, size: np.ndarray
) -> None:
    buyers, most = system.buyers, available.max(axis=(0, 2))
    given = pd.Series(system.capacity["Generator"], system.names["Generator"]).reindex(buyers.name)
    capacity = np.fmax(np.where(buyers.extendable, size, given), triggers.max(axis=(0, 2)))
    if (beyond := ~buyers.is_load & (most > capacity * 1.001 + 1e-6)).any():
        logger.warning(
            "`actuals` of %s exceed their capacity. They are read as MW.",
            some(buyers.labels[beyond]),
        )
    if 0 < most.max(initial=0) <= 1 and triggers.mean(axis=(0, 2)).max() > 10:
        logger.warning("`actuals` never exceed 1, as if they were per unit. They are read as MW.")
