"""Why, when, for whom and where the designs of a study differ."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.checks.costs import CAUSES
from pypsa_flexoptions.errors import InputError, NoResultsError
from pypsa_flexoptions.output import charts
from pypsa_flexoptions.output.plots import words
from pypsa_flexoptions.plugin.results import position_in
from pypsa_flexoptions.study.benchmarks import BENCHMARKS
from pypsa_flexoptions.study.totals import CONSUMERS, Totals, by_carrier

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Views:
    """The part of a `Study` that explains it. Its plots are Plotly figures.

    Differences are against the design `reference`, by default the first that is a market.
    """

    _totals: Totals
    _kinds: pd.Index

    @cached_property
    def costs(self) -> pd.DataFrame:
        """Designs x causes: the expected cost, as the replay of each day works it out again.

        A row sums to the summary's `expected_cost`. `other` is what the network's tables do not
        explain, such as costs of your own. Format versions 1 to 3 have no causes, so all is NaN.
        """
        table = pd.DataFrame(np.nan, self._totals.designs, pd.Index(CAUSES, name="cause"))
        for design, data in zip(self._totals.designs, self._totals.data, strict=True):
            if "cost_by_cause" in data and self._totals.good.any():
                table.loc[design] = self._totals.total(data["cost_by_cause"]).to_numpy()
        return table

    def gains(self, reference: str | None = None) -> pd.DataFrame:
        """Carriers x designs: the gross margin above that under the reference, over all days.

        The row `consumers` is what loads pay less. A column sums to minus the cost difference.
        """
        totals = self._totals
        margins = [totals.described(*by_carrier(data))["total"] for data in totals.data]
        table = pd.concat(margins, axis=1, keys=totals.designs).fillna(0.0)
        return self._above(table.rename(index={"loads": CONSUMERS}), reference)

    def daily_differences(self, reference: str | None = None) -> pd.DataFrame:
        """Days x designs: the expected cost above the reference's, on the days that count."""
        totals = self._totals
        costs = np.array([totals.expected(data["cost"]) for data in totals.data]).T
        return self._above(pd.DataFrame(costs, totals.days, totals.designs)[totals.good], reference)

    def plot_causes(self, reference: str | None = None) -> Figure:
        """Why: each design's cost difference, split by the causes of `costs`."""
        self._require("cost_by_cause", "costs by cause")
        return charts.causes(self._above(self.costs.T, reference).T, self._unit("Cost", reference))

    def plot_days(self, reference: str | None = None) -> Figure:
        """When: `daily_differences`, and their running sum."""
        table, unit = self.daily_differences(reference), self._unit("Cost", reference)
        return charts.days(table, unit, self._totals.designs)

    def plot_gains(self, reference: str | None = None) -> Figure:
        """Who: the winners and losers of `gains`."""
        table, unit = self.gains(reference), self._unit("Margin", reference)
        return charts.gains(table, unit, self._totals.designs)

    def plot_day(self, day: object = None, *, case: object = None) -> Figure:
        """The picture of `RealTime.plot_day`, with the designs side by side.

        By default it shows the day on which their costs differ most, in the case in which they do.
        """
        tables = self._day_tables(day, case)[1]
        return charts.day(tables, self._totals.designs, self._carrier_colours)

    def plot_map(self, design: str | None = None) -> Figure:
        """Where: mean prices by bus and the branches that were full, both in real time."""
        return charts.grid(self._map_tables(), self._baseline(design))

    def _day_tables(self, day: object, case: object) -> tuple[object, dict[str, charts.DayTables]]:
        """The case that is shown, and each design's tables."""
        self._require("moves", "pictures of its days")
        totals = self._totals
        apart = np.nan_to_num(np.ptp([data["cost"] for data in totals.data], axis=0), nan=-1)
        d = apart.max(axis=0).argmax() if day is None else position_in(totals.days, day, "day")
        c = apart[:, d].argmax() if case is None else position_in(totals.cases, case, "case")
        if apart[c, d] < 0:
            raise NoResultsError(f"The day {totals.days[d]} failed. See `failed`.")
        steps = slice(*totals.day_starts[d : d + 2])

        def tables(data: xr.Dataset) -> charts.DayTables:
            own, index = data.isel(case=c, snapshot=steps), totals.snapshots[steps]
            prices = {words(k): own[f"{k}_price"].to_numpy() for k in ("day_ahead", "real_time")}
            buyers, moves = (own[name].to_pandas().set_axis(index) for name in ("buyers", "moves"))
            return charts.DayTables(buyers, moves, pd.DataFrame(prices, index))

        return totals.cases[c], dict(zip(totals.designs, map(tables, totals.data), strict=True))

    def _map_tables(self) -> dict[str, charts.MapTables]:
        self._require("congested", "prices by bus")
        if not self._has_map:
            raise NoResultsError("A map needs buses at different `x` and `y`.")
        totals, tables = self._totals, {}
        for design, data in zip(totals.designs, totals.data, strict=True):
            means = totals.over_days(data[["bus_price", "congested"]])
            buses = means["bus_price"].to_pandas().T.assign(x=data["x"].data, y=data["y"].data)
            ends = {end: buses.index[data[end].data] for end in ("bus0", "bus1")}
            branches = pd.DataFrame(ends | {"congested": means["congested"]}, data["label"].data)
            tables[design] = charts.MapTables(buses, branches)
        return tables

    @property
    def _carrier_colours(self) -> dict[str, str]:
        """Folders up to format version 6 have none."""
        data = self._totals.data[0]
        return data["mover_colour"].to_series().to_dict() if "mover_colour" in data else {}

    @property
    def _has_map(self) -> bool:
        data = self._totals.data[0]
        return "x" in data and np.ptp(data["x"].data) + np.ptp(data["y"].data) > 0

    def _has(self, variable: str) -> bool:
        return variable in self._totals.data[0] and bool(self._totals.good.any())

    def _require(self, variable: str, what: str) -> None:
        if not self._has(variable):
            raise NoResultsError(
                f"The study has no {what}: no day was solved, or an earlier release ran it."
            )

    def _baseline(self, design: str | None) -> str:
        designs = self._totals.designs
        if design is not None and design not in designs:
            raise InputError(f"The study has no design {design!r}. It has {list(designs)}.")
        return design or [*self._markets, *designs][0]

    @property
    def _markets(self) -> pd.Index:
        """The designs that are no benchmarks."""
        return self._totals.designs[~self._kinds.isin(list(BENCHMARKS))]

    def _above(self, table: pd.DataFrame, reference: str | None) -> pd.DataFrame:
        reference = self._baseline(reference)
        return table.sub(table[reference], axis=0).drop(columns=reference)

    def _unit(self, what: str, reference: str | None) -> str:
        return f"{what} above {words(self._baseline(reference))}"
