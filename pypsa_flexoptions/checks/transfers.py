"""Whether the bidding zones can trade what a schedule, and exercise on top of it, ask of them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pypsa_flexoptions.checks.overloads import exercised
from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.tables import sum_by


def beyond_transfers(
    market: Market, zones: BiddingZones, awards: Awards
) -> tuple[np.ndarray, np.ndarray]:
    """Snapshots x zones: the MW that no trade can carry as scheduled, and the same by level."""
    grid = market.grid
    injected = (awards.virtual + awards.unmet)[:, grid.zone] * grid.hub
    for port in market.system.ports:
        own = port.factor * awards.schedule.values[port.variable]
        injected = injected + sum_by(own, port.bus, len(grid.buses))
    surplus = sum_by(injected, zones.zone, len(zones.names))
    changes = sum_by(exercised(market, awards), zones.zone, len(zones.names))
    by_level = [_stranded(zones, surplus + change) for change in np.moveaxis(changes, -1, 0)]
    return _stranded(zones, surplus), np.stack(by_level, -1) * bool(market.tiers.size)


def _stranded(zones: BiddingZones, surplus: np.ndarray) -> np.ndarray:
    """What is left of each zone's surplus or deficit after the best trade."""
    exports = sparse.kron(sparse.eye_array(len(surplus)), zones.exports)
    left = sparse.eye_array(surplus.size)
    capacity = zones.capacity.reshape(-1, 2)
    bounds = np.vstack([capacity[:, ::-1] * [-1, 1], [[0, np.inf]] * 2 * surplus.size])
    cost = np.r_[np.zeros(len(capacity)), np.ones(2 * surplus.size)]
    matrix = sparse.hstack([exports, left, -left])
    found = linprog(cost, A_eq=matrix, b_eq=surplus.ravel(), bounds=bounds)
    return found.x[len(capacity) :].reshape(2, *surplus.shape).sum(axis=0)
