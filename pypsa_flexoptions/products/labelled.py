"""Small operations on labelled arrays, and what every view of a market knows of its levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_flexoptions.forecasts.error_model import percentile_weights
from pypsa_flexoptions.solving.algebra import array, axis
from pypsa_flexoptions.system.offers import DIRECTIONS, SIGN, exercise_signs
from pypsa_flexoptions.system.tables import ratio, sum_by


def each_way(up: Any, down: Any) -> Any:
    """One array or expression with the dimension `direction`, from its two halves.

    Args:
        up, down: Numbers, arrays or linopy expressions.

    Examples:
        >>> fo.products.each_way(30, 20).sel(direction="down").item()
        20
    """
    is_up = array([True, False], DIRECTIONS)
    if all(isinstance(half, xr.DataArray | int | float) for half in (up, down)):
        return xr.where(is_up, up, down)
    return up * (1.0 * is_up) + down * (1.0 * ~is_up)


def bands(levels: xr.DataArray) -> xr.DataArray:
    """The distance from each level to the next, with the dimension `tier` in place of `level`.

    Args:
        levels: An array that ascends along `level`, such as triggers in MW.

    Examples:
        >>> import xarray as xr
        >>> fo.products.bands(xr.DataArray([50, 80, 90], {"level": [1, 2, 3]})).values.tolist()
        [30, 10]
    """
    return levels.diff("level", label="lower").rename(level="tier").clip(min=0)


def share(part: xr.DataArray, whole: xr.DataArray) -> xr.DataArray:
    """`part / whole`, and zero where the whole is no more than a solver's rounding.

    Args:
        part, whole: Arrays in the same unit.

    Examples:
        >>> import xarray as xr
        >>> fo.products.share(xr.DataArray([1.0, 0]), xr.DataArray([4.0, 0])).values.tolist()
        [0.25, 0.0]
    """
    return xr.apply_ufunc(ratio, part, whole)


def summed(values: xr.DataArray, dim: str, group: np.ndarray, into: pd.Index) -> xr.DataArray:
    """Along `dim`, into the groups `into`. Members of group -1 are left out."""
    values = values.transpose(dim, ...)
    totals = sum_by(values.to_numpy()[None], group, len(into))[0]
    return array(totals, into, *(values.indexes[d] for d in values.dims[1:]))


def picked(values: xr.DataArray, dim: str, members: np.ndarray, into: pd.Index) -> xr.DataArray:
    """The entries at the positions `members` along `dim`, as the new axis `into`."""
    values = values.transpose(dim, ...)
    return array(values.to_numpy()[members], into, *(values.indexes[d] for d in values.dims[1:]))


@dataclass(frozen=True)
class Forecast:
    """The buyers' possible injections. A load's are negative, and level 1 is always the least.

    Attributes:
        triggers: MW by (snapshot, buyer, level).
        probabilities: By level.
    """

    triggers: xr.DataArray
    probabilities: xr.DataArray

    @property
    def mean(self) -> xr.DataArray:
        """By (snapshot, buyer): the expected injection."""
        return (self.triggers * self.probabilities).sum("level")

    def percentile(self, percent: float) -> xr.DataArray:
        """By (snapshot, buyer): read between the levels on a normal scale, up to the outer ones."""
        weights = percentile_weights(self.probabilities.to_numpy(), percent)
        return (self.triggers * self.probabilities.copy(data=weights)).sum("level")

    @property
    def sign(self) -> xr.DataArray:
        """By direction: +1 for up and -1 for down."""
        return array(SIGN, DIRECTIONS)

    @property
    def exercise(self) -> xr.DataArray:
        """By (level, direction, tier): +1 where an up tier is called, -1 where a down tier is."""
        levels = self.probabilities.indexes["level"]
        return array(exercise_signs(len(levels) - 1), levels, DIRECTIONS, axis("tier", levels[:-1]))

    @property
    def exercise_probability(self) -> xr.DataArray:
        """By (direction, tier): that the buyers end below the tier's top, or above its bottom."""
        return (abs(self.exercise) * self.probabilities).sum("level")
