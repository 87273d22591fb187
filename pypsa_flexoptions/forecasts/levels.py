"""From a distribution, as ascending values with their probabilities, to a few levels."""

from __future__ import annotations

from typing import Literal

import numpy as np

from pypsa_flexoptions.errors import InputError

Method = Literal["means", "fair"]


def check_method(method: str) -> None:
    if method not in ("means", "fair"):
        raise InputError(f"method is {method!r}: choose 'means' or 'fair'.")


def levels_of(
    values: np.ndarray, p: np.ndarray, method: Method, weights: np.ndarray | None = None
) -> np.ndarray:
    """Rows x levels, for rows of `values` that are equally likely, or ascend and have `weights`."""
    if weights is None:
        values, weights = np.sort(values, axis=1), np.full(values.shape[1], 1 / values.shape[1])
    before = weights.cumsum() - weights
    below = (np.r_[0, p.cumsum()] - before[:, None]).clip(0, weights[:, None])
    means = values @ (np.diff(below, axis=1) / p)  # a value on an edge is shared by both bins
    return means if method == "means" else _fair(values, weights, p, means)


def _fair(values: np.ndarray, weights: np.ndarray, p: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Levels whose tiers are exercised, on average, by the share at which they are priced.

    They are set one by one, outwards from the mean of the middle bin.
    """
    levels, below = means.copy(), p.cumsum()
    middle = int(below.searchsorted(0.5))
    for level in range(middle - 1, -1, -1):
        levels[:, level] = _tier_below(values, weights, levels[:, level + 1], below[level])
    for level in range(middle + 1, len(p)):
        mirrored = -values[:, ::-1], weights[::-1], -levels[:, level - 1]
        levels[:, level] = -_tier_below(*mirrored, 1 - below[level - 1])
    return levels


def _tier_below(
    values: np.ndarray, weights: np.ndarray, top: np.ndarray, share: float
) -> np.ndarray:
    """The start of the band up to `top` of which `share` is expected to fall short.

    With G(x) the expected shortfall below x, that is where the convex G(x) - share * x is as high
    as at `top`. The band is empty if `top` is undershot more rarely than that.
    """
    rows, slope = np.arange(len(values)), weights.cumsum() - share
    steps = np.diff(values, axis=1) * slope[:-1]
    height = np.c_[np.zeros(len(values)), steps.cumsum(axis=1)]  # at each value, from the first
    last = ((values <= top[:, None]).sum(axis=1) - 1).clip(min=0)
    wanted = height[rows, last] + slope[last] * (top - values[rows, last])
    # The last value, on the way down to the minimum, that lies above the wanted height.
    above = ((height > wanted[:, None]) & (slope < 0)).sum(axis=1)
    knot = (above - 1).clip(min=0)
    falling = np.where(above > 0, slope[knot], -share)
    start = values[rows, knot] + (wanted - height[rows, knot]) / falling
    return np.minimum(start, top)


def with_mean(
    levels: np.ndarray, p: np.ndarray, wanted: np.ndarray, limit: np.ndarray | float
) -> np.ndarray:
    """Move each level in proportion to its room towards zero or `limit`, so that none leaves it."""
    gap = wanted - levels @ p[:, None]
    room = np.where(gap < 0, levels, np.where(np.isfinite(limit), limit - levels, 1))
    return (levels + gap * room / np.maximum(room @ p[:, None], 1e-12)).clip(0, limit)
