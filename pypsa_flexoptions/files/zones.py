"""Time zones: those that the user gives, and those that a file states."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass

import pandas as pd

from pypsa_flexoptions.errors import InputError, option

logger = logging.getLogger(__name__)

_OFFSET = re.compile(r"(?i)(?:utc|gmt)\s*([-+\u2212]\s*\d\d?(?::?\d\d)?)?")
_REGION = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)/[\w/]+")
_SHORT = re.compile(
    r"(?i)(?<![a-z])(?:[cew]es?t|mes?z|[ecmp][sdp]t|[bijk]st|a[ecw][sd]t|nz[sd]t)(?![a-z])"
)
# Only these say whether the clock changes. "CET" alone is written for both kinds of clock.
_LOCAL = {
    "Europe/Berlin": ("cest cet", "mesz mez"),
    "Europe/Athens": ("eest eet",),
    "Europe/Lisbon": ("west wet",),
    "America/New_York": ("ept", "edt est"),
    "America/Chicago": ("cpt", "cdt cst"),
    "America/Denver": ("mpt", "mdt mst"),
    "America/Los_Angeles": ("ppt", "pdt pst"),
}
SUFFIXES = {"wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "mez": 1, "mesz": 2}
SUFFIXES |= {f"{zone}st": -5 - west for west, zone in enumerate("ecmp")}
SUFFIXES |= {f"{zone}dt": -4 - west for west, zone in enumerate("ecmp")}
# A zone in running text, where "West" is none.
ZONE = (
    rf"(?:UTC|GMT)(?:[-+\u2212]\d\d?(?::?\d\d)?)?|{_REGION.pattern}"
    r"|\b(?:[CEW]ES?T|MES?Z|[ECMP][SDP]T|[BIJK]ST|A[ECW][SD]T|NZ[SD]T)\b"
)


@dataclass(frozen=True)
class Clock:
    """What the user said about the file's times."""

    dayfirst: bool | None
    timezone: str | None
    file_timezone: str | None

    def __post_init__(self) -> None:
        for zone in (self.timezone, self.file_timezone):
            try:
                pd.Timestamp(0, tz=zone)
            except (KeyError, ValueError) as error:
                raise InputError(
                    f"{zone!r} is no time zone. Write it like 'UTC', 'Europe/Berlin' or '+01:00'."
                ) from error

    def zone_under(self, heading: str) -> str | None:
        """The zone of times without one of their own. None stands for the network's."""
        if self.file_timezone:
            return self.file_timezone
        short = sorted({name.lower() for name in _SHORT.findall(heading)})
        offsets = {offset(found) for found in _OFFSET.findall(heading)}
        if len(offsets) == 1 and not {"bst", "cest", "eest", "west"} & set(short):
            minutes = int(offsets.pop() / pd.Timedelta(minutes=1))
            return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
        region = _REGION.search(heading)
        if not (short or offsets or region):
            return None
        if self.timezone is None:
            logger.warning(
                "The file states a time zone (%r), and the times are taken as they stand. If the "
                f"network's snapshots are in another, pass {option('timezone')}.",
                heading,
            )
            return None
        for zone, spellings in _LOCAL.items():
            if " ".join(short) in spellings:
                return zone
        if region:
            return Clock(None, None, region[0]).file_timezone
        own = {pd.Timestamp(2030, m, 1).tz_localize(self.timezone).strftime("%Z") for m in (1, 7)}
        if short and set(short) <= set(map(str.lower, own)):
            return None
        raise InputError(
            f"the zone in {heading!r} leaves open whether its clock changes in summer. Pass "
            f"{option('file_timezone')}, such as 'Europe/Berlin' if it does and '+01:00' if not."
        )


def states_zone(heading: str) -> bool:
    return any(pattern.search(heading) for pattern in (_OFFSET, _REGION, _SHORT))


def offset(zone: str) -> pd.Timedelta:
    """Of "z", "utc-5", "+05:30" or one of `SUFFIXES`."""
    if zone in SUFFIXES:
        return pd.Timedelta(hours=SUFFIXES[zone])
    digits = re.sub(r"\D", "", zone)
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits or 0), 0)
    return pd.Timedelta(hours=hours, minutes=minutes) * (-1 if re.search("[-\u2212]", zone) else 1)
