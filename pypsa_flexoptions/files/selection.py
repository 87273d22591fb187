"""The part of a table that was asked for."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .labels import loose
from .stamps import are_whole_stamps, time_columns
from .table import Table, are_gaps, as_text, meanings, word

_TOTALS = r"(?:grand)?(?:total|sum|summe|gesamt|average|mean|mittelwert|min|max)(?:imum|s)?:?"
# Text that says how the numbers or the times are to be read is no remark.
_MEANINGFUL = r"(?i)\s*(?:[kg]wh?|mwh|%|p\.?u\.?|utc.*|gmt.*|[a-z]{1,3}[sdep]t|mes?z)\s*"


@dataclass(frozen=True)
class Selection:
    """What the user said about the file's columns and rows."""

    names: Collection[str]
    columns: Mapping[str, str] | Iterable[str] | None
    rows: Mapping[str, Any] | None
    name: str | None

    def apply(self, table: Table, axis: str) -> Table:
        """The table as asked for. Its columns keep their numbers."""
        table = self._rows(table)
        headings = table.header.iloc[-1]
        if self.columns is not None:
            table = self._columns(table, axis)
        elif self.rows:  # a column that rows were chosen by has done its work, unless it is an axis
            used = [_find(headings, heading, "rows") for heading in self.rows]
            table = _without(table, [c for c in used if not meanings(headings[c])])
        table = self._without_remarks(_without_totals(table, self.names))
        return table if self.name is None else self._named(table)

    def _rows(self, table: Table) -> Table:
        for heading, wanted in (self.rows or {}).items():
            cells = as_text(table.body[_find(table.header.iloc[-1], heading, "rows")]).map(loose)
            listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
            keys = as_text(pd.Series(listed, dtype=object)).map(loose)
            if not (known := keys.isin(cells)).all():
                raise InputError(
                    f"no row has {some([listed[known.argmin()]])} under {heading!r}, which holds "
                    f"{some(cells.unique())}. Check {option('rows')}."
                )
            table = replace(table, body=table.body[cells.isin(keys)])
        return table

    def _columns(self, table: Table, axis: str) -> Table:
        asked = [self.columns] if isinstance(self.columns, str) else self.columns or ()
        asked = asked if isinstance(asked, Mapping) else {heading: heading for heading in asked}
        header, old = table.header.copy(), table.header.iloc[-1]
        new = {
            c: str(to) for heading, to in asked.items() for c in _find_all(old, heading, "columns")
        }
        # A time column keeps its heading behind the new one, for that may state its zone.
        timed = [
            c
            for c in time_columns(old.where(~old.index.isin(new), pd.Series(new)), table.body)
            if c in new
        ]
        for column, heading in new.items():
            if heading != old[column]:
                header.loc[header.index[-1], column] = (
                    f"{heading} | {old[column]}" if column in timed else heading
                )
        taken = {m for heading in new.values() for m in meanings(heading)}
        axes = {"name", axis, "probability"} - taken - ({"name"} if self.name else set())
        kept = {*new, *(c for c, h in old.items() if meanings(h) & axes or not h.strip())}
        if all(c in timed or meanings(heading) for c, heading in new.items()):  # no values picked
            kept |= set(old.index.drop(time_columns(old, table.body)))
        if "snapshot" not in taken and not any(are_whole_stamps(table.body[c]) for c in timed):
            kept |= set(time_columns(old, table.body))
        return _without(replace(table, header=header), [c for c in old.index if c not in kept])

    def _without_remarks(self, table: Table) -> Table:
        """Given the network's names, a column of text under another heading can be left out."""
        headings = table.header.iloc[-1]
        known = set(map(loose, self.names))
        if self.columns is not None or not headings.map(loose).isin(known).any():
            return table
        remarks = [
            c
            for c, heading in headings.drop(time_columns(headings, table.body)).items()
            if heading.strip() and not meanings(heading) and loose(heading) not in known
            if is_text(table.body[c])
            and not as_text(table.body[c]).str.fullmatch(_MEANINGFUL).any()
        ]
        return _without(table, remarks)

    def _named(self, table: Table) -> Table:
        headings = table.header.iloc[-1]
        if found := [heading for heading in headings if "name" in meanings(heading)]:
            raise InputError(
                f"the column {some(found)} gives the names. Leave {option('name')} out, or pick "
                f"the other columns with {option('columns')}."
            )
        last = -1  # a number that no column of the file had
        header, body = table.header.copy(), table.body.copy()
        header[last], body[last] = "name", str(self.name)
        return replace(table, header=header, body=body)


def is_text(cells: pd.Series) -> bool:
    """Whether a column has words, and nothing that starts like a number."""
    if cells.dtype.kind in "fiu":
        return False
    distinct = as_text(cells.drop_duplicates())
    distinct = distinct[~are_gaps(distinct)]
    return (
        len(distinct) > 0 and not distinct.str.match(r"(?i)\s*[-+\u2212]?(?:[\d.,]|inf\s*$)").any()
    )


def _find_all(headings: pd.Series, heading: Any, setting: str) -> list[int]:
    found = headings.index[headings == str(heading)]
    found = found if len(found) else headings.index[headings.map(loose) == loose(str(heading))]
    if found.empty:
        raise InputError(
            f"has no column {heading!r}. Check {option(setting)}; the columns are "
            f"{some(headings, 30)}."
        )
    return list(found)


def _find(headings: pd.Series, heading: Any, setting: str) -> int:
    return _find_all(headings, heading, setting)[0]


def _without(table: Table, columns: list[int]) -> Table:
    return replace(
        table, header=table.header.drop(columns=columns), body=table.body.drop(columns=columns)
    )


def _without_totals(table: Table, names: Collection[str]) -> Table:
    """Closing rows that have "Total" or the like where the others have their time or name."""
    headings = table.header.iloc[-1]
    timed = [c for c in time_columns(headings, table.body) if headings[c] not in names]
    keys = timed or [c for c, heading in headings.items() if "name" in meanings(heading)]
    if not keys or table.body.empty:
        return table
    closing = table.body[keys].iloc[-10:].apply(as_text)
    closing = closing.mask(closing.map(loose).isin([*map(loose, names)]), "").map(word)
    totals = closing.apply(lambda cells: cells.str.fullmatch(_TOTALS)).any(axis=1)
    count = int(totals[::-1].cummin().sum())
    return replace(table, body=table.body.iloc[: len(table.body) - count])
