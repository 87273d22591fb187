"""A reader for RTS-GMLC, the Reliability Test System of the Grid Modernization Lab Consortium.

The data (github.com/GridMod/RTS-GMLC) is provided by DOE/NREL/Alliance, whom its terms ask you to
credit in publications. None of it ships with this package; the extra `rts` installs it.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from importlib import resources
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.examples.rts_thermal import THERMAL, add_thermal
from pypsa_flexoptions.forecasts.error_model import PROBABILITIES
from pypsa_flexoptions.forecasts.levels import Method
from pypsa_flexoptions.forecasts.resampling import on_snapshots
from pypsa_flexoptions.forecasts.triggers import Probabilities, triggers_from_history
from pypsa_flexoptions.plugin.api import add_flexibility_options

logger = logging.getLogger(__name__)

_BASE_MVA = 100
_RENEWABLE = {
    "Wind": "wind",
    "Solar PV": "solar",
    "Solar RTPV": "rooftop solar",
    "Hydro": "hydro",
    "CSP": "csp",
}
_BUYERS = ("Wind", "Solar PV")


def rts_gmlc(
    path: str | Path | None = None,
    start: str | pd.Timestamp | None = None,
    days: int | None = None,
    *,
    committable: bool = True,
    cost_curves: bool = False,
    probabilities: Probabilities = PROBABILITIES,
    portfolio: bool = False,
) -> pypsa.Network:
    """RTS-GMLC with Flexibility Options, ready for `n.optimize()`.

    The network is that of `read_network`, which lists the simplifications, and the triggers are
    those of `history_triggers`, fairly priced. Combustion turbines that start from cold within the
    hour are fast-start sellers.
    With `portfolio`, the wind farms buy together as "wind".
    """
    source = _Source.read(path)
    n = _network(source, source.window(start, days), committable, cost_curves)
    portfolios = {"wind": list(source.units("Wind").index)} if portfolio else None
    triggers = _triggers(source, n.snapshots, probabilities, portfolios, "fair")
    turbines = source.units("Gas CT", "Oil CT")
    fast_start = list(turbines.index[turbines["Start Time Cold Hr"] <= 1]) if committable else None
    add_flexibility_options(n, triggers=triggers, fast_start=fast_start, portfolios=portfolios)
    return n


def read_network(
    path: str | Path | None = None,
    start: str | pd.Timestamp | None = None,
    days: int | None = None,
    *,
    committable: bool = True,
    cost_curves: bool = False,
) -> pypsa.Network:
    """RTS-GMLC (DOE/NREL/Alliance) as a plain hourly network, for `days` from `start`.

    `path` is a clone's root or its `RTS_Data`; by default the data is that of the extra `rts`.
    The default period is all of 2020. Hourly means of the
    real-time series found for wind, PV and load are in `n.generators_t["actual"]` and
    `n.loads_t["actual"]`, in MW.

    Simplifications:

    - Transformers are lines, without their taps. Ratings are the continuous ones. The HVDC link
      is lossless and freely dispatched. There are no reserves, outages or load shedding.
    - A thermal unit's cost is the straight line through the end points of its heat-rate curve, or
      its average cost at full output where that line would make standing by pay. With
      `cost_curves` it is the curve itself, which needs `committable`. Every start is a
      cold one. Minimum up and down times are rounded up to whole hours.
    - Ramp limits are set only where they can bind within an hour. A unit starts to, and stops
      from, the larger of its minimum output and an hour's ramp.
    - Before the first hour combustion turbines are off and the other units on, all for long
      enough to switch at once, and from any output.
    - With `committable=False` units have no minimum output and offer at their average cost at
      full output.
    - Wind and PV can be curtailed; hydro and rooftop PV are fixed, as the data's pointers say.
    - CSP has no storage: it offers its solar inflow, up to its capacity, and can be curtailed.
    - The battery starts at its given charge and may end empty. Its losses are split evenly between
      charging and discharging. Synchronous condensers are left out.
    """
    source = _Source.read(path)
    return _network(source, source.window(start, days), committable, cost_curves)


def history_triggers(
    path: str | Path | None = None,
    start: str | pd.Timestamp | None = None,
    days: int | None = None,
    *,
    probabilities: Probabilities = PROBABILITIES,
    portfolio: bool = False,
    method: Method = "means",
) -> xr.DataArray:
    """Triggers in MW for the wind farms, PV plants and loads that have real-time series.

    They are learnt from the whole year without the day itself and its two neighbours. A load's
    levels are ascending consumption. `portfolio` adds the wind farms' total as "wind".
    """
    source = _Source.read(path)
    portfolios = {"wind": list(source.units("Wind").index)} if portfolio else None
    return _triggers(source, source.window(start, days), probabilities, portfolios, method)


@dataclass(frozen=True)
class _Source:
    """A clone's tables, and its series as hours x components in MW."""

    folder: Path
    buses: pd.DataFrame
    generators: pd.DataFrame
    forecast: pd.DataFrame
    minimum: pd.DataFrame
    actual: pd.DataFrame

    @classmethod
    def read(cls, path: str | Path | None) -> _Source:
        root = _packaged() if path is None else Path(path).expanduser()
        folder = _find(root, "RTS_Data/SourceData") or _find(root, "SourceData")
        if folder is None:
            raise InputError(
                f"There is no RTS_Data/SourceData in {str(path)!r}: give the root of a clone of "
                "github.com/GridMod/RTS-GMLC, or its RTS_Data folder."
            )
        buses, generators = _table(folder, "bus.csv"), _table(folder, "gen.csv")
        pointers = _table(folder, "timeseries_pointers.csv").query("Category != 'Reserve'")
        owners = _table(folder, "storage.csv").reset_index().set_index("Storage")["GEN UID"]
        pointers["Object"] = pointers["Object"].astype(str).replace(owners.to_dict())
        is_minimum = pointers["Parameter"] == "PMin MW"
        minimum = _series(folder, pointers[is_minimum].query("Simulation == 'DAY_AHEAD'"), buses)
        forecast = _series(folder, pointers[~is_minimum].query("Simulation == 'DAY_AHEAD'"), buses)

        buyers = generators.index[generators["Category"].isin(_BUYERS)]
        live = pointers[~is_minimum].query("Simulation == 'REAL_TIME'")
        live = live[live["Object"].isin(buyers) | (live["Category"] == "Area")]
        files = {file: _find(folder, file) for file in live["Data File"].unique()}
        found = {pointer: file for pointer, file in files.items() if file}
        logger.info("Real-time series used: %s.", some(f.name for f in found.values()) or "none")
        actual = _series(folder, live[live["Data File"].isin(found)], buses)
        return cls(folder, buses, generators, forecast, minimum, actual)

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


