"""A file's cells before they are interpreted, and the headings that have a meaning."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pypsa_flexoptions.errors import InputError

MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000
TOP_ROWS = 100  # the header is looked for in these
UNIT = r"(?i)\s*[(\[]?(?:|-|mw|p\.?u\.?|\S+/mwh)[)\]]?\s*"

GAPS = ["", "nan", "na", "n/a", "null", "n/e", "#n/a", "-", "\u2013"]

HEADINGS = {
    "snapshot": {"snapshot", "snapshots", "time", "timestamp", "datetime", "date", "hour"},
    "name": {"name", "generator", "buyer", "seller", "participant", "zoneid"},
    "level": {"level", "scenario"},
    "quantile": {"quantile", "percentile"},
    "member": {"member", "scenario", "realization", "realisation"},
    "case": {"case", "scenario"},
    "attribute": {"attribute", "offer"},
    "probability": {"probability", "probabilities", "prob"},
}


@dataclass(frozen=True)
class Table:
    """One or two header rows of text above a body. Both are indexed by the file's line or row."""

    header: pd.DataFrame
    body: pd.DataFrame
    separator: str | None = None
    remarks: str = ""  # titles, footers, and a netCDF file's attributes


def word(heading: str) -> str:
    """A heading without letter case, spacing or one of the units the package works in."""
    return re.sub(r"[(\[](mw|[^/]*/\s*mwh)[)\]]|[\s_-]", "", heading.casefold())


def meanings(heading: str) -> set[str]:
    return {axis for axis, words in HEADINGS.items() if word(heading) in words}


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as they would be typed: a stored 7.0 is "7", and an empty cell is ""."""
    if cells.dtype == object or cells.dtype.kind == "f":
        whole = [int(c) if isinstance(c, float) and c.is_integer() else c for c in cells.array]
        cells = pd.Series(whole, cells.index, dtype=object)
    return cells.astype("str").fillna("")


def are_gaps(cells: pd.Series) -> pd.Series:
    return cells.astype("str").fillna("").str.strip().str.lower().isin(GAPS)


def refuse(cells: pd.Series, bad: Any, problem: str) -> None:
    """Raise if any cell is `bad`, with the place and content of the first."""
    found = cells[bad]
    if len(found):
        more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
        value = repr(text) if (text := as_text(found[:1]).iloc[0]) else "an empty cell"
        raise InputError(f"{cells.index.name} {found.index[0]}{more}: {value} {problem}")


def opens_header(row: list[str]) -> bool:
    """Whether a row has a known heading, or the empty corner that pandas leaves."""
    return any(map(str.strip, row[1:])) and (not row[0].strip() or any(map(meanings, row)))


def split_header(grid: pd.DataFrame, separator: str | None = None) -> Table:
    """Find the table in a sheet of cells, without titles, units, or empty rows and columns."""
    filled = grid.apply(lambda cells: cells.astype("str").fillna("").str.strip() != "")
    filled = filled.loc[filled.any(axis=1), filled.any()]
    if len(filled) < 2 or filled.shape[1] < 2:
        raise InputError(
            "there is no table. It needs a header, a row of values and two columns, which in a "
            "text file are separated by commas, semicolons, tabs or bars."
        )
    margin = filled.iloc[len(filled) // 2 :].any().argmax()  # a title may stand left of the table
    top = grid.loc[filled.index[:TOP_ROWS], filled.columns].apply(as_text)
    only_units = top.iloc[1:].apply(lambda cells: cells.str.fullmatch(UNIT)).all(axis=1)
    units = only_units.index[only_units][:1]
    top, filled = top.drop(units), filled.drop(units)
    rows = top.iloc[:, margin:].to_numpy().tolist()
    widths = [max((i for i, cell in enumerate(row) if cell.strip()), default=0) for row in rows]
    usual = sorted(widths)[len(widths) // 2]

    def depth(start: int) -> int:
        if start + 1 == len(rows) or not opens_header(rows[start]):
            return 1
        upper, lower = rows[start : start + 2]
        corner = not lower[0].strip() or meanings(lower[0]) - meanings(upper[0])
        keyed = any(meanings(a) and b.strip() for a, b in zip(upper[1:], lower[1:], strict=True))
        return 2 if corner and widths[start + 1] and not keyed else 1

    wide = [i for i in range(len(rows)) if max(widths[i : i + depth(i)]) >= usual]
    start = next((i for i in wide if opens_header(rows[i])), wide[0])
    stop = start + depth(start)
    header = top.iloc[start:stop]
    if len(header) == 2 and stop < len(rows) and not widths[stop] and meanings(rows[stop][0]):
        stop += 1  # pandas gives the index's name a row of its own
    used = filled.iloc[start:].any()
    body = grid.loc[filled.index[stop:], used.index[used]]
    titles = (", ".join(filter(None, row)) for row in top.iloc[:start].to_numpy())
    return Table(header.loc[:, used], body, separator, "\n".join(titles))


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{size:,} {unit} are above the limit of {limit:,}. Split the file by period."
        )


def numbered(grid: pd.DataFrame, unit: str) -> pd.DataFrame:
    return grid.set_axis(pd.RangeIndex(1, len(grid) + 1, name=unit))
