"""Outcomes drawn from forecasts: true to their distributions, persistent, and alike nearby."""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

from pypsa_flexoptions.forecasts.error_model import normal_scores
from pypsa_flexoptions.forecasts.levels import with_mean
from pypsa_flexoptions.forecasts.smoothing import distances

# Hours in which an error fades, and in which it can turn; and the km over which it is shared.
# All are read off RTS-GMLC's errors of 2020.
_MEMORY = {"wind": (5.7, 0.5), "solar": (1.9, 0.15), "load": (24.0, 0.5)}
_REACH = {"wind": 200.0, "solar": 300.0, "load": 3000.0}
_UNPLACED = 0.5  # the correlation of two buses without coordinates
_SCORES = np.linspace(-4, 4, 33)  # normal scores, at which a distribution is held


def correlations(kind: str, bus: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Between the errors of units of one kind, at these buses and (longitude, latitude)."""
    if (apart := distances(places)) is None:
        return np.where(bus[:, None] == bus, 1.0, _UNPLACED)
    return np.exp(-apart / _REACH[kind])


def scores(
    kind: str, hours: np.ndarray, correlation: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Times x units: standard normal, for ascending times in `hours`."""
    gaps = np.diff(hours)
    step = gaps[gaps > 0].min(initial=1.0)
    lead = int(10 * _MEMORY[kind][0] / step) + 1  # steps in which the start is forgotten
    at = lead + np.r_[0, np.round(gaps / step).clip(max=lead).cumsum()].astype(int)
    slow, fast = np.exp(-step / np.array(_MEMORY[kind]))
    variance = (1 + slow * fast) / ((1 - slow * fast) * (1 - slow**2) * (1 - fast**2))
    shocks = rng.standard_normal((at[-1] + 1, len(correlation)))
    series = lfilter([variance**-0.5], [1, -slow - fast, slow * fast], shocks, axis=0)[at]
    strength, patterns = np.linalg.eigh(correlation)
    return series @ (patterns * np.sqrt(strength.clip(min=0))) @ patterns.T


def outcomes(
    levels: np.ndarray, probabilities: np.ndarray, most: np.ndarray | float, score: np.ndarray
) -> np.ndarray:
    """One unit's outcomes at the normal `score` (cases x times), for its levels (times x levels).

    The levels are joined by straight lines on normal probability paper, cut off at zero and at
    `most`, and moved to keep their mean.
    """
    known = normal_scores(probabilities)
    left = (known.searchsorted(_SCORES) - 1).clip(0, len(known) - 2)
    along = (_SCORES - known[left]) / np.diff(known)[left]
    limit = np.broadcast_to(np.asarray(most, float), len(levels))[:, None]
    curve = (levels[:, left] * (1 - along) + levels[:, left + 1] * along).clip(0, limit)
    weights = norm.pdf(_SCORES) / norm.pdf(_SCORES).sum()
    curve = with_mean(curve, weights, (levels @ probabilities)[:, None], limit)
    position = (score.clip(_SCORES[0], _SCORES[-1] - 1e-9) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    rows, below = np.arange(len(curve)), position.astype(int)
    return curve[rows, below] + (position - below) * (curve[rows, below + 1] - curve[rows, below])
