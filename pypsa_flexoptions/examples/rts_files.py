"""RTS-GMLC's files: its tables, and the series that its pointers name."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.forecasts.resampling import on_snapshots

logger = logging.getLogger(__name__)
_BUYERS = ("Wind", "Solar PV")


@dataclass(frozen=True)
class Source:
    """A clone's tables, and its series as times x components in MW. Forecasts are hourly."""

    folder: Path
    buses: pd.DataFrame
    generators: pd.DataFrame
    forecast: pd.DataFrame
    minimum: pd.DataFrame
    actual: pd.DataFrame

    @classmethod
    def read(cls, path: str | Path | None) -> Source:
        root = _packaged() if path is None else Path(path).expanduser()
        folder = find(root, "RTS_Data/SourceData") or find(root, "SourceData")
        if folder is None:
            raise InputError(
                f"There is no RTS_Data/SourceData in {str(path)!r}: give the root of a clone of "
                "github.com/GridMod/RTS-GMLC, or its RTS_Data folder."
            )
        buses, generators = read_csv(folder, "bus.csv"), read_csv(folder, "gen.csv")
        pointers = read_csv(folder, "timeseries_pointers.csv").query("Category != 'Reserve'")
        owners = read_csv(folder, "storage.csv").reset_index().set_index("Storage")["GEN UID"]
        pointers["Object"] = pointers["Object"].astype(str).replace(owners.to_dict())
        is_minimum = pointers["Parameter"] == "PMin MW"
        minimum = _series(folder, pointers[is_minimum].query("Simulation == 'DAY_AHEAD'"), buses)
        forecast = _series(folder, pointers[~is_minimum].query("Simulation == 'DAY_AHEAD'"), buses)

        buyers = generators.index[generators["Category"].isin(_BUYERS)]
        live = pointers[~is_minimum].query("Simulation == 'REAL_TIME'")
        live = live[live["Object"].isin(buyers) | (live["Category"] == "Area")]
        files = {file: find(folder, file) for file in live["Data File"].unique()}
        found = {pointer: file for pointer, file in files.items() if file}
        logger.info("Real-time series used: %s.", some(f.name for f in found.values()) or "none")
        actual = _series(folder, live[live["Data File"].isin(found)], buses)
        return cls(folder, buses, generators, forecast, minimum, actual)

    @cached_property
    def hourly_actual(self) -> pd.DataFrame:
        return self.actual if self.actual.empty else self.actual.resample("h").mean()

    def units(self, *categories: str) -> pd.DataFrame:
        return self.generators[self.generators["Category"].isin(categories)]

    def window(self, start: str | pd.Timestamp | None, days: int | None) -> pd.DatetimeIndex:
        hours = self.forecast.index
        try:
            first = hours.get_loc(hours[0] if start is None else pd.Timestamp(start))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"start is {start!r}: give a date from {hours[0].date()} to {hours[-1].date()}."
            ) from None
        if days is None:
            return hours[first:]
        most = (len(hours) - first) // 24
        if not isinstance(days, int | np.integer) or not 1 <= days <= most:
            raise InputError(
                f"days is {days!r}: give a whole number from 1 to {most}, "
                f"as the data ends on {hours[-1].date()}."
            )
        return hours[first : first + 24 * days]


def _packaged() -> Path:
    try:
        return Path(str(resources.files("dispatches_data.packages.rts_gmlc")))
    except ModuleNotFoundError:
        raise InputError(
            "RTS-GMLC is not installed. Run `pip install 'pypsa-flexoptions[rts]'`, or give the "
            "path of a clone of github.com/GridMod/RTS-GMLC."
        ) from None


def find(folder: Path, relative: str) -> Path | None:
    """The path below `folder`, whatever its letter case."""
    for part in PurePosixPath(relative).parts:
        if not (folder / part).exists():
            entries = folder.iterdir() if folder.is_dir() else ()
            alike = [entry.name for entry in entries if entry.name.lower() == part.lower()]
            if not alike:
                return None
            part = alike[0]
        folder /= part
    return folder


def read_csv(folder: Path, relative: str) -> pd.DataFrame:
    """A CSV file, indexed by its first column."""
    if (file := find(folder, relative)) is None:
        raise InputError(f"There is no {folder / relative}: restore it from RTS-GMLC.")
    return pd.read_csv(file, index_col=0)


def _series(folder: Path, pointers: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """The series that `pointers` name, with each area's load split over its buses."""
    columns: dict[str, pd.Series] = {}
    for file, rows in pointers.groupby("Data File"):
        table = stamped(read_csv(folder, file).reset_index(), PurePosixPath(file).name)
        for name, category in zip(rows["Object"], rows["Category"], strict=True):
            if name not in table:
                raise InputError(f"{file} has no column {name!r}: restore it from RTS-GMLC.")
            if category == "Area":
                peak = buses.loc[(buses["Area"] == int(name)) & (buses["MW Load"] > 0), "MW Load"]
                columns |= {load_name(b): table[name] * mw / peak.sum() for b, mw in peak.items()}
            else:
                columns[name] = table[name]
    return pd.DataFrame(columns)


def stamped(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """A file whose `Period` counts from 1 within the day, by the start of each period."""
    if "Period" not in table:  # some reserves have a column for each period
        table = table.melt(["Year", "Month", "Day"], var_name="Period").astype({"Period": int})
    step = pd.Timedelta(days=1) / table["Period"].max()
    stamps = pd.to_datetime(table[["Year", "Month", "Day"]]) + (table["Period"] - 1) * step
    values = table.drop(columns=["Year", "Month", "Day", "Period"]).set_index(stamps)
    end = stamps.max().floor("D") + pd.Timedelta(days=1)
    periods = pd.date_range(stamps.min().floor("D"), end, freq=step, inclusive="left")
    return on_snapshots(values, periods, what)


def load_name(bus: int) -> str:
    return f"{bus}_LOAD"
