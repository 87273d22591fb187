"""A history of forecasts and actuals, with its gaps, and the errors of a new forecast."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_flexoptions.errors import InputError, Problems, some
from pypsa_flexoptions.forecasts.resampling import on_snapshots

logger = logging.getLogger(__name__)

_NEIGHBOURS = 100, 500  # the least and the most by default
_UNIT_RATIO = 10  # actuals that differ from their forecasts by more are in another unit


def dated(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """As numbers. A stamp that is repeated, as at a clock change, becomes a gap."""
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(
            f"{what} must be a DataFrame of time stamps x names, so that the day being cleared "
            "can be left out: give it a DatetimeIndex."
        )
    if table.empty or table.index.hasnans:
        raise InputError(f"{what} is empty or lacks a time stamp: give stamped forecasts.")
    table = table[~table.index.duplicated(keep=False)]
    on_snapshots(table.fillna(0), table.index, what)  # for its checks
    return table.astype(float)


def aligned(
    forecast: pd.DataFrame, actuals: pd.DataFrame, limits: dict[str, float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both on the forecast's stamps, with NaN for gaps. Finer actuals are averaged."""
    forecast, actuals = forecast.sort_index(), dated(actuals, "actuals").sort_index()
    _check_units(forecast, actuals, limits)
    scale = forecast.abs().quantile(0.9).combine(pd.Series(limits).replace(np.inf, 0.0), max)
    forecast, actuals = (
        _without_markers(forecast, scale, "forecast"),
        _without_markers(actuals, scale, "actuals"),
    )
    starts = forecast.index
    length = starts.diff().min() if len(starts) > 1 else pd.Timedelta(hours=1)
    owner = starts.searchsorted(actuals.index, side="right") - 1
    inside = (owner >= 0) & (actuals.index < starts[owner] + length)
    if not actuals.index[inside].isin(starts).all():
        step = actuals.index.diff().min()
        logger.warning(
            "actuals is finer than the snapshots: averaging its %g-minute rows.",
            step.total_seconds() / 60,
        )
        rows = actuals[inside].groupby(starts[owner[inside]])
        actuals = rows.mean().where(rows.count() >= length / step / 2)
    actuals = actuals.reindex(starts)
    if (gaps := (actuals - forecast).isna().sum()).any():
        logger.warning(
            "The history has gaps, which are left out: up to %d of its %d rows, for %s.",
            gaps.max(),
            len(starts),
            some(gaps.index[gaps > 0]),
        )
    return forecast, actuals


def _check_units(forecast: pd.DataFrame, actuals: pd.DataFrame, limits: dict[str, float]) -> None:
    problems = Problems()
    for name in forecast:
        expected, found = (table[name].clip(lower=0).quantile(0.9) for table in (forecast, actuals))
        if expected > 0 and found > 0 and not 1 / _UNIT_RATIO < found / expected < _UNIT_RATIO:
            unit = "kW" if found > expected else "per unit"
            problems.add(
                f"The actuals of {name!r} reach {found:.4g} where its forecasts reach "
                f"{expected:.4g}, as if one of them were in another unit, such as {unit}: give "
                "both in MW."
            )
        elif expected > _UNIT_RATIO * limits[name] > 0:
            problems.add(
                f"The forecasts of {name!r} reach {expected:.4g}, and its capacity is "
                f"{limits[name]:g}: give both in MW."
            )
        elif _UNIT_RATIO < limits[name] < np.inf and 0 < forecast[name].max() <= 1:
            logger.warning(
                "The forecasts of %r never exceed 1, as if they were per unit. They are read as "
                "MW.",
                name,
            )
    problems.raise_any()


def _without_markers(table: pd.DataFrame, scale: pd.Series, what: str) -> pd.DataFrame:
    """Values such as -999, which stand for a gap."""
    nines = table.abs().round(1).isin([999, 999.9, 9999, 9999.9, 99999, 999999])
    marker = table.lt(-scale / 4, axis=1) | (nines & (table.lt(0) | table.gt(2 * scale, axis=1)))
    if marker.any(axis=None):
        logger.warning(
            "%s holds %s, which no plant can have produced: taken as gaps.",
            what,
            some(np.unique(table.to_numpy()[marker.to_numpy()]), 3),
        )
    return table.mask(marker)


def analogues(
    target: pd.Series,
    forecast: pd.Series,
    actual: pd.Series,
    gap_days: int,
    past_only: bool,
    neighbours: int | None,
    p: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each day of the target: its rows, and for each the outcomes that like forecasts had."""
    known = (
        pd.DataFrame({"past": forecast, "error": actual - forecast})
        .dropna()
        .sort_values("past", kind="stable")
    )
    past, errors = known["past"].to_numpy(), known["error"].to_numpy()
    target_days, days = (t.index.to_numpy().astype("datetime64[D]") for t in (target, known))
    numbers, wanted, bare, thin = days.astype(np.int32), target.to_numpy(), [], []
    for number, rows in pd.Series(wanted).groupby(target_days.astype(np.int32)).indices.items():
        usable = numbers < number - gap_days
        usable = np.flatnonzero(usable if past_only else usable | (numbers > number + gap_days))
        if len(usable) < len(p):
            bare.append(target_days[rows[0]])
            continue
        thin += [target_days[rows[0]]] * bool(len(usable) * p.min() < 1)
        count = min(neighbours or int(np.clip(len(usable) // 20, *_NEIGHBOURS)), len(usable))
        # The window slides on as long as the value it gains is nearer than the one it drops.
        own = wanted[rows, None]
        centre = usable.searchsorted(past.searchsorted(own))
        start = (centre - count).clip(0, len(usable) - count) + np.arange(count)
        can_slide = start + count < len(usable)
        ends = past[usable[start]] + past[usable[(start + count) * can_slide]]
        first = start[:, :1] + (can_slide & (ends / 2 < own)).sum(axis=1, keepdims=True)
        yield rows, own + errors[usable[first + np.arange(count)]]
    if bare:
        raise InputError(
            f"There is too little history for {some(bare, 3)} once the day itself, {gap_days} on "
            f"each side{' and all later days' if past_only else ''} are left out. Give a longer "
            "history, or a `target` without these days."
        )
    if thin:
        logger.warning(
            "The history of %r is too short to show the tails for %s.", target.name, some(thin, 3)
        )
