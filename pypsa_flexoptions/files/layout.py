"""Which axis each column and header row stands for, in a wide table or a long one."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .labels import look_like
from .selection import is_text
from .stamps import Stamps, join_stamps, look_like_dates, time_columns
from .table import Table, as_text, meanings, refuse, word


@dataclass(frozen=True)
class Layout:
    """The block of values, and the cells that label its rows and its columns, by axis."""

    values: pd.DataFrame
    rows: dict[str, pd.Series]
    columns: dict[str, pd.Series]
    stamps: Stamps | None


def with_one_row_per_time(table: Table) -> Table:
    """A table with a row for each day and a column for each time of day, as a long one."""
    headings = table.header.iloc[-1].str.strip()
    clocks = headings[headings.str.fullmatch(r"\d\d?:\d\d(?::\d\d)?")]
    if len(table.header) > 1 or len(clocks) < 2:
        return table
    are_ends = bool(re.match("(?:24|0?0):00", clocks.iloc[-1]))
    if are_ends:
        clocks.iloc[-1] = "24:00"
    at, value, days = clocks.index[0], clocks.index[1], len(table.body)
    body = table.body.drop(columns=clocks.index).iloc[np.repeat(np.arange(days), len(clocks))]
    body = body.reindex(columns=[*body.columns, at, value])
    body[at], body[value] = np.tile(clocks, days), table.body[clocks.index].to_numpy().ravel()
    header = table.header[body.columns].copy()
    header[at], header[value] = "interval ending" if are_ends else "time", "value"
    return replace(table, header=header, body=body)


def find_layout(table: Table, axis: str, names: Collection[str]) -> Layout:
    """Lay out a table over snapshots, names and one more `axis`."""
    header, body = table.header, table.body
    if body.empty:
        raise InputError("has a header but no values. Add rows below it.")
    headings = _headings(header)
    free = headings[~headings.isin(list(names))]
    timed = time_columns(free, body)
    keys = {
        key: [c for c, h in free.items() if key in meanings(h)]
        for key in ("name", axis, "probability")
    }
    rest = headings.drop([*timed, *(c for found in keys.values() for c in found)])
    stamps = join_stamps(free[timed], body) if timed else None
    rows = {"snapshot": stamps.cells} if stamps else {}
    rows |= {key: _key_column(key, table, found) for key, found in keys.items() if found}
    leading = rest.index[(rest.str.strip() == "").cummin()]
    unheaded = [body[c] for c in leading if not _counts_rows(body[c], rows)]
    values = body[rest.index.drop(leading)]
    if values.empty:
        raise InputError(f"the header ({some(headings)}) has no column of values. Add one.")
    if (
        wordy := [c for c in values if rest[c].strip() and is_text(body[c])]
    ) and axis != "attribute":
        raise InputError(
            f"the column {some(rest[wordy])} holds text, such as {as_text(body[wordy[0]]).max()!r}"
            f" in {body.index.name} {as_text(body[wordy[0]]).idxmax()}. Pick the columns to read "
            f"with {option('columns')}, which can also head one 'name'."
        )

    order = [axis, "snapshot", "name"] if axis == "case" else ["snapshot", "name", axis]
    unplaced = [key for key in order if key not in rows]
    columns = {}
    if len(unheaded) < len(unplaced):
        columns = _header_axes(header, values, axis, unplaced)
    unplaced = [key for key in unplaced if key not in columns]
    rows |= dict(zip(reversed(unplaced), reversed(unheaded), strict=False))
    if len(unheaded) > len(unplaced) or (not columns and values.shape[1] > 1):
        raise InputError(
            f"a table with the columns {some(rows)} takes one column of values, but this has "
            f"{some(rest)}. Pick one with {option('columns')}."
        )
    if stamps is None and (cells := {**rows, **columns}.get("snapshot")) is not None:
        stamps = Stamps(cells)
    return Layout(values, rows, columns, stamps)


def _headings(header: pd.DataFrame) -> pd.Series:
    """One heading for each column. The corner of two header rows names those, not the column."""
    upper, lower = header.iloc[0], header.iloc[-1]
    refuse(_cells(header, 0)[:1], [look_like_dates(upper)], "is no heading. Add a header row.")
    if len(header) == 1:
        return upper
    headings = upper.where(lower.str.strip() == "", lower)
    if meanings(headings.iloc[0]) - {"snapshot"}:
        headings.iloc[0] = ""
    return headings


def _cells(header: pd.DataFrame, row: int) -> pd.Series:
    """A header row's cells, each indexed by the line it stands on."""
    return header.iloc[row].set_axis(header.index[[row] * header.shape[1]])


def _key_column(key: str, table: Table, found: list[int]) -> pd.Series:
    if len(found) > 1:
        raise InputError(
            f"the columns {some(table.header.iloc[-1][found])} all give the {key}. Keep one."
        )
    return table.body[found[0]]


def _counts_rows(cells: pd.Series, keys: dict[str, pd.Series]) -> bool:
    """Whether an unheaded column is the row number that pandas writes by default."""
    if not keys or not as_text(cells).str.fullmatch(r"\d+").all():
        return False
    return cells.is_unique or not pd.DataFrame(keys).duplicated().any()


def _header_axes(
    header: pd.DataFrame, values: pd.DataFrame, axis: str, unplaced: list[str]
) -> dict[str, pd.Series]:
    rows = [_cells(header[values.columns], i) for i in range(len(header))]
    for column in values.columns[(rows[-1].str.strip() == "").to_numpy()]:
        refuse(
            values[column],
            as_text(values[column]).str.strip() != "",
            "has no heading. Add one. With decimal commas, separate columns by semicolons.",
        )
    if len(rows) == 2:
        if "name" not in unplaced or axis not in unplaced:
            raise InputError(f"has two header rows and a name or {axis} column. Keep one of them.")
        upper, lower = rows
        upper = upper.mask(upper.str.strip() == "").ffill().fillna("")
        above, below = map(meanings, header.iloc[:, 0])
        guess = look_like(axis, upper) and not look_like(axis, lower)
        if axis in above or "name" in below or (guess and "name" not in above):
            upper, lower = lower, upper
        doubtful = axis == "case" or (axis == "member" and not look_like(axis, lower))
        if doubtful and axis not in above | below:
            refuse(
                lower[:1],
                [True],
                f"stands in a row without a label. Start the row with its time or with {axis!r}, "
                "or remove it.",
            )
        return {"name": upper, axis: lower}
    (cells,) = rows
    if len(cells) == 1 and word(cells.iloc[0]) in ("value", "values"):
        return {}
    if "snapshot" in unplaced and look_like_dates(cells) and look_like_dates(cells[::-1]):
        return {"snapshot": cells}
    if axis in unplaced and axis != "case" and ("name" not in unplaced or look_like(axis, cells)):
        return {axis: cells}
    if axis in unplaced and axis in ("quantile", "level", "member"):
        fits = [look_like(axis, cells[i : i + 1]) for i in range(len(cells))]
        refuse(
            cells,
            [sum(fits) > 1 and not fit for fit in fits],
            f"is no {axis}, unlike other headings. Pick the columns to read with "
            f"{option('columns')}, which can also head one 'name'.",
        )
    return {"name": cells} if "name" in unplaced else {}
