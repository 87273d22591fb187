"""What a sweep keeps of one point's study, and what to know before comparing several."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_flexoptions.study.intervals import COLUMNS
from pypsa_flexoptions.study.results import Study
from pypsa_flexoptions.sweeps.grid import Point
from pypsa_flexoptions.system.energy_limits import STORAGE

_MATERIAL = 1e-3  # of the cost


@dataclass(frozen=True)
class Result:
    point: Point
    summary: pd.DataFrame
    intervals: dict[str, pd.DataFrame]  # by the reference
    checks: pd.DataFrame
    markets: list[str]
    reference: str
    unfinished: str | None
    sampling: tuple  # points have the same draws if they agree in this
    has_draws: bool
    stored: float  # the value of the energy that the plan puts into storage on these days

    @classmethod
    def of(cls, point: Point, study: Study) -> Result:
        totals, first = study._totals, study._data[0]
        intervals = {design: study.intervals(design) for design in study.summary.index}
        seed = study.settings["settings"].get("seed")
        buyers = first["name"].to_numpy()[first["role"] == "buyer"]
        return cls(
            point=point,
            summary=study.summary.assign(cases=len(totals.cases)),
            intervals=intervals,
            checks=study.checks,
            markets=list(study._markets),
            reference=study.reference,
            unfinished=study._unfinished,
            sampling=(seed, len(totals.snapshots) / len(totals.days), *buyers),
            has_draws=totals.are_draws,
            stored=_stored_by_plan(study),
        )

    def intervals_against(self, reference: str) -> pd.DataFrame:
        """A point that lacks this design has no differences."""
        if reference in self.intervals:
            return self.intervals[reference]
        table = self.intervals[self.reference].copy()
        table[table.index.get_level_values("figure").str.contains("difference")] = np.nan
        return table

    def table(self, reference: str) -> pd.DataFrame:
        """The summary with each figure of the intervals, followed by its bounds."""
        intervals = self.intervals_against(reference)
        columns: dict[str, pd.Series] = {}
        figures = list(intervals.index.unique("figure"))
        for figure in dict.fromkeys([*self.summary.columns, *figures]):
            if figure in figures:
                value, low, high = (intervals[k].xs(figure, level="figure") for k in COLUMNS)
                columns |= {figure: value, f"{figure}_low": low, f"{figure}_high": high}
            elif figure not in columns:
                columns[figure] = self.summary[figure]
        return pd.DataFrame(columns, self.summary.index)


def notes_on(results: list[Result]) -> Iterator[str]:
    for result in (result for result in results if result.unfinished):
        yield f"At {result.point}: {result.unfinished}"
    for result in (result for result in results if result.summary["failed_days"].any()):
        yield (
            f"At {result.point} some days failed. Its totals are over fewer days, so do not "
            "compare them with those of other points."
        )
    cost = min(result.summary["expected_cost"].abs().min() for result in results)
    if (apart := np.ptp([result.stored for result in results])) > _MATERIAL * cost:
        yield (
            "The points' plans leave different amounts of energy in storage for later days, whose "
            f"values differ by up to {apart:,.0f}. So compare designs within a point. To compare "
            "the total costs of two points, study the network's whole horizon."
        )
    if len({result.sampling for result in results}) > 1 and any(r.has_draws for r in results):
        yield (
            "The points differ in their buyers, their seed or the step of real time, so their "
            "draws are not paired. Differences between them are partly chance."
        )
    for name in (name for name in results[0].point.values if _changes_nothing(results, name)):
        yield f"The parameter {name!r} changes no figure."


def _changes_nothing(results: list[Result], parameter: str) -> bool:
    alike: dict[str, list[pd.DataFrame]] = {}
    for result in results:
        alike.setdefault(str(result.point.without(parameter)), []).append(result.summary)
    same = [other.equals(first) for first, *others in alike.values() for other in others]
    return bool(same) and all(same)


def _stored_by_plan(study: Study) -> float:
    """At the water values of the last day."""
    totals = study._totals
    data = totals.data[0].isel(case=0, day=totals.good)
    stores = data["stock_component"].isin(list(STORAGE)).to_numpy()
    used, worth = (data[name].to_numpy()[:, stores] for name in ("planned_use", "worth"))
    return float(-used.sum(axis=0) @ worth[-1])
