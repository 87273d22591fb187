"""Which columns give the time, and one stamp for each row from however many there are."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pypsa_flexoptions.errors import InputError, option, some

from .table import are_gaps, as_text, meanings, refuse, word

HOUR = pd.Timedelta(hours=1)
DATE = (
    r"(?i)\s*(?:\d{1,4}[-./] ?\d\d?[-./] ?\d{1,4}(?:$|[t ,_])"
    r"|\d\d?[-. ]+[a-z]{3,9}[-., ]+\d\d|[a-z]{3,9} \d\d?,? \d{4})"
)
_CLOCK = r"\s*\d\d?:\d\d"
_SPAN = r"(?:interval+|period|hour|time|date|datum|zeit|stamp|valid|utc|gmt|local)"
_START = re.compile(rf"start|begin|anfang|d[eé]but|\b{_SPAN}*(?:from|von){_SPAN}*\b")
_END = re.compile(
    rf"\b(?:\w*{_SPAN})?(?:end(?:e|s|ed)?|einde?|fin|slutt?){_SPAN}*\b|ending|終了"
    rf"|\b{_SPAN}*(?:(?<!ed )to|bis|until|till|thru|through|hasta|he){_SPAN}*\b"
)
_LIKE_END = re.compile(r"(?<![ck]al)(?<!week)end|finish|\bstop|\bclos(?:e|ing)|preceding")
_HOUR_ENDING = r"hourend(?:ing)?|he"
_PARTS = ("year", "month", "day")
_PERIODS = rf"period|interval|settlementperiod|hour|{_HOUR_ENDING}"
_MARKS = ("dst", "dstflag", "repeatedhourflag")
_PER_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class Stamps:
    """A cell for each row or column. The heading may state a zone."""

    cells: pd.Series
    heading: str = ""
    edge: str = ""  # "start" or "end" of the intervals, if the file says which the cells mark
    columns: tuple[int, ...] = ()  # of the file, from which the cells were made
    elapsed: pd.Series | None = None  # if the cells are days: the minutes since local midnight

    @property
    def hourly(self) -> bool:
        return bool(re.search(r"hourend|^he\b", word(self.heading)))


def look_like_dates(cells: pd.Series) -> bool:
    return len(cells) > 0 and bool(as_text(cells[:1]).str.match(DATE).all())


def look_like_clocks(cells: pd.Series) -> bool:
    return len(cells) > 0 and bool(as_text(cells[:1]).str.match(_CLOCK).all())


def _has_clock(cells: pd.Series) -> bool:
    """Whether cells give a time of day. A spreadsheet's dates all have midnight, which is none."""
    text = as_text(cells[:500]).str.removesuffix(" 00:00:00")
    return bool(text.str.contains(r"\d:\d\d").any())


def are_whole_stamps(cells: pd.Series) -> bool:
    return look_like_dates(cells) and _has_clock(cells)


def times_of_day(heading: str, cells: pd.Series) -> pd.Series:
    """The filled cells, if they have a time of day or number the hours that end. Else none."""
    if re.fullmatch(_HOUR_ENDING, _role(heading)):
        cells = as_text(cells).str.replace(r"^\s*(\d\d?)(?:\.0+)?\s*$", r"\1:00", regex=True)
    if cells.dtype.kind in "fiu":
        return cells[:0]
    cells = cells[~are_gaps(cells)]
    return cells if are_whole_stamps(cells) or look_like_clocks(cells) else cells[:0]


def edge_of(heading: str, cells: pd.Series, default: str | None = None) -> str:
    """Whether a column of times says that it has the "start" or the "end" of intervals, or "".

    The user's heading counts before the file's, and words in brackets count last. A heading that
    leaves a doubt gives the `default`, and is refused if there is none.
    """
    if as_text(cells[:1]).str.contains(":[0-9].*(?: [-\u2013] .*:|/[0-9]{4}-)").any():
        return "start"  # the cells hold whole intervals
    for part in re.split(r" \| |[(\[]", heading):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[\W\d_]+", " ", part).lower()
        starts = _START.search(words)
        ends = _END.search(words)
        if bool(starts) != bool(ends):
            return "start" if starts else "end"
        if ends or _LIKE_END.search(words):
            if default is None:
                raise InputError(f"{heading!r} may head the ends of intervals. {say_which()}")
            return default
    return ""


def say_which() -> str:
    return f"Head the column of times 'start' or 'end' with {option('columns')}."


def _role(heading: str) -> str:
    """The heading as a word, without a zone in brackets or the heading that it replaces."""
    return word(re.split(r" \| |[(\[]", heading)[0])


def _heads_times(heading: str) -> bool:
    new, is_renamed, _ = heading.partition(" | ")
    return "snapshot" in meanings(new) or (bool(is_renamed) and word(new) in ("start", "end"))


