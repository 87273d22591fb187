"""`read_table`: place a file's values on their axes, check them, and hand them over."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.errors import InputError, option, some

from .footers import without_footer
from .labels import READERS, check_members, read_names
from .layout import Layout, find_layout, with_one_row_per_time
from .numbers import read_numbers
from .selection import Selection
from .sources import load
from .statements import Statements
from .table import MAX_CELLS, are_gaps, as_text, check_size, refuse
from .times import read_times, skipped_times
from .units import to_megawatts
from .zones import Clock

# Each kind's axis beside snapshot and name, and the axes that it can do without.
KINDS = {
    "triggers": ("level", {"snapshot"}),
    "quantiles": ("quantile", set()),
    "ensemble": ("member", set()),
    "series": ("case", {"case"}),
    "offers": ("attribute", {"snapshot"}),
}

Places = dict[str, tuple[np.ndarray, pd.Index]]  # by axis: each cell's position, and the labels


def read_table(
    path: str | os.PathLike[str],
    kind: Literal["triggers", "quantiles", "ensemble", "series", "offers"],
    *,
    names: Iterable[str] | None = None,
    columns: Mapping[str, str] | Iterable[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    name: str | None = None,
    gaps: bool = False,
    per_unit: bool = False,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    file_timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a wide or long table from a CSV, Excel, Parquet or netCDF file.

    A file that is unreadable, incomplete or ambiguous raises an `InputError`.

    Args:
        path: The file. Its format is told from its content.
        kind: What the file holds, which decides what is returned.
        names: The network's component names. A name that differs from one of them only in letter
            case or spaces takes the network's spelling.
        columns: The headings to read, or a new heading for each: a name, a label such as "p10", or
            an axis such as "name". Columns of times and axes are kept. If only those are listed,
            all are.
        rows: By heading, the value or values of the rows to read.
        name: The buyer that a file without names is about.
        gaps: Whether empty cells, "-" and "n/e" become NaN, which a history may hold.
        per_unit: Whether the values are per unit of `p_nom`, so that any above 1 is refused.
        dayfirst: Whether 01/02/2030 is in February. Needed only if the dates leave that open.
        timezone: The zone in which the network's snapshots are counted.
        file_timezone: The zone of times that state none, if it is not that of the snapshots.
        decimal: "." or ",". Needed only if the numbers leave that open.
        encoding: That of a text file which is not UTF-8, UTF-16 or Windows-1252.
        sheet: The name, or position from 0, of the sheet in a workbook that has several.

    Returns:
        For "series", a DataFrame of snapshots x names in MW, with rows (case, snapshot) if it has
            cases. For "triggers", "quantiles" and "ensemble", a DataArray by snapshot, name, and
            level, quantile or member. Triggers may lack snapshots, and carry any `probability`.
            For "offers", keyword arguments for `add_flexibility_options`.

    Examples:
        >>> with open("wind.csv", "w") as file:
        ...     print("time,farm", "2030-01-15 00:00,80", sep="\\n", file=file)
        >>> fo.read_table("wind.csv", "series")["farm"].tolist()
        [80.0]
    """
    if kind not in KINDS:
        raise InputError(f"{option('kind')}{kind!r} is unknown. Use one of {some(KINDS)}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')}{decimal!r} is unknown. Use '.' or ','.")
    if per_unit and kind == "offers":
        raise InputError(
            f"Offers are in MW and per MWh, never per unit. Leave {option('per_unit')} out."
        )
    clock = Clock(dayfirst, timezone, file_timezone)
    known = dict.fromkeys(map(str, () if names is None else names))
    axis, optional = KINDS[kind]
    try:
        whole = without_footer(load(Path(path).expanduser(), encoding, sheet), known)
        whole = with_one_row_per_time(whole)
        table = Selection(known, columns, rows, name).apply(whole, axis)
        layout = find_layout(table, axis, known)
        stated = Statements(whole, table, layout)
        _check_axes(layout, axis, optional)
        layout = replace(layout, stamps=layout.stamps and stated.times(layout.stamps, clock))
        if kind == "ensemble" and columns is None and rows is None:
            check_members({**layout.rows, **layout.columns}["member"])
        layout = _without_skipped_hour(layout, clock)
        places = _places(layout, axis, known, clock)
        values = read_numbers(layout.values, decimal, table.separator, percent=per_unit)
        units = stated.units(known, per_unit)
        if kind != "offers":
            values = values * to_megawatts(units, places.get("snapshot", (None, None))[1])
            _check_values(layout.values, values, per_unit, gaps)
        elif others := [u for u in (*units, *stated.priced_per()) if u[0] not in "mM"]:
            raise InputError(
                f"states the unit {some(dict.fromkeys(others))}. Give offers in MW and per MWh."
            )
        array, given = _assemble(values, places)
        if kind == "offers":
            return _offers(array, given)
        if not gaps:
            _check_complete(given)
        if kind == "series":
            return _series(array, given)
        if kind == "quantiles":
            _check_direction(array)
        if (cells := layout.rows.get("probability")) is not None:
            shares = read_numbers(cells.to_frame(), decimal, table.separator, percent=True)
            array["probability"] = "level", _by_level(cells, shares[:, 0], places["level"][0][:, 0])
        return array
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def read_numbers_by_label(path: Path) -> pd.DataFrame:
    """A plain table, with labels in its header and its first column."""
    try:
        table = without_footer(load(path.expanduser(), None, None), ())
        values = read_numbers(table.body.iloc[:, 1:], None, table.separator)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    rows, columns = as_text(table.body.iloc[:, 0]), table.header.iloc[-1, 1:]
    return pd.DataFrame(values, [*rows.str.strip()], [*columns.str.strip()])


