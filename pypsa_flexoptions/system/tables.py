"""PyPSA's tables as arrays, and a base for dataclasses made of such arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from datetime import timedelta
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_flexoptions.errors import InputError, some

NOMINAL = {
    "Generator": "p_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Link": "p_nom",
    "Process": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
}
COMPONENTS = (*NOMINAL, "Load")

Key = tuple[str, str]  # (component, name)


class Timed:
    """For frozen dataclasses whose arrays of two or more axes have snapshots first."""

    def window(self, snapshots: slice | np.ndarray) -> Self:
        """The same data for the snapshots at these positions."""
        this: Any = self
        cut = {f.name: _cut(getattr(self, f.name), snapshots, f.name) for f in fields(this)}
        return replace(this, **cut)


def in_sequence(parts: Sequence[Any]) -> Any:
    """The reverse of `Timed.window`. What has no snapshots is taken from the first part."""
    first: Any = parts[0]
    if isinstance(first, Timed):
        this: Any = first
        return replace(
            this, **{f.name: in_sequence([getattr(p, f.name) for p in parts]) for f in fields(this)}
        )
    if isinstance(first, dict):
        return {key: in_sequence([part[key] for part in parts]) for key in first}
    return np.concatenate(parts) if isinstance(first, np.ndarray) and first.ndim > 1 else first


class Columns(Timed):
    """For those whose every array has an entry, or a column, for each member."""

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        this: Any = cls
        stacks = {f.name: [getattr(part, f.name) for part in parts] for f in fields(this)}
        return this(**{k: np.concatenate(v, axis=min(v[0].ndim - 1, 1)) for k, v in stacks.items()})


def _cut(value: Any, snapshots: slice | np.ndarray, field: str = "") -> Any:
    if isinstance(value, Timed):
        return value.window(snapshots)
    if isinstance(value, dict):
        return {key: _cut(item, snapshots) for key, item in value.items()}
    if isinstance(value, list):
        return [_cut(item, snapshots) for item in value]
    if field == "snapshots" or (isinstance(value, np.ndarray) and value.ndim > 1):
        return value[snapshots]
    return value


def active(n: Network, component: str) -> pd.DataFrame:
    """The static table of the components that take part in a solve."""
    static = n.c[component].static
    takes_part = static["active"].to_numpy(bool)
    return static.copy(deep=False) if takes_part.all() else static[takes_part]


def dense(
    n: Network, component: str, attr: str, names: Sequence[str], snapshots: pd.Index
) -> np.ndarray:
    """An attribute, static or varying, as snapshots x names. NaN where there is none."""
    c, index = n.c[component], names if isinstance(names, pd.Index) else pd.Index(names, object)
    values = np.full((len(snapshots), len(index)), np.nan)
    if not len(index):
        return values
    if attr in (static := c.static):
        column = static[attr].to_numpy()
        same = index.equals(static.index)
        found = np.arange(len(index)) if same else static.index.get_indexer(index)
        values[:, found >= 0] = column[found[found >= 0]].astype(float)
    if (series := c.dynamic.get(attr)) is not None and not series.empty:
        found, rows = series.columns.get_indexer(index), series.index.get_indexer(snapshots)
        varying = series.take(found[found >= 0], axis=1).to_numpy(float)[rows]
        values[:, found >= 0] = np.where(rows[:, None] >= 0, varying, np.nan)
    return values


def as_pandas(values: Any) -> Any:
    """A DataArray over snapshots as a Series or DataFrame, so that its labels are respected."""
    if isinstance(values, xr.DataArray) and "snapshot" in values.indexes and values.ndim <= 2:
        return values.transpose("snapshot", ...).to_pandas()
    return values


def has_curve(n: Network, component: str, attr: str, names: Sequence[str]) -> np.ndarray:
    """Which of `names` have a piecewise curve for `attr`."""
    c = n.c[component]
    if not c.has_piecewise(attr):
        return np.zeros(len(names), bool)
    return pd.Index(names).isin(c.piecewise[attr].columns.get_level_values("name"))


def describe(component: str, names: Sequence[str]) -> list[str]:
    """How messages name components."""
    return [f"{component} {name!r}" for name in names]


def unique_labels(components: Iterable[str], names: Iterable[str]) -> pd.Index:
    """Names, with the component added to a non-generator whose name another kind has too."""
    pairs = list(zip(components, names, strict=True))
    shared = pd.Series([name for _, name in set(pairs)], dtype=object).value_counts().to_dict()
    return pd.Index(
        [name if shared[name] == 1 or c == "Generator" else f"{name} ({c})" for c, name in pairs],
        dtype=object,
    )


def find_pairs(
    known: tuple[np.ndarray, np.ndarray], kinds: np.ndarray, names: np.ndarray
) -> np.ndarray:
    """The position of each (kind, name) among the `known` kinds and names; -1 if it has none."""
    return pd.Index(known[0] + ":" + known[1], dtype=object).get_indexer(kinds + ":" + names)


def sum_by(values: np.ndarray, group: np.ndarray, size: int) -> np.ndarray:
    """Sum axis 1 into `size` groups. Members of group -1 are left out."""
    total = np.zeros((size + 1, values.shape[0], *values.shape[2:]))
    np.add.at(total, group, np.moveaxis(values, 1, 0))
    return np.moveaxis(total[:size], 0, 1)


def over_runs(combine: np.ufunc, values: np.ndarray, run: np.ndarray) -> np.ndarray:
    """In each row, the rows combined that follow one another with the same number in `run`."""
    opens = np.diff(run, prepend=run[0] - 1) != 0
    return combine.reduceat(values, np.flatnonzero(opens))[opens.cumsum() - 1]


def ratio(part: np.ndarray | float, whole: np.ndarray) -> np.ndarray:
    """`part / whole`, and zero where the whole is no more than a solver's rounding."""
    shape = np.broadcast_shapes(np.shape(part), np.shape(whole))
    return np.divide(part, whole, out=np.zeros(shape), where=np.abs(whole) > 1e-9)


