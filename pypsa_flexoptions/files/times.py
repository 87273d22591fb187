"""From cells to snapshots: naive times in the network's zone, or integers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, option

from .stamps import HOUR, Stamps, look_like_clocks
from .table import as_text, refuse
from .zones import SUFFIXES, Clock, offset

COMPACT = r"^((?:19|20)\d\d[01]\d[0-3]\d)[t ]?([0-2]\d)([0-5]\d)?([0-5]\d)?(z?)$"
STAMP = (
    r"^(?P<date>.*?)(?:[t ,_]+(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    rf" ?\(?(?P<zone>z|utc|gmt|{'|'.join(SUFFIXES)}|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?\)?)?$"
)
# What follows a start: the end of its interval, or the mark on a repeated hour.
TRAILER = r"(:\d\d\S*(?: [ap]m| \(?[a-z]+\)?)??)(?: [-\u2013] .*:\d\d.*|/\d{4}-.*| dst| ?\*)$"
PLAIN_DATES = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%d %b %y"]
DAY_FIRST, MONTH_FIRST = ["%d %m %Y", "%d %m %y"], ["%m %d %Y", "%m %d %y"]


def _as_written(stamps: Stamps, clock: Clock) -> pd.Index:
    """The start of each cell's interval, on the file's own clock."""
    cells = stamps.cells
    refuse(cells, cells.isna(), "is no time. Fill it in, or remove the row.")
    times = pd.Index(cells)
    if not isinstance(times, pd.DatetimeIndex):
        distinct = cells.drop_duplicates()
        times = _parse(as_text(distinct).str.strip(), stamps.heading, clock.dayfirst)
        times = times[pd.factorize(cells)[0]]
    if not isinstance(times, pd.DatetimeIndex):
        return times
    times = times.as_unit("us")
    if times.tz is None:
        times = times.round("s")  # a spreadsheet's sums of hours drift by milliseconds
    if stamps.elapsed is not None:
        return _since_midnight(times, stamps, clock)
    if stamps.edge == "end":
        step = times.unique().sort_values().diff().min()
        step = HOUR if stamps.hourly and not step < HOUR else step
        refuse(cells[:1], [pd.isna(step)], "ends an interval of unknown length. Give its start.")
        times -= step
    return times


def _since_midnight(days: pd.DatetimeIndex, stamps: Stamps, clock: Clock) -> pd.DatetimeIndex:
    """Periods that are counted through days of 23 and 25 hours."""
    assert stamps.elapsed is not None
    if not (zone := clock.zone_under(stamps.heading)):
        raise InputError(
            "counts periods through days of 23 or 25 hours. Pass the zone of its clock as "
            f"{option('file_timezone')}, and that of the network as {option('timezone')}."
        )
    minutes = stamps.elapsed[stamps.cells.index].to_numpy()
    times = days.tz_localize(zone) + pd.to_timedelta(minutes, "min")
    is_later = times.tz_localize(None).normalize() != days
    refuse(stamps.cells, is_later, f"has more periods than that day has in {zone}.")
    return times


def skipped_times(stamps: Stamps, clock: Clock) -> np.ndarray:
    """Which cells name a time that the file's clock never shows."""
    times = _as_written(stamps, clock)
    if not isinstance(times, pd.DatetimeIndex) or times.tz or not clock.timezone:
        return np.zeros(len(times), bool)
    return times.tz_localize(clock.zone_under(stamps.heading) or clock.timezone, True, "NaT").isna()