def _check_axes(layout: Layout, axis: str, optional: Collection[str]) -> None:
    for needed in ("snapshot", "name", axis):
        if needed not in (*layout.rows, *layout.columns, *optional):
            raise InputError(
                f"nothing gives the {needed} of the values. Add a column headed {needed!r}, "
                + (f"pass {option('name')} if they are one buyer's, " if needed == "name" else "")
                + f"or check {option('kind')}."
            )
    if "probability" in layout.rows and "level" not in layout.rows:
        raise InputError("a probability column needs triggers with a level column. Remove it.")


def _without_skipped_hour(layout: Layout, clock: Clock) -> Layout:
    """Operators keep a row, without values, for the hour that their clock skips in spring."""
    if layout.stamps is None or "snapshot" not in layout.rows:
        return layout
    empty = are_gaps(layout.values.iloc[:, 0]).to_numpy(copy=True)
    if not empty.any():
        return layout
    empty[empty] = layout.values[empty].apply(are_gaps).all(axis=1)
    keep = ~(empty & skipped_times(layout.stamps, clock))
    rows = {key: cells[keep] for key, cells in layout.rows.items()}
    return Layout(
        layout.values[keep], rows, layout.columns, replace(layout.stamps, cells=rows["snapshot"])
    )


def _places(layout: Layout, axis: str, known: Collection[str], clock: Clock) -> Places:
    """Positions along each axis, shaped to broadcast against the block of values."""
    places: Places = {}
    for side, shape in ((layout.columns, (1, -1)), (layout.rows, (-1, 1))):
        if not side:
            continue
        cells = next(iter(side.values()))
        identity = np.zeros(len(cells), np.int64)  # equal where all labels so far are equal
        keys = [key for key in (axis, "name", "snapshot") if key in side]
        for key in keys:
            cells = side[key]
            if key == "snapshot" and layout.stamps:
                labels = read_times(layout.stamps, identity, clock)
            else:
                labels = _read_labels(key, cells, known)
            codes, index = labels.factorize(sort=key in ("snapshot", "level", "quantile"))
            places[key] = codes.reshape(shape), index
            identity = identity * len(index) + codes
        refuse(
            cells,
            pd.Index(identity).duplicated(),
            f"repeats an earlier {' and '.join(keys)}. Remove one of the two, or add the column "
            f"that tells them apart, or choose by it with {option('rows')}.",
        )
    return {key: places[key] for key in ("snapshot", "name", axis) if key in places}


