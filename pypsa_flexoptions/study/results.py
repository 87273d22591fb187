"""The tables of a finished study."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.checks.adequacy import bidder_remark, nothing_traded_remark, unbacked_remark
from pypsa_flexoptions.design.settings import PERFECT_FORESIGHT
from pypsa_flexoptions.errors import InputError, some
from pypsa_flexoptions.output import plots
from pypsa_flexoptions.output.tables import write_tables
from pypsa_flexoptions.settlement.accounts import CONGESTION, OPERATOR
from pypsa_flexoptions.study.findings import limit_remarks, tie_remark
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.groups import by_carrier, by_role, listed, participants_of
from pypsa_flexoptions.study.record import STATE
from pypsa_flexoptions.study.statistics import spread_and_tail, total_with_interval
from pypsa_flexoptions.system.stocks import STORAGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DAILY = ["cost", "unserved", "curtailed", "dumped", "virtual", "gap"]
_PRICES = ["day_ahead_price", "real_time_price"]
_MOST_NAMED = 25  # participants
_SUMMED = ["cash", "sold", "scheduled"]  # too large to hold day by day
_TABLES = (
    "summary",
    "daily",
    "prices",
    "failed",
    "products",
    "margins",
    "carrier_margins",
    "daily_margins",
    "cash_flows",
    "awards",
    "probabilities",
    "storage",
    "limits",
)


class Study:
    """Designs compared on the same days. Energy is in MWh.

    Totals and means are over the days on which every design and case was solved. `failed` names
    the others.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder, manifest = folder, folder.manifest
        self._designs = pd.Index(list(manifest["designs"]), name="design")
        self._cases = pd.Index(manifest["cases"], name="case")
        snapshots = pd.Index(manifest["snapshots"], name="snapshot")
        self._snapshots = pd.to_datetime(snapshots) if manifest["dated"] else snapshots
        starts = np.array(manifest["day_starts"])
        self._day_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        numbers = pd.Index(np.arange(1, len(starts)))
        days = self._snapshots[starts[:-1]].normalize() if manifest["dated"] else numbers
        self._days = days.rename("day")
        self._data = [self._read(design) for design in range(len(self._designs))]
        self._good = ~np.any([(d["failure"] != "").any("case") for d in self._data], axis=0)

    @property
    def settings(self) -> dict[str, Any]:
        """How the study was run: the network's name, designs, settings and package versions."""
        keys = ("network", "designs", "settings", "versions", "inputs")
        return {key: self._folder.manifest[key] for key in keys}

    @property
    def probabilities(self) -> pd.Series:
        return pd.Series(self._folder.manifest["probabilities"], self._cases, name="probability")

    @property
    def days(self) -> pd.Index:
        """All days of the study, failed ones too."""
        return self._days

    @property
    def reference(self) -> str:
        """What costs are compared with by default: perfect foresight, or else the first design."""
        designs = self._folder.manifest["designs"]
        bounds = [k for k, d in designs.items() if d["rules"]["kind"] == PERFECT_FORESIGHT]
        return [*bounds, *designs][0]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row per design. Cost differences are against perfect foresight, or the first design."""
        totals = self._by_design(
            lambda d: self._expected(d[_DAILY]).isel(day=self._good).sum("day")
        )
        cash = self.cash_flows.xs(OPERATOR, level=["component", "name"])
        cash = cash.mul(self.probabilities, level="case", axis=0).groupby(level="design").sum()
        rents = cash.columns.isin(CONGESTION.values())
        columns = {
            "expected_cost": totals["cost"],
            **self.cost_differences(),
            **totals[["unserved", "curtailed", "dumped"]],
            **self._by_design(self._price_summary),
            **self._by_design(self._product_summary),
            "operator_balance": cash.loc[:, ~rents].sum(axis=1),
            "congestion_rent": cash.loc[:, rents].sum(axis=1),
            "gap": self.daily["gap"].groupby(level="design").max(),
        }
        summary = pd.DataFrame(columns).reindex(self._designs) * (1 if self._good.any() else np.nan)
        failed = [int((d["failure"] != "").any("case").sum()) for d in self._data]
        summary = summary.assign(days=int(self._good.sum()), failed_days=failed)
        return summary.join(self._risks() * (1 if self._good.any() else np.nan))

    def cost_differences(self, reference: str | None = None) -> pd.DataFrame:
        """Each design's cost above the reference's, with a 95% confidence interval over days."""
        reference, designs = reference or self.reference, list(self._designs)
        if reference not in designs:
            raise InputError(f"The study has no design {reference!r}. It has {designs}.")
        costs = [self._expected(d["cost"]).to_numpy()[self._good] for d in self._data]
        base = costs[self._designs.get_loc(reference)]
        columns = ["cost_difference", "cost_difference_low", "cost_difference_high"]
        table = pd.DataFrame([total_with_interval(c - base) for c in costs], self._designs, columns)
        return table.assign(cost_difference_percent=100 * table[columns[0]] / abs(base.sum()))

    @cached_property
    def daily(self) -> pd.DataFrame:
        """Rows (design, case, day). NaN on a day that failed."""
        return self._stacked(_DAILY, self._days)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """Rows (design, case, snapshot): the load-weighted energy prices."""
        return self._stacked(_PRICES, self._snapshots)

    @cached_property
    def failed(self) -> pd.DataFrame:
        """The design, case, day and reason of each failure."""
        reasons = self._stacked(["failure"], self._days).rename(columns={"failure": "reason"})
        return reasons[reasons["reason"] != ""].reset_index()

    @cached_property
    def products(self) -> pd.DataFrame:
        """Rows (design, zone, direction, tier): the mean price, and the mean volume in MW."""
        names = {"product_price": "price", "product_volume": "volume"}
        means = [self._mean(self._expected(d[list(names)])).rename(names) for d in self._data]
        tables = [mean.to_dataframe(["zone", "direction", "tier"]) for mean in means]
        return pd.concat(tables, keys=self._designs)

    @cached_property
    def margins(self) -> pd.DataFrame:
        """Rows (design, component, name): the expected `total` gross margin, and of one day's
        margin the `mean`, the `spread` (standard deviation) and the mean of the worst 5%, `tail`.
        """
        tables = [
            self._described(d["margin"].to_numpy(), participants_of(d))[listed(d)]
            for d in self._data
        ]
        return pd.concat(tables, keys=self._designs)

    @cached_property
    def carrier_margins(self) -> pd.DataFrame:
        """As `margins`, for each carrier's participants together: rows (design, carrier)."""
        return pd.concat([self._described(*by_carrier(d)) for d in self._data], keys=self._designs)

    @cached_property
    def daily_margins(self) -> pd.DataFrame:
        """Rows (design, case, day) x (component, name)."""
        rows = pd.MultiIndex.from_product([self._cases, self._days])
        tables = [
            pd.DataFrame(
                d["margin"].to_numpy().reshape(len(rows), -1), rows, participants_of(d)
            ).loc[:, listed(d)]
            for d in self._data
        ]
        return pd.concat(tables, keys=self._designs)

    @property
    def cash_flows(self) -> pd.DataFrame:
        """Rows (design, case, component, name) x the items of the ledger."""
        return self._totals["cash"]

    @property
    def awards(self) -> pd.DataFrame:
        """Rows (design, case, component, name): day-ahead `energy`, and products sold each way."""
        return pd.concat([self._totals["scheduled"], self._totals["sold"]], axis=1)

    @cached_property
    def storage(self) -> pd.DataFrame:
        """Rows (design, case, day, component, name): the MWh in store at the day's end, `level`;
        the plan's, `planned`; and the `worth` of one.
        """
        names = {"level": "level", "planned_level": "planned", "worth": "worth"}
        table = self._by_stock(list(names)).rename(columns=names)
        return table[table.index.isin(list(STORAGE), level="component")]

    @cached_property
    def limits(self) -> pd.DataFrame:
        """Rows (design, component, name), for caps such as on CO2 and for energy budgets: what
        was `used` in expectation, what the plan used on the same days, `planned`, the whole
        horizon's `limit`, and the plan's `price`.
        """
        table = self._by_stock(["use", "planned_use", "stock_size", "worth"])
        table = table[~table.index.isin(list(STORAGE), level="component")]
        table = table[table.index.isin(self._days[self._good], level="day")]
        chance = self.probabilities.reindex(table.index.get_level_values("case")).to_numpy()
        table = table.assign(use=table["use"] * chance, planned_use=table["planned_use"] * chance)
        return table.groupby(level=["design", "component", "name"], sort=False).agg(
            used=("use", "sum"),
            planned=("planned_use", "sum"),
            limit=("stock_size", "first"),
            price=("worth", "first"),
        )

    @cached_property
    def notes(self) -> list[str]:
        """What the study took from its plan, and what to know before trusting its figures."""
        planned = json.loads(self._data[0].attrs.get("notes", "[]"))
        return [*self._folder.manifest.get("notes", []), *planned, *self._findings]

    @cached_property
    def _findings(self) -> list[str]:
        manifest = self._folder.manifest
        if manifest["format_version"] == 1 or not self._good.any():
            return []
        kinds = pd.Series(
            {name: design["rules"]["kind"] for name, design in manifest["designs"].items()}
        )
        found = tie_remark(
            self.summary["expected_cost"][kinds != PERFECT_FORESIGHT], manifest["rigid"]
        )
        for name, data in zip(self._designs, self._data, strict=True):
            totals = (
                self._expected(data[["unbacked", "self_hedged"]]).isel(day=self._good).sum("day")
            )
            if totals["self_hedged"] > 1e-4 and not data["product_volume"].max() > 1e-4:
                found.append(nothing_traded_remark(name))
            if short := float(totals["unbacked"]):
                found.append(f"Under {plots.words(name)}: {unbacked_remark(short)}")
            if remark := bidder_remark(*self.summary.loc[name, ["virtual_gap", "day_ahead_price"]]):
                found.append(f"Under {plots.words(name)}: {remark}")
        return found + limit_remarks(self.limits)

    def plot_costs(self, ax: Axes | None = None, *, reference: str | None = None) -> Axes:
        """`cost_differences` as bars, with their confidence intervals."""
        table = self.cost_differences(reference).iloc[:, :3]
        # In a tie, the axis would otherwise blow the solver's rounding up into bars.
        table = table.mask(table.abs() < 1e-9 * self.summary["expected_cost"].abs().max(), 0.0)
        return plots.costs(table, f"Cost above {plots.words(reference or self.reference)}", ax)

    def plot_margins(self, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
        """How daily gross margins are spread over days and cases.

        Of `names`, or of all but the loads, it shows the participants whose margins vary most.
        A large system's are grouped by carrier.
        """
        if names is None and self._is_large:
            return self._plot_by_carrier(ax)
        table = self.daily_margins.fillna(0.0)
        table = table[table.index.isin(self._days[self._good], level="day")]
        known = table.columns.get_level_values("name")
        if names is None:
            chosen = table.columns.get_level_values("component") != "Load"
        elif (unknown := pd.Index(np.atleast_1d(names)).difference(known)).size:
            raise InputError(f"There is no participant {some(unknown)}. Choose from {some(known)}.")
        else:
            chosen = known.isin(np.atleast_1d(names))
        table = table.set_axis(plots.participant_labels(table.columns), axis=1).loc[:, chosen]
        weights = self.probabilities.reindex(table.index, level="case")
        return plots.margins(table, weights, "Gross margins", ax)

    @property
    def _is_large(self) -> bool:
        """Whether it has too many participants to name them. Earlier formats have no carriers."""
        return "carrier" in self._data[0] and listed(self._data[0]).sum() > _MOST_NAMED

    def _plot_by_carrier(self, ax: Axes | None) -> Axes:
        rows = pd.MultiIndex.from_product([self._cases, self._days[self._good]])
        parts = (by_carrier(data) for data in self._data)
        tables = [
            pd.DataFrame(v[:, self._good].reshape(len(rows), -1), rows, who) for v, who in parts
        ]
        table = (
            pd.concat(tables, keys=self._designs).fillna(0.0).drop(columns="loads", errors="ignore")
        )
        weights = self.probabilities.reindex(table.index, level="case")
        return plots.margins(table, weights, "Gross margins by carrier", ax)

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write each table to `folder`. Names that a spreadsheet would run get a leading `'`."""
        write_tables({name: getattr(self, name) for name in _TABLES}, folder)

    @cached_property
    def _totals(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, list[pd.DataFrame]] = {name: [] for name in _SUMMED}
        for design, data in enumerate(self._data):
            totals: dict[str, Any] = dict.fromkeys(_SUMMED, 0.0)
            for first in self._folder.manifest["pieces"]:
                piece = self._folder.read(design, first)
                good = self._good[first : first + piece.sizes["day"]]
                totals = {
                    k: v + piece[k].to_numpy()[:, good].sum(axis=1) for k, v in totals.items()
                }
            who, shown = participants_of(data), listed(data)
            columns = {
                "cash": piece["item"].to_numpy(),
                "sold": ["up", "down"],
                "scheduled": ["energy"],
            }
            for name, total in totals.items():
                cases = [pd.DataFrame(values, who, columns[name])[shown] for values in total]
                tables[name].append(pd.concat(cases, keys=self._cases))
        return {name: pd.concat(parts, keys=self._designs) for name, parts in tables.items()}

    def _read(self, design: int) -> xr.Dataset:
        pieces = []
        for first in self._folder.manifest["pieces"]:
            piece = self._folder.read(design, first)
            pieces.append(
                piece.drop_vars([*_SUMMED, *(k for k in piece if str(k).startswith(STATE))])
            )
        joined = {
            name: xr.Variable.concat([p[name].variable for p in pieces], variable.dims[1])
            for name, variable in pieces[0].data_vars.items()
        }
        return xr.Dataset(joined, pieces[0].coords, pieces[0].attrs)

    def _by_stock(self, names: list[str]) -> pd.DataFrame:
        """Rows (design, case, day, component, name). Format version 1 has none."""
        first, levels = self._data[0], ["design", "case", "day", "component", "name"]
        keys = ("stock_component", "stock_name")
        stocks = (
            list(zip(*(first[k].to_numpy().tolist() for k in keys), strict=True))
            if keys[0] in first
            else []
        )
        rows = [
            (*row, *stock)
            for row in itertools.product(self._designs, self._cases, self._days)
            for stock in stocks
        ]
        columns = {
            k: np.ravel([d[k].broadcast_like(d["use"]).to_numpy() for d in self._data])
            if stocks
            else np.empty(0)
            for k in names
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(rows, names=levels))

    def _expected(self, data: Any) -> Any:
        return (data * xr.DataArray(self.probabilities.to_numpy(), dims="case")).sum(
            "case", skipna=False
        )

    def _mean(self, data: Any) -> Any:
        weights = np.array(self._folder.manifest["weights"]) * self._good[self._day_of]
        return data.fillna(0).weighted(xr.DataArray(weights, dims="snapshot")).mean("snapshot")

    def _described(self, margins: np.ndarray, who: pd.Index) -> pd.DataFrame:
        """For margins as cases x days x `who`."""
        count = int(self._good.sum())
        weights = np.repeat(self.probabilities.to_numpy(), count) / max(count, 1)
        values = margins[:, self._good].reshape(len(weights), len(who))
        (spread, tail), mean = spread_and_tail(values, weights), weights @ values
        columns = {"total": mean * count, "mean": mean, "spread": spread, "tail": tail}
        return pd.DataFrame(columns, who) * (1 if count else np.nan)

    def _risks(self) -> pd.DataFrame:
        """The columns that earlier format versions have no data for are NaN."""
        rows = []
        for data in self._data:
            table = self._described(*by_role(data))
            row = {
                f"{role}_{k}": table.at[role, k]
                for role in ("buyer", "seller")
                for k in ("spread", "tail")
            }
            row |= {
                "load_payment": -table.at["load", "total"],
                "load_spread": table.at["load", "spread"],
            }
            row["virtual_gap"] = row["reserve_shortage"] = np.nan
            if "virtual_gap" in data:
                row["virtual_gap"] = self._mean(self._expected(data["virtual_gap"])).item()
                row["reserve_shortage"] = (
                    self._expected(data["reserve_shortage"])[self._good].sum().item()
                )
            rows.append(row)
        return pd.DataFrame(rows, self._designs)

    def _price_summary(self, data: xr.Dataset) -> xr.Dataset:
        prices = self._expected(data[_PRICES])
        return self._mean(prices.assign(price_gap=abs(prices[_PRICES[0]] - prices[_PRICES[1]])))

    def _product_summary(self, data: xr.Dataset) -> xr.Dataset:
        """Prices are weighted by volume, because the price of an untraded tier is not unique."""
        volume, worth = (
            self._mean(self._expected(values)).sum(["zone", "tier"])
            for values in (data["product_volume"], data["product_volume"] * data["product_price"])
        )
        figures = {"price": worth / volume.where(volume > 0), "volume": volume}
        return xr.Dataset(
            {
                f"{way}_{k}": v.sel(direction=way, drop=True)
                for way in ("up", "down")
                for k, v in figures.items()
            }
        )

    def _by_design(self, figures: Callable[[xr.Dataset], xr.Dataset]) -> pd.DataFrame:
        rows = [{name: value.item() for name, value in figures(d).items()} for d in self._data]
        return pd.DataFrame(rows, self._designs)

    def _stacked(self, names: list[str], last: pd.Index) -> pd.DataFrame:
        rows = pd.MultiIndex.from_product([self._designs, self._cases, last])
        return pd.DataFrame(
            {k: np.ravel([d[k].to_numpy() for d in self._data]) for k in names}, rows
        )

    def __repr__(self) -> str:
        return f"<Study: {', '.join(self._designs)} over {len(self._days)} days>"


def open_study(folder: str | PathLike[str]) -> Study:
    """The finished study that `compare(..., folder=folder)` wrote."""
    return Study(Folder(Path(folder)))
