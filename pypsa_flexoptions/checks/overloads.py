"""The flows that exercise would cause, against the limits of the branches."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse
from scipy.optimize import linprog

from pypsa_flexoptions.day_ahead.awards import Awards
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.system.grid import PowerFlow
from pypsa_flexoptions.system.tables import dense, sum_by

logger = logging.getLogger(__name__)

TOLERANCE = 1e-4  # MW or MWh


def exercised(market: Market, awards: Awards) -> np.ndarray:
    """Snapshots x buses x levels: the change in injection when the products are exercised."""
    size = len(market.grid.buses)
    net = sum_by(awards.sold, market.offers.bus, size) - awards.bought_by_bus(market)
    return np.einsum("tbdr,sdr->tbs", net, market.exercise) * market.traded.deliverable_share


def with_link_moves(market: Market, injection: np.ndarray, moves: np.ndarray) -> np.ndarray:
    grid, size = market.grid, len(market.grid.buses)
    arriving = sum_by(moves * grid.link_efficiency[..., None], grid.link_ends[1], size)
    return injection + arriving - sum_by(moves, grid.link_ends[0], size)


def overloads(
    n: Network, market: Market, awards: Awards, power_flow: PowerFlow
) -> dict[str, tuple[pd.Index, np.ndarray]]:
    """By kind of branch: the names, and the MW beyond the limit (snapshots x names x levels)."""
    grid, values, snapshots = market.grid, awards.schedule.values, market.snapshots
    injection = exercised(market, awards)
    links = market.names["Link"].get_indexer(grid.links)
    size = values["Link-p_nom"][links] * np.where(
        market.system.committable["Link"][links], values["Link-status"][:, links], 1.0
    )
    least, most = (
        _times(dense(n, "Link", attr, grid.links, snapshots), size) - values["Link-p"][:, links]
        for attr in ("p_min_pu", "p_max_pu")
    )
    moves = (
        awards.link_moves
        if market.deliverable
        else _best_link_moves(market, injection, least, most)
    )
    found = {"Link": (grid.links, np.maximum(moves - most[..., None], least[..., None] - moves))}

    injection = with_link_moves(market, injection, moves)
    count, buses, levels = injection.shape
    change = power_flow.flows(injection.transpose(1, 0, 2).reshape(buses, -1))
    change = change.reshape(len(change), count, levels).transpose(1, 0, 2)
    change += np.einsum("bk,tks->tbs", power_flow.per_degree, awards.phase_moves)
    for component, names in power_flow.names.items():
        own, change = change[:, : len(names)], change[:, len(names) :]
        limit = _times(
            dense(n, component, "s_max_pu", names, snapshots), values[f"{component}-s_nom"]
        )
        found[component] = (
            names,
            np.abs(values[f"{component}-s"][..., None] + own) - limit[..., None],
        )
    return found


def warn_of_overloads(n: Network, market: Market, awards: Awards, power_flow: PowerFlow) -> None:
    worst = {
        f"{component} {name!r}": excess
        for component, (names, excesses) in overloads(n, market, awards, power_flow).items()
        for name, excess in zip(names, excesses.max(axis=(0, 2)), strict=True)
        if excess > TOLERANCE
    }
    if worst:
        name = max(worst, key=worst.__getitem__)
        logger.warning(
            "Exercising the awards would overload %d of the branches, %s by most: %.4g MW. The "
            "expected cost is then too low. Pass `deliverability=True`; `audit(n)` lists them all.",
            len(worst),
            name,
            worst[name],
        )


def _times(per_unit: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Zero per unit of an infinite capacity is zero."""
    return np.where(per_unit == 0, 0.0, per_unit * np.nan_to_num(capacity, posinf=1e30))


def _best_link_moves(
    market: Market, injection: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The link flows that balance the islands with the least overload, losses aside."""
    grid = market.grid
    count, _, levels = injection.shape
    moves = np.zeros((count, len(grid.links), levels))
    islands = sparse.eye_array(grid.island.max() + 1, format="csc")
    incidence = (
        islands[:, grid.island[grid.link_ends[1]]] - islands[:, grid.island[grid.link_ends[0]]]
    )
    surplus = sum_by(injection, grid.island, islands.shape[0])
    if not incidence.count_nonzero() or np.abs(surplus).max() < TOLERANCE:
        return moves
    # Each move is a step up or down within the limits, at little cost, plus a step beyond them.
    each = sparse.kron(sparse.eye_array(count), incidence)
    room = np.r_[most.ravel(), -least.ravel()].clip(min=0)
    rounding = sparse.eye_array(each.shape[0])
    matrix = sparse.hstack([each, -each, each, -each, rounding, -rounding])
    cost = np.repeat([1e-3, 1, 1e3], [len(room), len(room), 2 * each.shape[0]])
    bounds = np.c_[np.zeros(len(cost)), np.r_[room, np.full(len(cost) - len(room), np.inf)]]
    for level in range(levels):
        x = linprog(cost, A_eq=matrix, b_eq=-surplus[..., level].ravel(), bounds=bounds).x
        steps = x[: 2 * len(room)].reshape(4, count, -1)
        moves[..., level] = steps[0] - steps[1] + steps[2] - steps[3]
    return moves
