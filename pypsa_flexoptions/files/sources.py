"""From a file to a table of cells. The format is told from the content, not the extension."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pypsa_flexoptions.errors import InputError, option
from pypsa_flexoptions.output.files import opened_netcdf

from .table import (
    MAX_BYTES,
    MAX_CELLS,
    TOP_ROWS,
    Table,
    as_text,
    check_size,
    meanings,
    numbered,
    opens_header,
    split_header,
)
from .workbook import read_workbook

# Bytes that Windows-1252 would turn into nonsense: UTF-8's mark and accents, or another script.
NOT_WESTERN = re.compile(rb"\A\xef\xbb\xbf|[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}")
_UNNAMED = "__xarray_dataarray_variable__"


def load(path: Path, encoding: str | None, sheet: str | int | None) -> Table:
    try:
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"PK\x03\x04":
            return read_workbook(path, sheet)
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
        f"is not text in {' or '.join(candidates)}. Pass its {option('encoding')}, or save it as "
        "CSV, .xlsx, Parquet or netCDF."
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
    return split_header(_without_comments(numbered(grid, "line")), separator)


def _without_comments(grid: pd.DataFrame) -> pd.DataFrame:
    """In AEMO's files each line says whether it is a comment (C), headings (I) or data (D)."""
    return grid[grid[0] != "C"] if set(grid[0]) - {""} == set("CID") else grid


def _parquet(path: Path) -> Table:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    check_size(metadata.num_rows * metadata.num_columns, MAX_CELLS, "cells")
    return _from_frame(pd.read_parquet(path))


def _netcdf(path: Path) -> Table:
    with opened_netcdf(path) as dataset:
        check_size(math.prod(dataset.sizes.values()) * len(dataset), MAX_CELLS, "cells")
        extra = [c for c in dataset.coords if c not in dataset.dims and not meanings(str(c))]
        frame = dataset.drop_vars(extra).to_dataframe()
        said = [f"{name} in {own.attrs.get('units')}" for name, own in dataset.items()]
    remarks = "\n".join(said).replace(_UNNAMED, "value")
    return replace(_from_frame(frame.rename(columns={_UNNAMED: "value"})), remarks=remarks)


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
    return Table(header.apply(as_text), numbered(body, "row"))
