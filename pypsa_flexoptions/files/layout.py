"""Which axis each column and header row stands for, in a wide table or a long one."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from pypsa_flexoptions.errors import InputError, some

from .labels import look_like
from .table import Table, as_text, meanings, refuse, word
from .times import look_like_dates


@dataclass(frozen=True)
class Layout:
    """The block of values, and the cells that label its rows and its columns, by axis."""

    values: pd.DataFrame
    rows: dict[str, pd.Series]
    columns: dict[str, pd.Series]
    time_heading: str


def find_layout(table: Table, axis: str, names: Collection[str]) -> Layout:
    """Lay out a table over snapshots, names and one more `axis`."""
    header, body = table.header, table.body
    if body.empty:
        raise InputError("has a header but no values. Add rows below it.")
    headings = _headings(header)
    keys = {
        key: [c for c, h in headings.items() if key in meanings(h) and h not in names]
        for key in ("snapshot", "name", axis, "probability")
    }
    rest = headings.drop([c for found in keys.values() for c in found])
    # Whatever its heading, a leading column of dates holds the snapshots.
    dates = [c for c in rest.index[:2] if look_like_dates(body[c])]
    keys["snapshot"] += dates
    rest = rest.drop(dates)
    rows = {key: _key_column(key, table, found) for key, found in keys.items() if found}
    leading = rest.index[(rest.str.strip() == "").cummin()]
    unheaded = [body[c] for c in leading if not _counts_rows(body[c], rows)]
    values = body[rest.index.drop(leading)]
    if values.empty:
        raise InputError(f"the header ({some(headings)}) has no column of values. Add one.")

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
            f"{some(rest)}. Remove the others."
        )
    time_heading = " ".join(headings[keys["snapshot"]])
    return Layout(values, rows, columns, time_heading)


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
    columns = [table.body[c] for c in found]
    if len(columns) == 1:
        return columns[0]
    if key == "snapshot" and len(columns) == 2:
        for date, clock in (columns, columns[::-1]):
            if re.match(r"\s*\d\d?:\d\d", as_text(clock[:1]).iloc[0]):
                return as_text(date).str.removesuffix(" 00:00:00") + " " + as_text(clock)
    raise InputError(
        f"the columns {some(table.header.iloc[-1][found])} all give the {key}. Keep one"
        + (", or a date and a time like 14:00." if key == "snapshot" else ".")
    )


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
    if axis in unplaced and axis != "case" and ("name" not in unplaced or look_like(axis, cells)):
        return {axis: cells}
    return {"name": cells} if "name" in unplaced else {}
