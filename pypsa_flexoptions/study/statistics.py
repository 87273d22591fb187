"""Statistics over a study's days and draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, stats

CONFIDENCE = 0.95
LEAST_DAYS = 14  # for an interval without draws
MOST_DRAWS = 1000
TAIL = 0.05

Interval = tuple[float, float, float]  # a figure, and its lower and upper bound


def total_with_interval(daily: np.ndarray) -> Interval:
    """The sum over days, and its confidence interval; NaN if the days are too few for one.

    Weather lasts for days, so the variance is read from the few slowest cosine waves in the days,
    and the interval has as many degrees of freedom.
    """
    count, total = len(daily), float(daily.sum()) if len(daily) else np.nan
    if count < LEAST_DAYS:
        return total, np.nan, np.nan
    off, waves = daily - daily.mean(), max(int(0.4 * count ** (2 / 3)) - 1, 2)
    variance = np.mean(fft.dct(off, norm="ortho")[1 : waves + 1] ** 2)
    if not variance > 0:
        return total, total, total
    independent_days = count * min(off.var() / variance, 1)
    return _around(total, np.sqrt(count * variance), waves, _skew(off, independent_days))


def mean_with_interval(draws: np.ndarray) -> Interval:
    """The mean of two or more independent draws, and its confidence interval."""
    count, mean = len(draws), float(draws.mean())
    if not (error := draws.std(ddof=1) / np.sqrt(count)) > 0:
        return mean, mean, mean
    return _around(mean, error, count - 1, _skew(draws - mean, count))


def jackknife(figure: Callable[[np.ndarray], float], count: int) -> Interval:
    """The same for a figure that is no mean. It is given the positions of the draws that count."""
    every = np.arange(count)
    value = figure(every)
    without_one = np.array([figure(np.delete(every, draw)) for draw in every])
    mean, low, high = mean_with_interval(-(count - 1) * without_one)
    return value, value + low - mean, value + high - mean


def draws_to_decide(draws: np.ndarray) -> int | None:
    """With how many the interval of their mean would leave out zero, if further ones are alike.

    None if that takes more than `MOST_DRAWS`.
    """
    mean, deviation = float(draws.mean()), draws.std(ddof=1)
    for count in range(len(draws) + 1, MOST_DRAWS + 1):
        _, low, high = _around(mean, deviation / count**0.5, count - 1, _skew(draws - mean, count))
        if low > 0 or high < 0:
            return count
    return None


def _around(value: float, error: float, freedom: int, skew: float) -> Interval:
    """Student's interval, lengthened towards the few dear outcomes that skew the figure.

    A sample understates its skew, so this takes twice Edgeworth's first correction.
    """
    level = (1 + CONFIDENCE) / 2
    t = stats.t.ppf(level, freedom)
    longer = skew * (2 * stats.norm.ppf(level) ** 2 + 1) / 3
    return value, value - error * (t + max(-longer, 0)), value + error * (t + max(longer, 0))


def _skew(off: np.ndarray, count: float) -> float:
    """Of the mean of `count` independent values that lie as far `off` their mean as these."""
    deviation = off.std()
    return np.mean(off**3) / deviation**3 / np.sqrt(count) if deviation > 0 else 0.0


def spread_and_tail(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column: the standard deviation, and the mean of the worst `TAIL` of outcomes."""
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    order = values.argsort(axis=0)
    taken = np.diff(weights[order].cumsum(axis=0).clip(max=TAIL), axis=0, prepend=0)
    return spread, (taken * np.take_along_axis(values, order, 0)).sum(axis=0) / TAIL
