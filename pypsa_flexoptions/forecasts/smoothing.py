"""How forecast errors cancel over the region that a fleet covers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist


@dataclass(frozen=True)
class _Kind:
    site: float  # the spread of one site
    reach: float  # km over which the errors of two sites part ways
    shared: float  # the correlation that is left at any distance


# A site's spread is that of the median plant of NREL-118 for wind, and of RTS-GMLC for solar. The
# reach gives Germany its published error. docs/forecasts.md compares the results with the data.
_KINDS = {"wind": _Kind(0.58, 55.0, 0.02), "solar": _Kind(0.78, 130.0, 0.04)}
_DENSITY = 0.11  # MW per km2: Germany's wind, and its solar, in 2014
_EARTH = 6371.0  # km


def distances(places: np.ndarray) -> np.ndarray | None:
    """Km between places (longitude, latitude). None if these are no such coordinates."""
    lon, lat = np.radians(places.T)
    if not places.any() or not (np.abs(places) <= [360, 90]).all():
        return None
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return _EARTH * cdist(points, points)


def fleet_spread(kind: str, capacity: np.ndarray, places: np.ndarray) -> float:
    """The spread of a fleet's total, for its MW at each of these places.

    A bus may stand for a whole country, so its capacity is taken to lie around it, over the area
    that so many MW cover. Without coordinates the fleet is one such area.
    """
    own = _KINDS[kind]
    places, at = np.unique(places, axis=0, return_inverse=True)
    capacity = np.bincount(at.ravel(), capacity)
    if (apart := distances(places)) is None:
        capacity, apart = capacity.sum(keepdims=True), np.zeros((1, 1))
    # Each area is a Gaussian cloud with the variance of a disc, and so is the correlation.
    radius_squared = capacity / _DENSITY / np.pi
    width = own.reach**2 + (radius_squared[:, None] + radius_squared) / 2
    local = own.reach**2 / width * np.exp(-(apart**2) / width)
    share = capacity / capacity.sum()
    return float(own.site * np.sqrt(own.shared + (1 - own.shared) * share @ local @ share))
