"""Statistics over a study's days."""

from __future__ import annotations

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
TAIL = 0.05


def total_with_interval(daily: np.ndarray) -> tuple[float, float, float]:
    """The sum over days, and its confidence interval.

    Weather lasts for days, so a t-interval is taken with the number of days reduced for their
    lag-one autocorrelation r, to n (1 - r) / (1 + r). One day gives no interval.
    """
    count, total = len(daily), float(daily.sum()) if len(daily) else np.nan
    if count < 2:
        return total, np.nan, np.nan
    off = daily - daily.mean()
    alike = max(off[1:] @ off[:-1] / (off @ off), 0.0) if off.any() else 0.0
    effective = max(count * (1 - alike) / (1 + alike), 2.0)
    half = (
        stats.t.ppf((1 + CONFIDENCE) / 2, effective - 1)
        * daily.std(ddof=1)
        * count
        / np.sqrt(effective)
    )
    return total, total - half, total + half


def spread_and_tail(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column: the standard deviation, and the mean of the worst `TAIL` of outcomes."""
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    order = values.argsort(axis=0)
    taken = np.diff(weights[order].cumsum(axis=0).clip(max=TAIL), axis=0, prepend=0)
    return spread, (taken * np.take_along_axis(values, order, 0)).sum(axis=0) / TAIL
