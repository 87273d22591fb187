"""CSV files that are safe to open in a spreadsheet. This module knows no stage of the market."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike

import pandas as pd

from pypsa_flexoptions.output.files import check_output, staged

_FORMULA = ("=", "+", "-", "@")


def write_tables(tables: Mapping[str, object], folder: str | PathLike[str]) -> None:
    """Write `<name>.csv` for each DataFrame and Series among `tables`, and none for None."""
    with staged(check_output(folder, folder=True), absent_files(tables)) as scratch:
        for name, table in tables.items():
            if isinstance(table, pd.DataFrame | pd.Series):
                numbered = table.index.names == [None]
                # With a byte-order mark, Excel reads the names as UTF-8.
                _as_text(pd.DataFrame(table)).to_csv(
                    scratch / f"{name}.csv", index=not numbered, encoding="utf-8-sig"
                )


def absent_files(tables: Mapping[str, object]) -> list[str]:
    """Those that another run may have written, and this one does not."""
    return [f"{name}.csv" for name, table in tables.items() if table is None]


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(index=_defused, columns=_defused)
    for column in table.select_dtypes(["object", "string", "category"]):
        table[column] = table[column].map(_defused)
    return table


def _defused(value: object) -> object:
    """Text that a spreadsheet would run gets a leading apostrophe. Numbers stay as they are."""
    risky = isinstance(value, str) and (value.lstrip().startswith(_FORMULA) or value[:1] in "\t\r")
    return f"'{value}" if risky and value else value
