"""The real-time prices that a cleared day-ahead market expects."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.stages.virtual import FORESEEN
from pypsa_flexoptions.system.tables import sum_by


def expected_prices(market: Market, awards: Awards, available: np.ndarray) -> np.ndarray:
    """Snapshots x buses: the day-ahead price, moved as at the level nearest to `available`."""
    grid, buyers = market.grid, market.buyers
    zone, zones = grid.zone[buyers.bus], len(grid.zones)
    error = awards.schedule.triggers(buyers) - available[..., None]
    distance = np.abs(sum_by(error, zone, zones))  # snapshots x zones x levels
    nearest = (distance <= distance.min(axis=-1, keepdims=True) + 1e-9) * market.probabilities
    by_level = (
        _of_options(market, awards)
        if market.traded.by_level and not market.rules.has_bidder
        else awards.result(FORESEEN, market)
    )
    move = (by_level * nearest).sum(axis=-1) / nearest.sum(axis=-1)
    return awards.schedule.prices + move[:, grid.zone] * (grid.zone >= 0)


def _of_options(market: Market, awards: Awards) -> np.ndarray:
    """Snapshots x zones x levels: the expected price less the day-ahead one (Appendix B).

    An up tier's price is the sum of probability times price over the levels below it, and a down
    tier's the same, negated, over those above. Each tier is read on the side that buyers need.
    """
    grid = market.grid
    energy = grid.zone_mean(awards.schedule.prices)[..., None]
    prices = grid.zone_mean(awards.prices)
    need = sum_by(awards.bought + awards.self_hedged, grid.zone[market.buyers.bus], len(grid.zones))
    below = np.where(need[:, :, 0] >= need[:, :, 1], prices[:, :, 0], energy + prices[:, :, 1])
    return np.diff(below, prepend=0, append=energy) / market.probabilities - energy
