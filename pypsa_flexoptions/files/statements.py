"""What a file says about its times and units, outside the cells that are read.

A time zone, an end of interval or a unit may stand in a heading, a title, a footer or an
attribute, or in a column that was not asked for. Each is used, or the file is refused by naming it.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .labels import loose
from .layout import Layout
from .stamps import DATE, Stamps, edge_of, say_which, times_of_day
from .table import Table, as_text
from .times import agree
from .units import MAYBE_UNIT, POWER, UNIT, unit_of_heading, unit_of_name, units_of_title
from .zones import ZONE, Clock, states_zone

_INTERVAL = r"(?:hour|interval|period)"
_ENDING = re.compile(
    rf"(?im){_INTERVAL}[-_ ]?end(?:ing|ed)\b(?!:?{DATE.removeprefix('(?i)')})"
    rf"|end[- ]of[- ](?:the |each )?(?:half[- ]|quarter[- ])?{_INTERVAL}"
)
_MAYBE_ENDING = re.compile(
    rf"(?i)(?:\btimes|stamps?|stamped|labell?ed)\b[^.,;\n]*\b(?:end|ends|ending)\b"
    rf"|{_INTERVAL}[-_ ]?ende?\b(?![:,= ]*\d)|zeitstempel[^.,;\n]*ende\b"
)
_WITH_OFFSET = r".*\d:\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)\s*"


class Statements:
    """Those of the `whole` table, of which only the part `read` was asked for."""

    def __init__(self, whole: Table, read: Table, layout: Layout) -> None:
        self._header = whole.header
        self._headings = whole.header.iloc[-1]
        self._body = whole.body[whole.body.index.isin(read.body.index)]
        self._layout = layout
        self._labels = [c for c in whole.body if c in read.body and c not in layout.values]
        self._own: dict[int, str] = {}  # by column, as from "electricity in kW"
        text = whole.remarks
        for column, heading in self._headings.items() if text else ():
            about = rf"(?<!\w){re.escape(heading)}\"?(?: in |\s*[:=]\s*\"?)({MAYBE_UNIT}|{ZONE})"
            if heading.strip() and (found := re.search(about, text)):
                self._own[column] = found[1]
                text = re.sub(about, "", text)
        self._zones = re.findall(rf"(?<!\d )(?<!\d)({ZONE})", text)  # not "made at 12:00 UTC"
        self._with_offsets = []
        for column in whole.body.columns.difference(read.body.columns):
            if whole.body[column].dtype.kind in "fiu":
                continue
            cells = as_text(self._body[column].drop_duplicates()).str.strip()
            is_headed = re.fullmatch("(?i)units?|einheit", self._headings[column].strip())
            if all(re.fullmatch(MAYBE_UNIT if is_headed else UNIT, cell) for cell in cells):
                text += "".join(f"\nunit: {cell}" for cell in cells)
            elif all(re.fullmatch(ZONE, cell) for cell in cells):
                self._zones += cells.tolist()
            elif all(_ENDING.fullmatch(cell) for cell in cells):
                text += "".join(f"\n{cell}" for cell in cells)
            elif (cells[:9].str.match(DATE) & cells[:9].str.fullmatch(_WITH_OFFSET)).all():
                self._with_offsets.append(self._headings[column])
        own = (self._own[column] for column in read.body if column in self._own)
        self._zones = [said for said in own if re.fullmatch(ZONE, said)] or self._zones
        self._text = text

    def times(self, stamps: Stamps, clock: Clock) -> Stamps:
        """The stamps, with what the rest of the file says of them in their heading."""
        if not stamps.edge:
            stamps = self._with_end(stamps)
        if not states_zone(stamps.heading):
            heading = " ".join([stamps.heading, *dict.fromkeys(self._zones)])
            stamps = replace(stamps, heading=heading)
        has_zone = bool(clock.file_timezone) or _has_zone(stamps.heading, stamps.cells)
        if self._with_offsets and not has_zone:
            raise InputError(
                f"the column {some(self._with_offsets)} states a UTC offset, and the times that "
                f"are read have none. Head it 'snapshot' with {option('columns')}, or pass "
                f"{option('file_timezone')}."
            )
        # A table with a row for each day repeats its lines, and has no second time for each value.
        if stamps.columns and self._body.index.is_unique:
            for column in self._body.columns.difference([*stamps.columns, *self._layout.values]):
                self._check_second_times(column, stamps, has_zone, clock)
        return stamps

    def _with_end(self, stamps: Stamps) -> Stamps:
        text = "\n".join([self._text, *self._headings[self._layout.values.columns]])
        if ending := _ENDING.search(text):
            return replace(stamps, heading=f"{stamps.heading} {ending[0]}", edge="end")
        if doubt := _MAYBE_ENDING.search(text):
            raise InputError(f"{doubt[0]!r} may mean that the times end intervals. {say_which()}")
        return stamps

    def _check_second_times(
        self, column: int, stamps: Stamps, has_zone: bool, clock: Clock
    ) -> None:
        """Times that state a zone or an end, where `stamps` state none, must bear them out."""
        heading = self._headings[column]
        cells = times_of_day(heading, self._body[column])
        if cells.empty:
            return
        edge = edge_of(heading, cells, default="end")
        tells_end = edge == "end" and not stamps.edge
        tells_zone = _has_zone(heading, cells) and not has_zone
        if tells_zone and not clock.timezone:
            clock.zone_under(heading)  # which warns that the times are taken as they stand
            tells_zone = False
        if not (tells_end or tells_zone):
            return
        remedy = (
            f"Head it 'snapshot' with {option('columns')} to read it instead. Or say what the "
            f"times under {stamps.heading!r} are: head them 'start' or 'end', and pass their "
            f"{option('file_timezone')}."
        )
        try:
            is_borne_out = agree(stamps, Stamps(cells, heading, edge or stamps.edge), clock)
        except InputError as error:
            raise InputError(f"in the column {heading!r}, {error} {remedy}") from error
        if not is_borne_out:
            raise InputError(
                f"the column {heading!r} gives other times than those that are read. {remedy}"
            )

    def units(self, names: Collection[str], per_unit: bool) -> list[str]:
        """Each column's. A heading that becomes a name as it stands keeps its unit."""
        columns = self._layout.values.columns
        becomes = self._layout.columns.get("name", [None] * len(columns))
        known = set(map(loose, names))
        upper = self._header.iloc[0].replace("", None).ffill().fillna("")
        units = []
        for column, name in zip(columns, becomes, strict=True):
            headings = [self._headings[column], *([upper[column]] if len(self._header) > 1 else [])]
            stated = [
                unit_of_name(heading)
                if loose(heading) in known
                else unit_of_heading(heading, per_unit)
                for heading in headings
                if heading != name
            ]
            if name in headings and unit_of_name(name):
                stated.append("MW")
            if column in self._own and not any(stated):
                stated += units_of_title(f"in {self._own[column]}", per_unit)
            units.append(next(filter(None, stated), None))
        common = "MW" if all(units) else self._common_unit(per_unit)
        return [unit or common for unit in units]

    def priced_per(self) -> list[str]:
        """The units behind the prices in a title, as in "ct/kWh"."""
        return re.findall(rf"(?:/|per) ?({POWER})", self._text)

    def _common_unit(self, per_unit: bool) -> str:
        """That of the columns which state none, from a title or the heading of the labels."""
        corners = (unit_of_heading(self._headings[c], percent=True) for c in self._labels)
        stated = [*units_of_title(self._text, per_unit), *filter(None, corners)]
        units = {unit.lower(): unit for unit in stated}
        if len(units) > 1:
            raise InputError(
                f"states the units {some(units.values())}, and not which column has "
                f"which. Put the unit in each heading, or pick rows with {option('rows')}."
            )
        return next(iter(units.values()), "MW")


def _has_zone(heading: str, cells: pd.Series) -> bool:
    return states_zone(heading) or bool(as_text(cells[:1]).str.fullmatch(_WITH_OFFSET).any())