def time_columns(headings: pd.Series, body: pd.DataFrame) -> list[Any]:
    """Those with a known heading, and dates and clock times under any."""
    roles = headings.map(_role)
    other = headings.index[[not meanings(heading) for heading in headings]]
    found = {c for c, h in headings.items() if _heads_times(h)}
    first = as_text(body[other].iloc[0]) if len(body) else pd.Series([], dtype="str")
    dates = first.index[first.str.match(DATE)]
    found |= set(dates.intersection(other[:2])) or (set() if found else set(dates))
    found |= set(roles.index[roles.str.fullmatch("(?:hour|interval)end(?:ing)?")])
    if parts := set(_PARTS) <= set(roles):
        found |= set(roles.index[roles.isin([*_PARTS, "minute"])])
    if found:
        found |= set(first.index[first.str.match(_CLOCK)])
        found |= set(roles.index[roles.isin(_MARKS)])
        if parts or not any(_has_clock(body[c]) for c in found):
            dated = parts or any(look_like_dates(body[c]) for c in found)
            found |= set(roles.index[roles.str.fullmatch(_PERIODS)] if dated else ())
    return [c for c in headings.index if c in found]


def join_stamps(headings: pd.Series, body: pd.DataFrame) -> Stamps:
    """From the time columns. A repeated hour is told by the rows' order, not by its mark."""
    headings = headings[~headings.map(_role).isin(_MARKS)]
    edges = pd.Series({c: edge_of(heading, body[c]) for c, heading in headings.items()})
    if any(_has_clock(body[c]) for c in headings.index[edges != "end"]):
        headings = headings[edges != "end"]  # `statements` holds the ends against the starts
    edge = min(set(edges[headings.index]) - {""}, default="")  # "end" comes before "start"
    said = Stamps(body[headings.index[0]], " ".join(headings), edge, tuple(headings.index))
    columns = {_role(heading): body[c] for c, heading in headings.items()}
    repeated = len(columns) < len(headings)
    if set(_PARTS) <= columns.keys():
        year, month, day = (as_text(columns.pop(part)).str.strip() for part in _PARTS)
        columns = {"date": year + "-" + month + "-" + day, **columns}
        if {"hour", "minute"} <= columns.keys():
            minutes = as_text(columns.pop("minute")).str.strip().str.zfill(2)
            columns["hour"] = as_text(columns["hour"]).str.strip() + ":" + minutes
    pairs = [(_role(h), body[c]) for c, h in headings.items()] if repeated else [*columns.items()]
    if len(pairs) == 1:
        return replace(said, cells=pairs[0][1])
    for (_, date), (role, clock) in (pairs, pairs[::-1]) if len(pairs) == 2 else ():
        days = as_text(date).str.removesuffix(" 00:00:00")
        if look_like_clocks(clock):
            return replace(said, cells=days + " " + as_text(clock))
        if re.fullmatch(_PERIODS, role):
            return _counted(days, clock, role, replace(said, edge="start"))
    raise InputError(
        f"the columns {some(headings)} all give the snapshot. Keep one, or a date and a time like "
        f"14:00, or head one of them 'snapshot' with {option('columns')}."
    )


def _counted(days: pd.Series, cells: pd.Series, role: str, said: Stamps) -> Stamps:
    """The times at which numbered hours or periods of a day start."""
    numbers = pd.to_numeric(
        as_text(cells).str.extract(r"^\s*(\d{1,4})(?:[.,]0+)?\s*(?:\*|DST)?\s*$")[0]
    )
    refuse(cells, numbers.isna(), f"is no number of the day's {role}. Mend or remove the row.")
    first, count = 1, 24 if role == "hour" or re.fullmatch(_HOUR_ENDING, role) else numbers.max()
    if count not in _PER_DAY and count * 24 / 25 in _PER_DAY:
        count = count * 24 // 25
    if role == "hour" and numbers.min() == 0:
        first = 0
    elif count not in _PER_DAY or numbers.min() < 1 or (role == "hour" and numbers.max() < 24):
        raise InputError(
            f"the {role}s run from {numbers.min():g} to {numbers.max():g}, which leaves open when "
            "each starts. Give whole days counted from 1, or head the column 'hour ending' with "
            f"{option('columns')} if it is that."
        )
    # Where periods are counted through a clock change, the later ones do not follow the clock.
    last = numbers.groupby(days.to_numpy()).transform("max") - first + 1
    short = (last == count * 23 / 24) & (days != days.iloc[-1]) & (days != days.iloc[0])
    minutes = ((numbers - first) * 1440 // count).astype(int)
    if (short | (last > count)).any():
        return replace(said, cells=days, elapsed=minutes)
    clocks = as_text(minutes // 60) + ":" + as_text(minutes % 60).str.zfill(2)
    return replace(said, cells=days + " " + clocks)