def _find(folder: Path, relative: str) -> Path | None:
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


def _table(folder: Path, relative: str) -> pd.DataFrame:
    """A CSV file, indexed by its first column."""
    if (file := _find(folder, relative)) is None:
        raise InputError(f"There is no {folder / relative}: restore it from RTS-GMLC.")
    return pd.read_csv(file, index_col=0)


def _series(folder: Path, pointers: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """The hourly series that `pointers` name, with each area's load split over its buses."""
    columns: dict[str, pd.Series] = {}
    for file, rows in pointers.groupby("Data File"):
        table = _hourly(_table(folder, file).reset_index(), PurePosixPath(file).name)
        for name, category in zip(rows["Object"], rows["Category"], strict=True):
            if name not in table:
                raise InputError(f"{file} has no column {name!r}: restore it from RTS-GMLC.")
            if category == "Area":
                peak = buses.loc[(buses["Area"] == int(name)) & (buses["MW Load"] > 0), "MW Load"]
                columns |= {_load(b): table[name] * mw / peak.sum() for b, mw in peak.items()}
            else:
                columns[name] = table[name]
    return pd.DataFrame(columns)


def _hourly(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """Hourly means of a file whose `Period` counts from 1 within the day."""
    step = pd.Timedelta(days=1) / table["Period"].max()
    stamps = pd.to_datetime(table[["Year", "Month", "Day"]]) + (table["Period"] - 1) * step
    values = table.drop(columns=["Year", "Month", "Day", "Period"]).set_index(stamps)
    end = stamps.max().floor("D") + pd.Timedelta(days=1)
    periods = pd.date_range(stamps.min().floor("D"), end, freq=step, inclusive="left")
    return on_snapshots(values, periods, what).resample("h").mean()


def _load(bus: int) -> str:
    return f"{bus}_LOAD"


def _triggers(
    source: _Source,
    snapshots: pd.Index,
    probabilities: Probabilities,
    portfolios: dict[str, list[str]] | None,
    method: Method,
) -> xr.DataArray:
    buyers = source.actual.columns
    if buyers.empty:
        raise InputError(
            f"{source.folder.parent} has no real-time series for wind, PV or load to learn "
            "triggers from: restore at least WIND/REAL_TIME_wind.csv from RTS-GMLC."
        )
    return triggers_from_history(
        source.forecast,
        source.actual,
        target=source.forecast.loc[snapshots, buyers],
        capacity=source.generators["PMax MW"].reindex(buyers).fillna(np.inf),
        probabilities=probabilities,
        portfolios=portfolios,
        method=method,
    )


def _network(
    source: _Source, snapshots: pd.Index, committable: bool, cost_curves: bool
) -> pypsa.Network:
    n = pypsa.Network(name="RTS-GMLC")
    n.set_snapshots(snapshots)
    n.add("Carrier", ["AC", "DC", "battery", *THERMAL.values(), *_RENEWABLE.values()])
    _add_grid(n, source)
    add_thermal(n, source.units(*THERMAL), committable, cost_curves)
    _add_renewables(n, source)
    _add_batteries(n, source)
    loads = {_load(bus): str(bus) for bus in source.buses.index if _load(bus) in source.forecast}
    demand = source.forecast.loc[n.snapshots, list(loads)]
    n.add("Load", list(loads), bus=list(loads.values()), carrier="AC", p_set=demand)
    for static, dynamic in ((n.generators, n.generators_t), (n.loads, n.loads_t)):
        if len(buyers := static.index[static.index.isin(source.actual.columns)]):
            dynamic["actual"] = on_snapshots(source.actual[buyers], n.snapshots, "Real-time data")
    return n


def _add_grid(n: pypsa.Network, source: _Source) -> None:
    buses = source.buses.rename(index=str)
    n.add(
        "Bus",
        buses.index,
        carrier="AC",
        v_nom=buses["BaseKV"],
        x=buses["lng"],
        y=buses["lat"],
        area=buses["Area"].astype(str),
    )
    lines = _table(source.folder, "branch.csv")
    # PyPSA takes ohms, and turns them into per unit with the voltage of bus0.
    ohms = lines["From Bus"].map(source.buses["BaseKV"]) ** 2 / _BASE_MVA
    n.add(
        "Line",
        lines.index,
        bus0=lines["From Bus"].astype(str),
        bus1=lines["To Bus"].astype(str),
        carrier="AC",
        x=lines["X"] * ohms,
        r=lines["R"].clip(lower=1e-6) * ohms,  # PyPSA warns of a resistance of zero
        s_nom=lines["Cont Rating"],
    )
    links = _table(source.folder, "dc_branch.csv")
    n.add(
        "Link",
        links.index,
        bus0=links["From Bus"].astype(str),
        bus1=links["To Bus"].astype(str),
        carrier="DC",
        p_nom=links["MW Load"],
        p_min_pu=-1,
    )


def _add_renewables(n: pypsa.Network, source: _Source) -> None:
    units = source.units(*_RENEWABLE)
    p_nom = units["PMax MW"]
    available = source.forecast.loc[n.snapshots, units.index] / p_nom
    is_csp = units["Category"] == "CSP"
    available.loc[:, is_csp] = available.loc[:, is_csp].clip(upper=1)
    n.add(
        "Generator",
        units.index,
        bus=units["Bus ID"].astype(str),
        carrier=units["Category"].map(_RENEWABLE),
        p_nom=p_nom,
        p_max_pu=available,
        marginal_cost=units["VOM"],
    )
    fixed = source.minimum.reindex(n.snapshots).rename_axis(columns="name")
    n.generators_t["p_min_pu"] = fixed / p_nom[fixed.columns].to_numpy()


def _add_batteries(n: pypsa.Network, source: _Source) -> None:
    units = source.units("Storage")
    stores = _table(source.folder, "storage.csv").query("position == 'head'").loc[units.index]
    one_way = np.sqrt(units["Storage Roundtrip Efficiency"] / 100)
    n.add(
        "StorageUnit",
        units.index,
        bus=units["Bus ID"].astype(str),
        carrier="battery",
        p_nom=units["PMax MW"],
        p_min_pu=-units["Pump Load MW"] / units["PMax MW"],
        max_hours=1000 * stores["Max Volume GWh"] / units["PMax MW"],
        state_of_charge_initial=1000 * stores["Initial Volume GWh"],
        efficiency_store=one_way,
        efficiency_dispatch=one_way,
    )
