"""From an Excel workbook to a table of cells."""

from __future__ import annotations

import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .table import MAX_BYTES, MAX_CELLS, Table, check_size, split_header


def read_workbook(path: Path, sheet: str | int | None) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "unpacked bytes")
    page = _worksheet(path, sheet, data_only=False)
    formulas = [cell.coordinate for cell in _filled(page) if cell.data_type == "f"]
    if formulas:
        page = _worksheet(path, page.title, data_only=True)
        if stale := [at for at in formulas if page[at].value is None and page[at].data_type == "n"]:
            raise InputError(
                f"the formulas in {some(stale)} have no stored result. Open the workbook in a "
                "spreadsheet program and save it."
            )
    values = {(cell.row, cell.column): _shown(cell) for cell in _filled(page)}
    rows, columns = (np.unique([at[axis] for at in values]).astype(int) for axis in (0, 1))
    check_size(len(rows) * len(columns), MAX_CELLS, "cells")
    grid = np.full((len(rows), len(columns)), None, dtype=object)
    for (row, column), value in values.items():
        grid[rows.searchsorted(row), columns.searchsorted(column)] = value
    for merged in page.merged_cells.ranges:
        left, top, right, bottom = merged.bounds
        if left == right or left > 1:  # but not a title across the table
            down = rows.searchsorted([top, bottom + 1])
            across = columns.searchsorted([left, right + 1])
            grid[slice(*down), slice(*across)] = values.get((top, left))
    return split_header(pd.DataFrame(grid, pd.Index(rows, name="row"), dtype=object))


def _filled(page: Any) -> list[Any]:
    """The cells with a value. openpyxl's iterators create all up to the last formatted one."""
    return [cell for cell in page._cells.values() if cell.value is not None]


def _worksheet(path: Path, sheet: str | int | None, data_only: bool) -> Any:
    import openpyxl

    with path.open("rb") as file:
        sheets = openpyxl.load_workbook(file, data_only=data_only).worksheets
    if sheet is None:
        found = [s for s in sheets if s.sheet_state == "visible" and _has_table(s)] or sheets[:1]
    else:
        found = [s for s in sheets if s.title == sheet]
        found = found or [s for position, s in enumerate(sheets) if str(position) == str(sheet)]
    if len(found) != 1:
        raise InputError(
            f"has the sheets {some(s.title for s in sheets)}. Choose one with {option('sheet')}."
        )
    return found[0]


def _has_table(page: Any) -> bool:
    """Whether two rows have several cells, one of them a number. A sheet of notes has less."""
    cells = _filled(page)
    widths = Counter(cell.row for cell in cells)
    numbers = (
        c for c in cells if c.data_type == "f" or re.fullmatch(r"[-+\d.,e% ]+", str(c.value))
    )
    return sum(w > 1 for w in widths.values()) > 1 and any(widths[c.row] > 1 for c in numbers)


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that make a stored 7 the name "007"."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
