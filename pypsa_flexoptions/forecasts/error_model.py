"""The forecast error assumed for wind and solar when the user gives no triggers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincinv
from scipy.stats import norm

from pypsa_flexoptions.errors import InputError, some

PROBABILITIES = (0.03, 0.17, 0.6, 0.17, 0.03)
"""Probability of each level, lowest first. The outer ones are small to reach into the tails."""

SPREADS = {"wind": 0.52, "solar": 0.3}
"""Those of a fleet whose size is not known. Wind is that of RTS-GMLC's four farms together."""

LOAD_SPREAD = 0.028
"""The root mean square of RTS-GMLC's load error in 2020, as a share of the forecast."""

_STEPS = 2000  # of the grid of forecasts on which levels are computed


def checked_probabilities(probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """The probabilities as an array: at least two, all positive, summing to one."""
    try:
        p = np.asarray(probabilities, dtype=float)
    except (TypeError, ValueError):
        p = np.empty(0)
    if p.ndim != 1 or len(p) < 2 or not (p > 0).all() or abs(p.sum() - 1) > 1e-6:
        raise InputError(
            f"probabilities is {probabilities!r}: give one positive number for each of at least "
            "two levels, summing to 1."
        )
    return p / p.sum()


def shape(forecast_pu: np.ndarray, kind: str) -> np.ndarray:
    """The standard deviation, per unit of capacity, that a spread of one stands for."""
    if kind == "load":
        return np.abs(forecast_pu)
    f = np.nan_to_num(forecast_pu).clip(0, 1)
    return (f * (1 - f)) ** (0.5 if kind == "wind" else 1.0)


def load_levels(
    forecast: np.ndarray, probabilities: Sequence[float] | np.ndarray, spread: float
) -> np.ndarray:
    """Ascending bin means of a normal distribution whose deviation is `spread` x forecast."""
    return (forecast[..., None] * (1 + spread * normal_scores(probabilities))).clip(min=0)


def normal_scores(probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """The means of a standard normal distribution's bins."""
    p = checked_probabilities(probabilities)
    return -np.diff(norm.pdf(norm.ppf(np.r_[0, p.cumsum()[:-1], 1]))) / p


def percentile_weights(probabilities: np.ndarray, percent: float) -> np.ndarray:
    """By level. Each stands at the middle of its probability, on a normal scale."""
    known = norm.ppf(probabilities.cumsum() - probabilities / 2)
    return np.array([np.interp(norm.ppf(percent / 100), known, one) for one in np.eye(len(known))])


def extended_weights(probabilities: np.ndarray, percent: float) -> np.ndarray:
    """The same. Beyond the outer levels, the line through the last two on each side goes on."""
    known, wanted = norm.ppf(probabilities.cumsum() - probabilities / 2), norm.ppf(percent / 100)
    if not np.isfinite(wanted):
        raise InputError(f"Beyond the levels, the percentile {percent!r} must lie within (0, 100).")
    below = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[below]) / (known[below + 1] - known[below])
    weights = np.zeros(len(known))
    weights[[below, below + 1]] = 1 - share, share
    return weights


def default_levels(
    forecast_pu: np.ndarray, probabilities: Sequence[float] | np.ndarray, kind: str, spread: float
) -> np.ndarray:
    """Ascending levels per unit of capacity, of shape `forecast_pu.shape + (levels,)`.

    Output follows a Beta distribution whose mean is the forecast f. Its standard deviation is
    `spread * sqrt(f (1 - f))` for `kind="wind"` and `spread * f (1 - f)` for `kind="solar"`.
    Each level is the mean of its probability bin, so the levels' weighted mean is f. A forecast
    of 0, or of 1 and above, is taken as certain.
    """
    p = checked_probabilities(probabilities)
    forecast = np.asarray(forecast_pu, dtype=float)
    if kind not in SPREADS:
        raise InputError(f"There is no error model for {kind!r}: choose from {some(SPREADS)}.")
    if not 0 <= spread < 1:
        raise InputError(
            f"The {kind} spread is {spread}: give at least 0 and less than 1 "
            f"(the default is {SPREADS[kind]})."
        )
    if (bad := ~np.isfinite(forecast) | (forecast < 0)).any():
        raise InputError(
            f"The {kind} forecast holds {some(np.unique(forecast[bad]))}: "
            "give finite values of at least 0, per unit of capacity."
        )
    if spread < 1e-4:  # as good as none, and too narrow for the Beta functions
        return np.repeat(forecast[..., None], len(p), axis=-1)

    # Linear interpolation keeps the order, the bounds and the mean of the grid's levels.
    grid = _levels_on_grid(tuple(p), kind, spread)
    slope = np.diff(grid, axis=0, append=grid[-1:])
    flat = forecast.ravel()
    levels = np.empty((flat.size, len(p)))
    for start in range(0, flat.size, 2**14):  # in pieces that fit the cache
        f = flat[start : start + 2**14]
        position = np.minimum(f, 1) * _STEPS
        row = position.astype(int)
        piece = grid.take(row, axis=0) + slope.take(row, axis=0) * (position - row)[:, None]
        piece[f > 1] = f[f > 1, None]
        levels[start : start + 2**14] = piece
    return levels.reshape(*forecast.shape, len(p))


@lru_cache(maxsize=8)
def _levels_on_grid(probabilities: tuple[float, ...], kind: str, spread: float) -> np.ndarray:
    """Levels for the forecasts 0, 1 / _STEPS, ..., 1."""
    p, f = np.array(probabilities), np.arange(1, _STEPS)[:, None] / _STEPS
    variance = spread**2 * (f * (1 - f)) ** (1 if kind == "wind" else 2)
    concentration = f * (1 - f) / variance - 1
    a, b = f * concentration, (1 - f) * concentration
    edges = np.cumsum(p)[:-1]
    # Quantiles near 1 are lost to rounding, so those above a half are found from 1 - X.
    mirrored = f - (1 - edges) + _partial_mean(b, a, 1 - edges)
    below = np.where(edges < betainc(a, b, 0.5), _partial_mean(a, b, edges), mirrored)
    means = np.diff(below, axis=1, prepend=0, append=f) / p
    grid = np.vstack([np.zeros_like(p), means, np.ones_like(p)])
    return np.maximum.accumulate(grid.clip(0, 1), axis=1)


def _partial_mean(a: np.ndarray, b: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """E[X; X < x] for X ~ Beta(a, b), where x is the quantile of `probability`."""
    return a / (a + b) * betainc(a + 1, b, betaincinv(a, b, probability))
