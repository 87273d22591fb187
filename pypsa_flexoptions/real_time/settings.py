"""How real time rolls forward."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.forecasts.resampling import HOUR
from pypsa_flexoptions.system.ramp_limits import NOTICE
from pypsa_flexoptions.system.system import System
from pypsa_flexoptions.system.tables import as_duration

Duration: TypeAlias = str | timedelta
SHORTEST_STEP = pd.Timedelta(minutes=5)
_START_UP_TIME = pd.Timedelta(minutes=10)
_BEYOND_NOTICE = 1.0  # hours: a step must see something of the run that it orders


@dataclass(frozen=True, eq=False)
class RollingDispatch:
    """Real time as operators run it: step by step, knowing the present and forecasting the rest.

    Args:
        step: Such as "5min". It must divide the snapshots, and be no finer than the actuals, nor
            than five minutes. Default: as fine as the actuals.
        look_ahead: How far each step looks beyond its own end.
        forecast: What a step expects of its look-ahead. "persistence": the present error lasts
            and fades. "perfect": the actuals. Or your own updates in MW: times x buyers, with rows
            (issued, time) if they are revised. Where they are silent, the error persists.
        half_life: Of a persisting error.
        margin: How much less supply a step prepares for than it expects, in standard deviations
            of its forecast's error. Without one, the fast starts that it orders often fall short.
        start_up_time: From the order to a fast start until it runs, to the nearest step: one
            time, or `{name or carrier: time}`. Default: ten minutes, or the look-ahead if less.
        outages: A table of times x generators or links, true from the time that one is out. Or
            "sample", to draw them from the columns `forced_outage_rate` and `repair_time` (hours).
        seed: Of sampled outages.
        intraday: The slow generators and links that a step may start or keep on, as `{name or
            carrier: notice}`. True takes the notices from the column `notice` (hours). The
            look-ahead then reaches at least an hour beyond the longest.

    Examples:
        >>> rolling = fo.RollingDispatch(step="15min", look_ahead="1h", margin=0.5)
        >>> rolling = fo.RollingDispatch(margin=1, intraday={"CCGT": "3h", "coal": "6h"})
    """

    step: Duration | None = None
    look_ahead: Duration = "1h"
    _: KW_ONLY
    forecast: Literal["persistence", "perfect"] | pd.DataFrame = "persistence"
    half_life: Duration = "4h"
    margin: float = 0.0
    start_up_time: Duration | Mapping[str, Duration] | None = None
    outages: pd.DataFrame | Literal["sample"] | None = None
    seed: int = 0
    intraday: bool | Mapping[str, Duration] = False

    def __post_init__(self) -> None:
        problems, start_up = Problems(), self.start_up_time
        by_name = start_up.values() if isinstance(start_up, Mapping) else [start_up]
        optional = [("step", self.step), *(("start_up_time", time) for time in by_name)]
        notices = self.intraday if isinstance(self.intraday, Mapping) else {}
        if not isinstance(self.intraday, Mapping | bool | np.bool_ | None):
            problems.add(
                f"`intraday` is {self.intraday!r} and must be True, or notices by name or carrier "
                "such as {'CCGT': '3h'}."
            )
        for what, value in [
            *(("intraday", notice) for notice in notices.values()),
            ("look_ahead", self.look_ahead),
            ("half_life", self.half_life),
            *(pair for pair in optional if pair[1] is not None),
        ]:
            least = {"step": SHORTEST_STEP, "half_life": pd.Timedelta(seconds=1)}.get(what)
            if (time := as_duration(value)) is None or (least and time < least):
                shortest = f", of {least.total_seconds():g} seconds or more" if least else ""
                problems.add(f"`{what}` is {value!r} and must be a time such as '15min'{shortest}.")
        for what, words in (
            ("forecast", ["persistence", "perfect"]),
            ("outages", ["sample", None]),
        ):
            value = getattr(self, what)
            if not isinstance(value, pd.DataFrame) and not any(
                value is w or (isinstance(value, str) and value == w) for w in words
            ):
                problems.add(
                    f"`{what}` is {value!r} and must be a DataFrame, or one of {some(words)}."
                )
        if not (isinstance(self.margin, Real) and 0 <= self.margin < np.inf):
            problems.add(f"`margin` is {self.margin!r} and must be a number, 0 or more.")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            problems.add(f"`seed` is {self.seed!r} and must be a whole number, 0 or more.")
        problems.raise_any()

    @property
    def is_perfect(self) -> bool:
        return isinstance(self.forecast, str) and self.forecast == "perfect"

    @property
    def hours_ahead(self) -> float:
        return pd.Timedelta(self.look_ahead) / HOUR

    def start_up_hours(self, system: System) -> np.ndarray:
        """By fast start."""
        names, given = pd.Index(system.starters), self.start_up_time
        carriers = system.carriers["Generator"][system.names["Generator"].get_indexer(names)]
        hours = np.full(len(names), min(_START_UP_TIME / HOUR, self.hours_ahead))
        if isinstance(given, Mapping):
            if unknown := set(given) - {*names, *carriers}:
                raise InputError(
                    f"`start_up_time` names {some(sorted(unknown))}: no fast start, nor the "
                    "carrier of one."
                )
            hours = _with_given(hours, given, system.starters, carriers)
        elif given is not None:
            hours[:] = pd.Timedelta(given) / HOUR
        if (late := hours > self.hours_ahead + 1e-9).any():
            raise InputError(
                f"The `start_up_time` of {some(names[late])} is longer than the `look_ahead`, so "
                "it could never be started in time. Look further ahead."
            )
        return hours

    def notice_hours(self, system: System) -> np.ndarray:
        """By unit of `RampLimits`; NaN for all but the slow units that a step may start."""
        units, given = system.ramp_limits, self.intraday
        hours = np.full(len(units.name), np.nan)
        can_start = system.is_slow & ~units.in_modules
        if isinstance(given, Mapping):
            carriers = np.r_[system.carriers["Generator"], system.carriers["Link"]]
            if unknown := set(given) - {*units.name[can_start], *carriers[can_start]}:
                raise InputError(
                    f"`intraday` names {some(sorted(map(str, unknown)))}: no slow unit, nor the "
                    "carrier of one. That is a committable link, or a committable generator among "
                    "the `sellers` that is no fast start. It cannot be built in modules."
                )
            hours = _with_given(hours, given, units.name, carriers)
        elif given and np.isnan(hours := units.given_notice)[can_start].all():
            raise InputError(
                f"`intraday` is True, and no slow unit has a `{NOTICE}`. Give that column in "
                "hours, as `add_operating_limits` does, or pass {name or carrier: notice}."
            )
        return np.where(can_start, hours, np.nan)

    def hours_seen(self, system: System) -> float:
        """The look-ahead, as the longest notice extends it."""
        return np.nanmax(self.notice_hours(system) + _BEYOND_NOTICE, initial=self.hours_ahead)

    def described(self) -> dict[str, Any]:
        """As plain data. A table stands as a checksum."""

        def plain(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                rows = pd.util.hash_pandas_object(value.astype(float)).sum()
                names = pd.util.hash_array(np.array([repr(list(value.columns))], object))[0]
                return f"a table ({int(rows) ^ int(names):x})"
            if isinstance(value, Mapping):
                return {key: plain(item) for key, item in value.items()}
            time = as_duration(value)
            value = value.item() if isinstance(value, np.generic) else value
            return value if time is None else f"{time.total_seconds() / 60:g}min"

        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}


def _with_given(
    hours: np.ndarray, given: Mapping[str, Duration], names: np.ndarray, carriers: np.ndarray
) -> np.ndarray:
    """A time that is given by name goes before that of the unit's carrier."""
    for labels in (carriers, names):
        for key, time in given.items():
            hours = np.where(labels == key, pd.Timedelta(time) / HOUR, hours)
    return hours


def check_real_time(real_time: object) -> None:
    if real_time is not None and not isinstance(real_time, RollingDispatch):
        raise InputError(f"`real_time` is {real_time!r}. Give a `RollingDispatch(...)`, or None.")
