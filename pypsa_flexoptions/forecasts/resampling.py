"""Time series brought onto a network's snapshots."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pypsa_flexoptions.errors import InputError, Problems, some

logger = logging.getLogger(__name__)

HOUR = pd.Timedelta(hours=1)


def on_snapshots(
    table: pd.DataFrame, snapshots: pd.Index, what: str, *, hours: ArrayLike | None = None
) -> pd.DataFrame:
    """The rows of `table` for `snapshots`, as finite floats. `what` names it in messages.

    Other rows are ignored. A table finer than the snapshots is averaged, with a warning; a stamp
    marks the start of its interval. Evenly spaced snapshots last until the next one. A lone
    snapshot and unevenly spaced ones last `hours` (one number, or one each). Without `hours`, or
    if they would overlap, they last the shortest spacing, and a lone snapshot an hour.
    """
    _check_stamps(table, snapshots, what)
    timed = isinstance(snapshots, pd.DatetimeIndex) and isinstance(table.index, pd.DatetimeIndex)
    if timed and len(snapshots) and len(table) > len(snapshots):
        table, starts = table.sort_index(), snapshots.sort_values()
        ends = starts + snapshot_lengths(snapshots, hours)
        owner = starts.searchsorted(table.index, side="right") - 1
        inside = (owner >= 0) & (table.index < ends[owner])
        if not table.index[inside].isin(starts).all():
            means = _averaged(_numbers(table[inside], what), owner[inside], starts, ends, what)
            return means.reindex(snapshots)

    if len(missing := snapshots[~snapshots.isin(table.index)]):
        found = f"has {table.index.dtype} labels {some(table.index, 3)}"
        raise InputError(
            f"{what} has no row for snapshot {some(missing, 3)}; it "
            f"{found if len(table) else 'is empty'}. Give a row for every snapshot, labelled as "
            f"the snapshots are ({snapshots.dtype})."
        )
    return _numbers(table.reindex(snapshots), what)


def _check_stamps(table: pd.DataFrame, snapshots: pd.Index, what: str) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"{what} is a {type(table).__name__}: give a DataFrame with a row for each snapshot."
        )
    problems = Problems()
    for label, index in ((what, table.index), ("The snapshot index", snapshots)):
        if (zone := getattr(index, "tz", None)) is not None:
            problems.add(
                f"{label} has stamps in time zone {zone}, and PyPSA's snapshots have none. Convert "
                "to the network's clock and drop the zone: `.tz_convert(...).tz_localize(None)`."
            )
        if index.has_duplicates:
            repeated = some(index[index.duplicated()].unique(), 3)
            problems.add(f"{label} has more than one row for {repeated}: keep one of each.")
    if table.columns.has_duplicates:
        repeated = some(table.columns[table.columns.duplicated()].unique())
        problems.add(f"{what} has more than one column {repeated}: keep one of each.")
    problems.raise_any()


def snapshot_lengths(snapshots: pd.DatetimeIndex, hours: ArrayLike | None) -> pd.TimedeltaIndex:
    """How long each snapshot lasts, in time order."""
    gaps = snapshots.sort_values().diff()[1:]
    if hours is not None and gaps.nunique() != 1:
        given = np.asarray(hours, dtype=float)
        if given.size not in (1, len(snapshots)) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(
                f"hours is {some(given.ravel())}: give one positive length, or one for each of "
                f"the {len(snapshots)} snapshots."
            )
        in_order = np.broadcast_to(given, len(snapshots))[snapshots.argsort()]
        lengths = pd.to_timedelta(in_order, unit="h").round("s")
        if (lengths[:-1] <= gaps).all():
            return lengths
    return pd.TimedeltaIndex([gaps.min() if len(gaps) else HOUR]).repeat(len(snapshots))


def _averaged(
    rows: pd.DataFrame, owner: np.ndarray, starts: pd.Index, ends: pd.Index, what: str
) -> pd.DataFrame:
    """The mean of each snapshot's rows, which have to fill it. `owner` is each row's snapshot."""
    step = rows.index.union(starts).diff().min()
    minutes = f"{step / HOUR * 60:g}-minute"
    found = np.bincount(owner, minlength=len(starts))
    needed = np.asarray((ends - starts) / step)
    if (short := found != needed).any():
        first = short.argmax()
        raise InputError(
            f"{what} does not fill snapshot {some(starts[short], 3)}: the first has "
            f"{found[first]} of its {needed[first]:g} {minutes} rows. Give evenly spaced rows, "
            "each stamped with the start of its interval, or one row for each snapshot."
        )
    logger.warning("%s is finer than the snapshots: averaging its %s rows.", what, minutes)
    return rows.groupby(owner).mean().set_axis(starts)


def _numbers(table: pd.DataFrame, what: str) -> pd.DataFrame:
    try:
        table = table.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} holds more than numbers ({error}): give numbers only.") from None
    values = table.to_numpy()
    labels = [f"{what}, column {column!r}," for column in table.columns]
    problems = Problems()
    rule = "the value is {}; fill in a finite number."
    problems.add_where(~np.isfinite(values), table.index, labels, rule, values)
    problems.raise_any()
    return table