def agree(stamps: Stamps, second: Stamps, clock: Clock) -> bool:
    """Whether a second column of times fits the intervals that `stamps` start.

    One that does not keep step with them, such as the time a forecast was made, is no objection.
    """
    ours = _as_written(stamps, clock)
    if not isinstance(ours, pd.DatetimeIndex):
        return True
    ours = ours[stamps.cells.index.isin(second.cells.index)]
    cells = second.cells
    if lacks_dates := look_like_clocks(cells):
        cells = ours.strftime("%Y-%m-%d ").to_numpy() + as_text(cells).str.strip()
    theirs = _as_written(Stamps(cells), clock)
    if theirs.nunique() == 1 < ours.nunique() and not second.hourly:
        return True

    zone = clock.zone_under(stamps.heading) or clock.timezone or "UTC"
    try:
        their_zone = replace(clock, file_timezone=None).zone_under(second.heading)
    except InputError:  # only `file_timezone` can say what "CET" means
        their_zone = clock.zone_under(second.heading)
    starts = _in_utc(ours, zone)
    gaps = (_in_utc(theirs, their_zone or zone) - starts).dropna()
    if lacks_dates:
        gaps %= 24 * HOUR
    elif gaps.max() - gaps.min() > HOUR:
        return True
    if second.edge != "end":
        return bool((gaps == pd.Timedelta(0)).all())
    distinct = starts.dropna().drop_duplicates().sort_values()
    lengths = (-distinct.diff(-1)).ffill().fillna(HOUR).set_axis(distinct)
    if second.hourly:
        lengths = lengths.clip(lower=HOUR)
    return bool(((gaps > pd.Timedelta(0)) & (gaps <= starts[gaps.index].map(lengths))).all())


def _in_utc(times: pd.DatetimeIndex, zone: str) -> pd.Series:
    """NaT for the times that a clock change skips or repeats."""
    aware = times if times.tz else times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return pd.Series(aware.tz_convert("UTC"))


def read_times(stamps: Stamps, series: np.ndarray, clock: Clock) -> pd.Index:
    """One snapshot for each cell. Rows with the same number in `series` form one time series."""
    cells, times = stamps.cells, _as_written(stamps, clock)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if times.tz is None and (zone := clock.zone_under(stamps.heading)):
        repeat = _repeats(times, series)
        summer = ~repeat if times[0] <= times[-1] else repeat
        times = times.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        refuse(
            cells,
            times.isna(),
            f"is skipped by the clock in {zone}. Check {option('file_timezone')}.",
        )
    if times.tz is None:
        _check_clock_changes(cells, times, series, clock.timezone)
        return times
    refuse(
        cells[:1],
        [clock.timezone is None],
        f"is in a time zone, and PyPSA's snapshots have none. Pass {option('timezone')}, the zone "
        f"in which the network's snapshots are counted, such as {option('timezone', 'UTC')}.",
    )
    local = times.tz_convert(clock.timezone).tz_localize(None)
    refuse(
        cells,
        _repeats(local, series) & ~_repeats(times, series),
        f"falls in the hour that the clock change repeats in {clock.timezone}. Count the "
        f"snapshots in a zone without clock changes, such as {option('timezone', 'UTC')} or "
        "'+01:00'.",
    )
    return local


def _parse(cells: pd.Series, heading: str, dayfirst: bool | None) -> pd.Index:
    text = cells.str.lower().str.replace("[ \u00a0\u202f]+", " ", regex=True)
    text = text.str.replace(r" (\d\d?) ?([ap])\.?m\b\.?", r" \1:00 \2m", regex=True)
    text = text.str.replace(r"([ap])\.m\.", r"\1m", regex=True)
    text = text.str.replace(TRAILER, r"\1", regex=True)
    if text.str.match(COMPACT).all():
        text = text.str.replace(
            COMPACT, lambda m: f"{m[1]} {m[2]}:{m[3] or '00'}:{m[4] or '00'}{m[5]}", regex=True
        )
    numeric = text.str.fullmatch(r"-?\d{1,13}(?:[.,]\d+)?")
    if numeric.mean() > 0.5 and not text.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d").all():
        refuse(cells, ~numeric, "is not a number like the other snapshots. Mend or remove it.")
        return _from_numbers(cells, heading)
    parts = text.str.extract(STAMP).fillna("")
    days = _dates(cells, parts["date"], dayfirst)
    hours = parts["clock"].map({c: _time_of_day(c) for c in parts["clock"].unique()})
    refuse(cells, hours.isna(), "has no valid time of day. Write it like 2030-01-31 14:00.")
    times = days + pd.TimedeltaIndex(hours)
    stamped = parts["zone"] != ""
    if not stamped.any():
        return times
    refuse(cells, ~stamped, "has no UTC offset, unlike other times. Give all of them one.")
    is_american = text.str.contains(r"cdt|[ap]m ").any()
    rule = "may be in China or in America. Write the offset in its place, such as +08:00."
    refuse(cells, (parts["zone"] == "cst") & (not is_american), rule)
    offsets = parts["zone"].map({zone: offset(zone) for zone in parts["zone"].unique()})
    lengths = (-pd.TimedeltaIndex(offsets) - pd.TimedeltaIndex(hours)) % (24 * HOUR)
    if hours.nunique() > 1 and lengths.nunique() == 1 and lengths[0] <= HOUR:
        return times  # 13:00-14:00 is an interval, and no offset
    return (times - pd.TimedeltaIndex(offsets)).tz_localize("UTC")


