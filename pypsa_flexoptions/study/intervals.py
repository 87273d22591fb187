"""How far chance may have moved a study's figures: by its draws, or else by its days."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.study.statistics import Interval, jackknife, mean_with_interval
from pypsa_flexoptions.study.summary import departures, differences, summarise
from pypsa_flexoptions.study.totals import Totals, by_role

COLUMNS = ["value", "low", "high"]
# The columns of a summary that are means over the cases. Energy and volumes cannot be negative.
_MONEY = ["expected_cost", "load_payment", "operator_balance", "congestion_rent"]
_PRICES = ["day_ahead_price", "real_time_price"]
_AMOUNTS = ["unserved", "curtailed", "dumped", "reserve_shortage", "up_volume", "down_volume"]


class Intervals:
    def __init__(self, study: Totals, summary: pd.DataFrame, foresight: xr.Dataset | None) -> None:
        self._study = study
        self._summary = summary
        self._foresight = foresight

    def against(self, reference: str) -> pd.DataFrame:
        """Rows (design, figure)."""
        study = self._study
        costs = differences(study, [data["cost"].to_numpy() for data in study.data], reference)
        payments = differences(study, [_paid_by_loads(data) for data in study.data], reference)
        figures = {
            "cost_difference": costs,
            "cost_difference_percent": self._in_percent(costs, "expected_cost", reference),
            "load_payment_difference": payments,
            "load_payment_difference_percent": self._in_percent(
                payments, "load_payment", reference
            ),
            **self._of_each_design,
        }
        rows = {
            (design, figure): values[position]
            for position, design in enumerate(study.designs)
            for figure, values in figures.items()
        }
        index = pd.MultiIndex.from_tuples(rows, names=["design", "figure"])
        return pd.DataFrame(list(rows.values()), index, COLUMNS)

    def _in_percent(self, amounts: np.ndarray, figure: str, reference: str) -> np.ndarray:
        return 100 * amounts / (abs(self._summary.at[reference, figure]) or np.nan)

    @cached_property
    def _of_each_design(self) -> dict[str, np.ndarray]:
        """The figures that need no reference, as designs x `COLUMNS`."""
        study = self._study
        found = {"risk_removed_percent": np.array([self._risk_removed(d) for d in study.data])}
        draws = range(len(study.cases) if study.are_draws and study.good.any() else 0)
        by_draw = [summarise(study.only(draw), study.designs[0]) for draw in draws]
        for figure in (*_MONEY, *_PRICES, *_AMOUNTS):
            table = np.full((len(study.designs), len(COLUMNS)), np.nan)
            if by_draw:
                values = np.column_stack([summary[figure] for summary in by_draw])
                table[:] = [mean_with_interval(own) for own in values]
            table[:, 0] = self._summary[figure]
            found[figure] = table.clip(min=0) if figure in _AMOUNTS else table
        return found

    def _risk_removed(self, data: xr.Dataset) -> Interval:
        """Of the buyers together. The interval is that of the logarithm of what is left."""
        study = self._study
        outcomes, roles = departures(data, self._foresight, by_role)
        hedged, bare = (
            outcomes[name][:, study.good, roles.get_loc("buyer")]
            for name in ("departure", "unhedged_departure")
        )
        probabilities = study.probabilities.to_numpy()

        def log_of_what_is_left(cases: np.ndarray) -> float:
            weights = np.repeat(probabilities[cases], hedged.shape[1])
            left, whole = (
                np.cov(x[cases].ravel(), aweights=weights, ddof=0) for x in (hedged, bare)
            )
            return 0.5 * np.log(max(float(left / whole), 1e-18)) if whole > 1e-12 else np.nan

        if hedged.size < 2:
            return np.nan, np.nan, np.nan
        if study.are_draws and len(probabilities) > 2:
            value, most, least = jackknife(log_of_what_is_left, len(probabilities))
        else:
            value, most, least = log_of_what_is_left(np.arange(len(probabilities))), np.nan, np.nan
        with np.errstate(over="ignore"):
            value, low, high = 100 * (1 - np.exp([value, least, most]))
        return value, low, high


def _paid_by_loads(data: xr.Dataset) -> np.ndarray:
    """Cases x days."""
    margins, roles = by_role(data)
    return -margins[..., roles.get_loc("load")]
