"""The part of a table that was asked for, and the units that its headings state."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .labels import loose
from .stamps import HOUR, time_columns
from .table import Table, are_gaps, as_text, meanings, word

_UNIT = re.compile(r"(?i)(?:[(\[_]|in )\s*([kmg])w(h?)(?![a-z])")
_IN_MW = {"k": 1e-3, "m": 1.0, "g": 1e3}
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

    def apply(self, table: Table, axis: str) -> tuple[Table, dict[int, str]]:
        """The table as asked for, and by column the heading that it had if that is replaced."""
        table = self._rows(table)
        lost: dict[int, str] = {}
        headings = table.header.iloc[-1]
        if self.columns is not None:
            table, lost = self._columns(table, axis)
        elif self.rows:  # a column that rows were chosen by has done its work, unless it is an axis
            used = [_find(headings, heading, "rows") for heading in self.rows]
            table = _without(table, [c for c in used if not meanings(headings[c])])
        table = self._without_remarks(_without_totals(table, self.names))
        if self.name is not None:
            table, lost = self._named(table), {**headings[table.header.columns].to_dict(), **lost}
        return table, lost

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

    def _columns(self, table: Table, axis: str) -> tuple[Table, dict[int, str]]:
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
        if "snapshot" not in taken:
            kept |= set(time_columns(old, table.body))
        table = _without(replace(table, header=header), [c for c in old.index if c not in kept])
        return table, {c: old[c] for c, heading in new.items() if heading != old[c]}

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
                "the other "
                f"columns with {option('columns')}."
            )
        last = headings.index.max() + 1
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


def to_megawatts(headings: Iterable[str], snapshots: pd.Index | None) -> np.ndarray:
    """What each column is multiplied by. Energy is spread over the time between the rows."""
    factors = []
    for heading in headings:
        prefix, energy = unit.groups() if (unit := _UNIT.search(heading)) else ("m", "")
        hours = 1.0
        if energy:
            dated = isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1
            steps = pd.Series(snapshots).diff().dropna() / HOUR if dated else pd.Series([np.nan])
            # Longer steps are gaps if they are rare, and otherwise a change of resolution.
            if not (steps == (hours := steps.min())).mean() > 0.5 or _lasts(steps > hours):
                raise InputError(
                    f"{heading!r} is energy, and the rows are not evenly spaced in time. Give MW, "
                    "or split the file where its resolution changes."
                )
        factors.append(_IN_MW[prefix.lower()] / hours)
    return np.array(factors)


def _lasts(flags: pd.Series) -> bool:
    return bool((flags.rolling(3).sum() == 3).any())


def _find_all(headings: pd.Series, heading: Any, setting: str) -> list[int]:
    found = headings.index[headings == str(heading)]
    found = found if len(found) else headings.index[headings.map(loose) == loose(str(heading))]
    if found.empty:
        raise InputError(
            f"has no column {heading!r}. Check {setting}=; the columns are {some(headings, 30)}."
        )
    return list(found)


def _find(headings: pd.Series, heading: Any, setting: str) -> int:
    return _find_all(headings, heading, setting)[0]


def _without(table: Table, columns: list[int]) -> Table:
    return replace(
        table, header=table.header.drop(columns=columns), body=table.body.drop(columns=columns)
    )


def _without_totals(table: Table, names: Collection[str]) -> Table:
    """Closing rows that have "Total" or the like where the others have their time."""
    headings = table.header.iloc[-1]
    timed = [c for c in time_columns(headings, table.body) if headings[c] not in names]
    if not timed or table.body.empty:
        return table
    closing = table.body[timed].iloc[-10:].apply(as_text).map(word)
    totals = closing.apply(lambda cells: cells.str.fullmatch(_TOTALS)).any(axis=1)
    count = int(totals[::-1].cummin().sum())
    return replace(table, body=table.body.iloc[: len(table.body) - count])
