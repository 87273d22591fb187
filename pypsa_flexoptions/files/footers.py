"""The text below a table, which is kept with its titles because it may state a unit or a zone."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from .labels import loose
from .stamps import DATE, time_columns
from .table import TOP_ROWS, Table, as_text

_CREDIT = r"(?i)[#*\s]*(?:(?:sources?|notes?|quellen?|hinweis|stand)\s*:|©|copyright\b)"
_SENTENCE = r"[#*]+ |.*: |.*\w\w\w\.$|(?:.*?\b[^\W\d]+(?: |$)){4}"
_NUMBER = r"(?i)[-+\u2212]?(?:[\d.,]\S*(?: \d\S*)*|inf)"


def without_footer(table: Table, names: Collection[str]) -> Table:
    """The table without the closing rows that are text, which join its remarks."""
    known = set(map(loose, names))
    timed = time_columns(table.header.iloc[-1], table.body)
    lines: list[str] = []
    count = 0
    for position in range(len(table.body) - 1, 0, -1)[:TOP_ROWS]:
        cells = as_text(table.body.iloc[position].astype(object)).str.strip()
        cells = cells[cells != ""]
        if cells.empty or loose(cells.iloc[0]) in known or _has_values(cells):
            break
        lines.append(", ".join(cells))
        # A few words may be a name whose values are missing, unless they stand below times.
        if cells.index[0] in timed or re.match(f"{_CREDIT}|{_SENTENCE}", cells.iloc[0]):
            count = len(lines)
    if not count:
        return table
    body = table.body.iloc[:-count]
    unheaded = table.header.columns[(table.header == "").all()]
    unused = [c for c in unheaded if (as_text(body[c]) == "").all()]  # made by the text's commas
    return replace(
        table,
        header=table.header.drop(columns=unused),
        body=body.drop(columns=unused),
        remarks="\n".join([table.remarks, *reversed(lines[:count])]),
    )


def _has_values(cells: pd.Series) -> bool:
    if re.match(_CREDIT, cells.iloc[0]):
        return False
    return any(re.fullmatch(_NUMBER, cell) or re.match(DATE, cell) for cell in cells)