def day_numbers(snapshots: pd.Index, hours: np.ndarray) -> np.ndarray:
    """The day of each snapshot, from 0: calendar days, or runs of 24 hours without dates."""
    if isinstance(snapshots, pd.DatetimeIndex):
        return pd.factorize(snapshots.normalize())[0]
    return pd.factorize((np.cumsum(hours) - hours + 1e-9) // 24)[0]


def clock_hours(snapshots: pd.Index, hours: np.ndarray) -> np.ndarray:
    """When each snapshot begins: in hours since the first midnight, or since the first of them."""
    if isinstance(snapshots, pd.DatetimeIndex):
        return np.asarray((snapshots - snapshots[0].normalize()) / pd.Timedelta(hours=1))
    return np.cumsum(hours) - hours


def has_solution(n: Network) -> bool:
    """By its prices, since some files and copies of a solved network have no objective."""
    return not n.c.buses.dynamic["marginal_price"].empty


def built_capacity(n: Network, component: str) -> pd.Series:
    """The capacity that the active components were dispatched with."""
    units, nominal = active(n, component), NOMINAL[component]
    return units[f"{nominal}_opt"].where(units[f"{nominal}_extendable"], units[nominal])


def positions_of(snapshots: pd.Index, wanted: Any) -> np.ndarray:
    """Where one snapshot, several, or a slice of labels stand among `snapshots`, in order."""
    if isinstance(wanted, slice):
        return np.arange(len(snapshots))[snapshots.slice_indexer(wanted.start, wanted.stop)]
    labels = pd.Index(wanted if pd.api.types.is_list_like(wanted) else [wanted])
    positions = snapshots.get_indexer(labels)
    if (unknown := labels[positions < 0]).size:
        raise InputError(f"{some(unknown, 3)}: no snapshot of the network.")
    return np.unique(positions)


def as_duration(value: object) -> pd.Timedelta | None:
    """A time of zero or more, such as "15min"; else None. A bare number has no unit."""
    if not isinstance(value, str | timedelta | np.timedelta64) or not re.search(
        "[a-zA-Z:]", str(value)
    ):
        return None
    try:
        time = pd.Timedelta(value)
    except ValueError:
        return None
    return time if time >= pd.Timedelta(0) else None


def is_amount(value: Any) -> bool:
    """Whether it is a finite number, zero or more."""
    return isinstance(value, Real) and 0 <= float(value) < np.inf
