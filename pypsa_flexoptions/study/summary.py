"""A study in one row for each design."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.settlement.postings import CONGESTION, OPERATOR
from pypsa_flexoptions.stages import market_day
from pypsa_flexoptions.stages.stage import Figure
from pypsa_flexoptions.study.statistics import mean_with_interval, total_with_interval
from pypsa_flexoptions.study.totals import Totals, by_role

PRICES = ["day_ahead_price", "real_time_price"]
Grouping = Callable[[xr.Dataset], tuple[np.ndarray, pd.Index]]  # such as `by_role`


def summarise(study: Totals, reference: str) -> pd.DataFrame:
    def by_design(figures: Callable[[Totals, xr.Dataset], dict]) -> pd.DataFrame:
        rows = [{k: float(v) for k, v in figures(study, data).items()} for data in study.data]
        return pd.DataFrame(rows, study.designs)

    totals, known = by_design(_totals), 1 if study.good.any() else np.nan
    columns = {
        "expected_cost": totals.pop("cost"),
        **cost_differences(study, reference),
        **totals,
        **by_design(_prices),
        **by_design(_products),
        **_operator(study),
        "gap": study.stacked(["gap"], study.days)["gap"].groupby(level="design").max(),
    }
    failed = [int((data["failure"] != "").any("case").sum()) for data in study.data]
    summary = pd.DataFrame(columns).reindex(study.designs) * known
    summary = summary.assign(days=int(study.good.sum()), failed_days=failed)
    later = by_design(_risks).assign(**_paid_by_loads(study))
    return summary.join(later * known)


def cost_differences(study: Totals, reference: str) -> pd.DataFrame:
    costs = [data["cost"].to_numpy() for data in study.data]
    columns = ["cost_difference", "cost_difference_low", "cost_difference_high"]
    table = pd.DataFrame(differences(study, costs, reference), study.designs, columns)
    base = float(study.total(study.data[study.designs.get_loc(reference)]["cost"]))
    return table.assign(cost_difference_percent=100 * table[columns[0]] / abs(base))


def differences(study: Totals, amounts: list[np.ndarray], reference: str) -> np.ndarray:
    """By design: its total above the reference's, and the bounds. `amounts` are cases x days."""
    base = amounts[study.designs.get_loc(reference)]
    above = [(own - base)[:, study.good] for own in amounts]
    if study.are_draws and study.good.any():
        return np.array([mean_with_interval(own.sum(axis=1)) for own in above])
    return np.array([total_with_interval(study.probabilities.to_numpy() @ own) for own in above])


def _totals(study: Totals, data: xr.Dataset) -> dict:
    return dict(study.total(data[["cost", "unserved", "curtailed", "dumped"]]))


def _prices(study: Totals, data: xr.Dataset) -> dict:
    prices = study.expected(data[PRICES])
    gap = abs(prices["day_ahead_price"] - prices["real_time_price"])
    return dict(study.over_time(prices.assign(price_gap=gap)))


def _products(study: Totals, data: xr.Dataset) -> dict:
    """Prices are weighted by volume, because the price of an untraded tier is not unique."""
    volume, turnover = (
        study.mean(values).sum(["zone", "tier"])
        for values in (data["product_volume"], data["product_volume"] * data["product_price"])
    )
    figures = {"price": turnover / volume.where(volume > 0), "volume": volume}
    return {
        f"{way}_{name}": values.sel(direction=way)
        for way in ("up", "down")
        for name, values in figures.items()
    }


def _expected(study: Totals, cash: pd.DataFrame) -> pd.DataFrame:
    """Designs x items."""
    return cash.mul(study.probabilities, level="case", axis=0).groupby(level="design").sum()


def _paid_by_loads(study: Totals) -> dict[str, pd.Series]:
    cash = study.ledgers["cash"]
    paid = 0.0 - _expected(study, cash[cash.index.isin(["Load"], level="component")])
    items = {f.name: f.of for f in market_day.figures() if isinstance(f.of, str)}
    paid = paid.reindex(index=study.designs, columns=[*items.values()], fill_value=0.0)
    return {name: paid[item] for name, item in items.items()}


def _operator(study: Totals) -> dict[str, pd.Series]:
    cash = _expected(study, study.ledgers["cash"].xs(OPERATOR, level=["component", "name"]))
    rents = cash.columns.isin(CONGESTION.values())
    return {
        "operator_balance": cash.loc[:, ~rents].sum(axis=1),
        "congestion_rent": cash.loc[:, rents].sum(axis=1),
    }


def _risks(study: Totals, data: xr.Dataset) -> dict:
    """The figures that earlier format versions have no data for are NaN."""
    table = study.described(*by_role(data))
    is_recent = "reserve_shortage" in data
    return {
        **{f"{r}_{k}": table.at[r, k] for r in ("buyer", "seller") for k in ("spread", "tail")},
        "load_payment": -table.at["load", "total"],
        "load_spread": table.at["load", "spread"],
        "virtual_gap": np.nan,  # this holds its place among the columns for a stage's figure
        "reserve_shortage": study.total(data["reserve_shortage"]) if is_recent else np.nan,
        **{figure.name: _of_stage(study, data, figure) for figure in market_day.figures()},
    }


def _of_stage(study: Totals, data: xr.Dataset, figure: Figure) -> Any:
    """A folder from before there was such a stage has none of its total."""
    if figure.name not in data:
        return np.nan if figure.is_mean else 0.0
    return study.mean(data[figure.name]) if figure.is_mean else study.total(data[figure.name])


def risks(study: Totals, foresight: xr.Dataset | None, grouped: Grouping) -> pd.DataFrame:
    tables = []
    for data in study.data:
        outcomes, who = departures(data, foresight, grouped)
        spreads = {name: study.described(own, who)["spread"] for name, own in outcomes.items()}
        tables.append(pd.DataFrame(spreads))
    return pd.concat(tables, keys=study.designs)


def departures(
    data: xr.Dataset, foresight: xr.Dataset | None, grouped: Grouping
) -> tuple[dict[str, np.ndarray], pd.Index]:
    """Weather moves margins under perfect foresight too. The rest is due to forecast error.

    Returns cases x days x groups for each column of `Study.risk`, and the groups.
    """
    margins, who = grouped(data)
    known = margins * np.nan
    if foresight is not None:
        benchmark, its_own = grouped(foresight)
        at = its_own.get_indexer(who)
        known = np.where(at >= 0, benchmark[..., at], 0.0)
    hedge = grouped(data.assign(margin=data["product_payments"]))[0]
    outcomes = {
        "margin": margins,
        "departure": margins - known,
        "unhedged_departure": margins - hedge - known,
    }
    return outcomes, who
