"""From a file to a table of cells. The format is told from the content, not the extension."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.errors import InputError, some

from .table import TOP_ROWS, Table, as_text, meanings, opens_header, split_header

MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000

# Bytes that Windows-1252 would turn into nonsense: UTF-8's mark and accents, or another script.
NOT_WESTERN = re.compile(rb"\A\xef\xbb\xbf|[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}")


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{size:,} {unit} are above the limit of {limit:,}. Split the file by period."
        )


def load(path: Path, encoding: str | None, sheet: str | int | None) -> Table:
    try:
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"PK\x03\x04":
            return _excel(path, sheet)
        if start == b"PAR1":
            return _parquet(path)
        if start in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return _netcdf(path)
        return _csv(_decode(path.read_bytes(), encoding))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, SyntaxError, csv.Error, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot be read ({str(error).strip()}). Check the path, and that the file is an "
            "undamaged CSV, .xlsx, Parquet or netCDF file."
        ) from error


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding:
        candidates = [encoding]
    elif data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif b"\0" in data[:2]:
        candidates = ["utf-16-le" if data[0] else "utf-16-be"]
    elif not data.isascii() and NOT_WESTERN.search(data):
        candidates = ["utf-8"]
    else:
        candidates = ["utf-8", "cp1252"]
    for candidate in candidates:
        try:
            text = data.decode(candidate)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff")
    raise InputError(
        f"is not text in {' or '.join(candidates)}. Pass its encoding=, or save it as CSV, "
        ".xlsx, Parquet or netCDF."
    )


def _csv(text: str) -> Table:
    text = re.sub(r"\Asep=.", "", text)  # Excel's hint; the separator is found below
    stream = io.StringIO(text, newline=None)
    sample = [stream.readline() for _ in range(TOP_ROWS)]
    splits = {s: list(csv.reader(sample, delimiter=s, skipinitialspace=True)) for s in "\t;|,"}
    # Decimal commas split every row but the header, so finding a header counts for most.
    separator = max(
        splits,
        key=lambda s: (any(map(opens_header, splits[s])), sum(len(r) > 1 for r in splits[s])),
    )
    width = max(1, *map(len, splits[separator]))
    check_size(width * text.count("\n"), MAX_CELLS, "cells")
    stream.seek(0)
    grid = pd.read_csv(
        stream,
        sep=separator,
        names=range(width),
        dtype="str",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=bool(re.search(f'[{separator}] +"', text)),  # else spaces are kept
    )
    return split_header(_numbered(grid, "line"), separator)


def _excel(path: Path, sheet: str | int | None) -> Table:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "unpacked bytes")
    cells = _worksheet(path, sheet, data_only=False)
    formulas = [cell.coordinate for row in cells for cell in row if cell.data_type == "f"]
    if formulas:
        cells = _worksheet(path, cells.title, data_only=True)
        if stale := [
            at for at in formulas if cells[at].value is None and cells[at].data_type == "n"
        ]:
            raise InputError(
                f"the formulas in {some(stale)} have no stored result. Open the workbook in a "
                "spreadsheet program and save it."
            )
    grid = np.array([[_shown(cell) for cell in row] for row in cells], dtype=object, ndmin=2)
    for merged in cells.merged_cells.ranges:
        left, top, right, bottom = merged.bounds
        if left == right or left > 1:  # but not a title across the table
            grid[top - 1 : bottom, left - 1 : right] = grid[top - 1, left - 1]
    return split_header(_numbered(pd.DataFrame(grid, dtype=object), "row"))


def _worksheet(path: Path, sheet: str | int | None, data_only: bool) -> Any:
    import openpyxl

    with path.open("rb") as file:
        sheets = openpyxl.load_workbook(file, data_only=data_only).worksheets
    if sheet is None:
        found = [s for s in sheets if s.sheet_state == "visible" and s.max_row > 1] or sheets[:1]
    else:
        found = [s for position, s in enumerate(sheets) if sheet in (position, s.title)]
    if len(found) != 1:
        raise InputError(f"has the sheets {some(s.title for s in sheets)}. Choose one with sheet=.")
    check_size(found[0].max_row * found[0].max_column, MAX_CELLS, "cells")
    return found[0]


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that make a stored 7 the name "007"."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _parquet(path: Path) -> Table:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_size(metadata.num_rows * metadata.num_columns, MAX_CELLS, "cells")
    return _from_frame(pd.read_parquet(path))


def _netcdf(path: Path) -> Table:
    with xr.open_dataset(path, engine="netcdf4") as dataset:
        check_size(math.prod(dataset.sizes.values()) * len(dataset), MAX_CELLS, "cells")
        extra = [c for c in dataset.coords if c not in dataset.dims and not meanings(str(c))]
        frame = dataset.drop_vars(extra).to_dataframe()
    return _from_frame(frame.rename(columns={"__xarray_dataarray_variable__": "value"}))


def _from_frame(frame: pd.DataFrame) -> Table:
    """Lay a frame out as `to_csv` would, keeping the types of its values."""
    index, columns = frame.index, frame.columns
    corners = [index.names] if columns.nlevels == 1 else [[name] for name in columns.names]
    rows = [[*corner, *columns.get_level_values(i)] for i, corner in enumerate(corners)]
    header = pd.DataFrame(rows, pd.Index(range(1, len(rows) + 1), name="header row"), dtype=object)
    parts = [index.to_frame(index=False), frame.reset_index(drop=True)]
    body = pd.concat([p.set_axis(range(p.shape[1]), axis=1) for p in parts], axis=1)
    if len(rows) > 2 or header.shape[1] != body.shape[1]:
        raise InputError("has too many levels of labels. Stack the columns into rows.")
    body = body.set_axis(header.columns, axis=1)
    return Table(header.apply(as_text), _numbered(body, "row"))


def _numbered(grid: pd.DataFrame, unit: str) -> pd.DataFrame:
    return grid.set_axis(pd.RangeIndex(1, len(grid) + 1, name=unit))
