"""Statistics over a study's days."""

from __future__ import annotations

import numpy as np
from scipy import fft, stats

CONFIDENCE = 0.95
LEAST_DAYS = 14  # for an interval
TAIL = 0.05


def total_with_interval(daily: np.ndarray) -> tuple[float, float, float]:
    """The sum over days, and its confidence interval; NaN if the days are too few for one.

    Weather lasts for days, so the variance is read from the few slowest cosine waves in the days,
    and Student's interval has as many degrees of freedom. A few dear days skew
    the sum, so the interval is lengthened on their side by twice Edgeworth's first correction.
    """
    count, total = len(daily), float(daily.sum()) if len(daily) else np.nan
    if count < LEAST_DAYS:
        return total, np.nan, np.nan
    off, waves = daily - daily.mean(), max(int(np.sqrt(count) / 2), 2)
    variance = np.mean(fft.dct(off, norm="ortho")[1 : waves + 1] ** 2)
    if not variance > 0:
        return total, total, total
    t = stats.t.ppf((1 + CONFIDENCE) / 2, waves)
    skew = np.mean(off**3) / off.std() ** 3 / np.sqrt(count * min(off.var() / variance, 1))
    longer, error = skew * (2 * t**2 + 1) / 3, np.sqrt(count * variance)
    return total, total - error * (t + max(-longer, 0)), total + error * (t + max(longer, 0))


def spread_and_tail(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column: the standard deviation, and the mean of the worst `TAIL` of outcomes."""
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    order = values.argsort(axis=0)
    taken = np.diff(weights[order].cumsum(axis=0).clip(max=TAIL), axis=0, prepend=0)
    return spread, (taken * np.take_along_axis(values, order, 0)).sum(axis=0) / TAIL
