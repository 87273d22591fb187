"""What a file says about its times and units, outside the cells that are read.

A time zone, an end of interval or a unit may stand in a title, in an attribute, or in a column
that was not asked for. Each is used, or the file is refused by naming it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .stamps import DATE, HOUR, START, Stamps
from .table import Table, as_text
from .zones import ZONE, Clock, states_zone

_POWER = r"(?i:[kmg]wh?)(?![A-Za-z/])"
_UNIT = re.compile(rf"(?<![\dA-Za-z/])(?<!\d )(?<!per ){_POWER}")  # "a 900 kW turbine" is none
_UNIT_OF_HEADING = re.compile(rf"(?:[(\[_]|in )\s*({_POWER})")
_IN_MW = {"k": 1e-3, "m": 1.0, "g": 1e3}
_ENDING = r"(?i)(?:hour|interval|period)[- ]ending|end of (?:the |each )?(?:hour|interval|period)"
_WITH_OFFSET = r".*\d:\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)\s*"


class Statements:
    """Those of the `whole` table, of which only the part `read` was asked for."""

    def __init__(self, whole: Table, read: Table) -> None:
        self._headings, text = whole.header.iloc[-1], whole.remarks
        self._own: dict[int, str] = {}  # by column, as from "electricity in kW"
        for column, heading in self._headings.items() if text else ():
            about = rf"(?<!\w){re.escape(heading)}\"?(?: in |\s*[:=]\s*\"?)({_POWER}|{ZONE})"
            if heading.strip() and (found := re.search(about, text)):
                self._own[column], text = found[1], re.sub(about, "", text)
        self._units = {unit.lower(): unit for unit in _UNIT.findall(text)}
        self._zones = re.findall(rf"(?<!\d )(?<!\d)({ZONE})", text)  # not "made at 12:00 UTC"
        self._ending, self._with_offsets = re.findall(_ENDING, text), []
        is_read = whole.body.index.isin(read.body.index)
        for column in whole.body.columns.difference(read.body.columns):
            if whole.body[column].dtype.kind in "fiu":
                continue
            cells = as_text(whole.body[column][is_read].drop_duplicates()).str.strip()
            if all(re.fullmatch(_POWER, cell) for cell in cells):
                self._units |= {unit.lower(): unit for unit in cells}
            elif all(re.fullmatch(ZONE, cell) for cell in cells):
                self._zones += cells.tolist()
            elif (cells[:9].str.match(DATE) & cells[:9].str.fullmatch(_WITH_OFFSET)).all():
                self._with_offsets.append(self._headings[column])
        own = (self._own[column] for column in read.body if column in self._own)
        self._zones = [said for said in own if re.fullmatch(ZONE, said)] or self._zones

    def times(self, stamps: Stamps, clock: Clock) -> Stamps:
        """The stamps, with what the rest of the file says of them in their heading."""
        if self._ending and not stamps.are_counted and not START.search(stamps.heading):
            stamps = replace(stamps, heading=f"{stamps.heading} {self._ending[0]}", ending=True)
        if states_zone(stamps.heading):
            return stamps
        is_bare = not as_text(stamps.cells[:1]).str.fullmatch(_WITH_OFFSET).any()
        if self._with_offsets and is_bare and not (self._zones or clock.file_timezone):
            raise InputError(
                f"the column {some(self._with_offsets)} states a UTC offset, and the times that "
                f"are read have none. Head it 'snapshot' with {option('columns')}, or pass "
                f"{option('file_timezone')}."
            )
        return replace(stamps, heading=" ".join([stamps.heading, *dict.fromkeys(self._zones)]))

    def units(self, columns: Iterable[int], named: Iterable[int]) -> list[str]:
        """Each column's. The `named` ones keep their heading as a name, and with it its unit."""
        units, kept = [], set(named)
        for column in columns:
            in_heading = _UNIT_OF_HEADING.search(self._headings.get(column, ""))
            if in_heading:
                units.append("MW" if column in kept else in_heading[1])
            elif re.fullmatch(_POWER, self._own.get(column, "")):
                units.append(self._own[column])
            elif len(self._units) > 1:
                raise InputError(
                    f"states the units {some(self._units.values())}, and not which column has "
                    f"which. Put the unit in each heading, or pick rows with {option('rows')}."
                )
            else:
                units.append(next(iter(self._units.values()), "MW"))
        return units


def to_megawatts(units: list[str], snapshots: pd.Index | None) -> np.ndarray:
    """What each column is multiplied by. Energy is spread over the time between the rows."""
    is_energy, hours = np.array([unit[-1] in "hH" for unit in units]), 1.0
    if is_energy.any():
        dated = isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1
        steps = pd.Series(snapshots).diff().dropna() / HOUR if dated else pd.Series([np.nan])
        # Longer steps are gaps if they are rare, and otherwise a change of resolution.
        hours = steps.min()
        if not (steps == hours).mean() > 0.5 or ((steps > hours).rolling(3).sum() == 3).any():
            raise InputError(
                f"{units[is_energy.argmax()]} is energy, and the rows are not evenly spaced in "
                "time. Give MW, or split the file where its resolution changes."
            )
    return np.array([_IN_MW[unit[0].lower()] for unit in units]) / np.where(is_energy, hours, 1.0)