def _from_numbers(cells: pd.Series, heading: str) -> pd.Index:
    """Integer snapshots, unless the numbers are Unix times or a spreadsheet's days."""
    numbers = pd.Index(cells.str.replace(",", ".").astype(float))
    fractional = numbers % 1 != 0
    if numbers.min() >= 1e8:
        return pd.to_datetime(numbers, unit="ms" if numbers.min() >= 1e11 else "s", utc=True)
    dated = fractional.any() or "date" in heading.casefold()
    if dated and numbers.min() >= 20_000 and numbers.max() < 80_000:  # 1954 to 2119
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("min")
    refuse(cells, fractional, "is neither a time nor an integer. Write it like 2030-01-31 14:00.")
    return numbers.astype("int64")


def _dates(cells: pd.Series, dates: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read all dates in one spelling, which must be the only one that fits them."""
    codes, distinct = pd.factorize(dates)
    words = distinct.str.replace(r"[-./, ]+", " ", regex=True).str.strip()
    words = words.str.replace(r"([a-z]{3})[a-z]+", r"\1", regex=True)
    orders = {True: DAY_FIRST, False: MONTH_FIRST, None: [*DAY_FIRST, *MONTH_FIRST, "%y %m %d"]}
    spellings = PLAIN_DATES + orders[dayfirst]
    readings = [pd.to_datetime(words, format=s, errors="coerce") for s in spellings]
    best = min(readings, key=lambda days: days.isna().sum())
    order = "" if dayfirst is None else f" under {option('dayfirst', dayfirst)}"
    refuse(
        cells,
        best.isna()[codes],
        f"is not a date{order}, or is spelled unlike the others. Write times like 2030-01-31 "
        "14:00.",
    )
    for other in readings:
        if not other.hasnans:
            refuse(
                cells,
                (other != best)[codes],
                f"leaves the order of day and month open. Pass {option('dayfirst', True)} or "
                f"{option('dayfirst', False)}.",
            )
    return best[codes]


def _time_of_day(text: str) -> pd.Timedelta:
    if text in ("", "24:00", "24:00:00"):
        return pd.Timedelta(hours=24 if text else 0)
    midnight = pd.Timestamp("2000-01-01")
    return pd.to_datetime(f"2000-01-01 {text}", format="mixed", errors="coerce") - midnight


def _repeats(times: pd.Index, series: np.ndarray) -> np.ndarray:
    return pd.MultiIndex.from_arrays([times, series]).duplicated()


def _check_clock_changes(
    cells: pd.Series, times: pd.DatetimeIndex, series: np.ndarray, timezone: str | None
) -> None:
    """Refuse an hour repeated or missing on a spring or autumn Sunday night."""
    remedy = (
        "Pass the zone of the file's clock and that of the network's snapshots, such as "
        f"{option('file_timezone', 'Europe/Berlin')}, {option('timezone', 'UTC')}."
    )
    night = (times.day_of_week == 6) & times.month.isin([3, 4, 9, 10, 11]) & (times.hour <= 4)
    repeat = _repeats(times, series)
    if night[repeat].all():
        refuse(cells, repeat, f"is repeated, as at a clock change. {remedy}")
    distinct = times.unique().sort_values()
    steps = distinct[1:] - distinct[:-1]
    if len(steps) and steps.min() <= HOUR:
        after = distinct[1:][steps == steps.min() + HOUR]
        # The hour is rightly absent if the network's own clock skips it.
        after = after[(after - HOUR).tz_localize(timezone, True, "NaT").notna()]
        gap = night & times.isin(after)
        refuse(cells, gap, f"follows a missing hour, as at a clock change. {remedy}")