def _read_labels(axis: str, cells: pd.Series, known: Collection[str]) -> pd.Index:
    distinct = as_text(cells.drop_duplicates())
    refuse(distinct, distinct.str.strip() == "", f"gives no {axis}. Fill it in.")
    labels = read_names(distinct, known) if axis == "name" else READERS[axis](distinct)
    return pd.Index(labels)[pd.factorize(cells)[0]]


def _check_values(block: pd.DataFrame, values: np.ndarray, per_unit: bool, gaps: bool) -> None:
    for (_, cells), column in zip(block.items(), values.T, strict=True):
        refuse(cells, np.isinf(column), "stands where a number is needed. Fill it in.")
        refuse(
            cells,
            np.isnan(column) & (not gaps),
            "stands where a number is needed. Fill it in, or read a history with "
            f"{option('gaps', True)}.",
        )
        refuse(
            cells,
            per_unit & (column > 1 + 1e-6),
            "is above 1, so it looks like MW and not per unit. Read it as MW, and pass it as "
            f"{option('triggers')} instead of {option('triggers_pu')}.",
        )


def _assemble(values: np.ndarray, places: Places) -> tuple[xr.DataArray, xr.DataArray]:
    """The values on their axes, and where the file has a cell for them."""
    coords = [(axis, labels) for axis, (_, labels) in places.items()]
    shape = [len(labels) for _, labels in coords]
    check_size(math.prod(shape), MAX_CELLS, "combinations of labels")
    at = tuple(np.broadcast_to(codes, values.shape) for codes, _ in places.values())
    array, given = np.full(shape, np.nan), np.zeros(shape, bool)
    array[at], given[at] = values, True
    return xr.DataArray(array, coords), xr.DataArray(given, coords)


def _check_complete(given: xr.DataArray) -> None:
    missing = ~given
    if "case" in given.dims:  # cases may cover different snapshots
        missing = missing & given.any("name")
    if count := int(missing.sum()):
        first = np.unravel_index(missing.to_numpy().argmax(), missing.shape)
        where = [
            f"{d} {some([given.indexes[d][i]])}" for d, i in zip(given.dims, first, strict=True)
        ]
        raise InputError(
            f"there is no value for {', '.join(where)} ({count} missing). Add it, or read a "
            f"history with {option('gaps', True)}."
        )


def _check_direction(quantiles: xr.DataArray) -> None:
    rise = quantiles.diff("quantile")
    falling = (rise <= 0).all(["snapshot", "quantile"]) & (rise < 0).any(["snapshot", "quantile"])
    if falling.any():
        raise InputError(
            f"the values of {some(quantiles.indexes['name'][falling.to_numpy()])} fall as the "
            "quantile rises. If P90 is the value exceeded 90% of the time, head it p10."
        )


def _by_level(cells: pd.Series, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each level's probability, which any of its rows may give."""
    refuse(cells, (shares < 0) | (shares > 1), "is no probability. Write it like 0.2 or 20%.")
    first = pd.Series(shares).groupby(levels).first().to_numpy()
    refuse(cells, np.isnan(first[levels]), "leaves a level without probability. Fill it in.")
    refuse(
        cells,
        abs(shares - first[levels]) > 1e-9,
        "is a second probability for its level. Give each level one, for all names and snapshots.",
    )
    return first


def _series(array: xr.DataArray, given: xr.DataArray) -> pd.DataFrame:
    if "case" in array.dims:
        rows = given.stack(row=["case", "snapshot"]).any("name").to_numpy()
        array = array.stack(row=["case", "snapshot"]).isel(row=rows).T
    return pd.DataFrame(array.to_pandas())


def _offers(array: xr.DataArray, given: xr.DataArray) -> dict[str, Any]:
    offered = given.any("snapshot") if "snapshot" in given.dims else given
    return {
        key: array.sel(attribute=key)[..., offered.sel(attribute=key).to_numpy()].to_pandas()
        for key in array.indexes["attribute"]
    }
