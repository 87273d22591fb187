"""Deliverability: every line and transformer keeps within its limits at every level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.families import PREFIX, Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.operation.zonal import TRADE, exported, in_zones
from pypsa_flexoptions.solving.program import (
    DEFINING,
    SELDOM,
    Block,
    Program,
    entries,
    last_snapshots,
    put,
)
from pypsa_flexoptions.system.bidding_zones import BiddingZones
from pypsa_flexoptions.system.grid import PASSIVE

FLOW_LIMITS, _FLOW_MOVE = PREFIX + "flow_limits", PREFIX + "flow_move"
_TRADE_MOVE = PREFIX + "trade_move"


def with_flow_limits(program: Program, market: Market) -> Program:
    """With the change in each flow at each level, and PyPSA's limits on the changed flows.

    The changes obey PyPSA's own rows for Kirchhoff's laws, given what exercise injects.
    """
    grid, flows = market.grid, _flows(program, market)
    if not flows.size:
        return program
    injection = program.columns[PREFIX + "injection"].index  # snapshots x levels x buses
    everywhere = np.ones((*injection.shape[:2], flows.shape[1]), bool)
    program = program.with_columns(_FLOW_MOVE, everywhere, lower=-np.inf, kind=Kind.MARKET)
    change, size = program.columns[_FLOW_MOVE].index, len(program.cost)
    put(program.defined, change, True)
    _define_idle_injections(program, injection, ~grid.is_slack)

    nodes = balance_rows(program, grid.buses)[:, ~grid.is_slack].ravel()
    cycles = np.flatnonzero(program.rows_of_kind(Kind.KIRCHHOFF))
    laws = program.matrix[np.r_[nodes, cycles]]
    _, limits, lower, upper = _limits(program, market)
    angles = program.positions(_pypsa.PHASE_SHIFT, grid.shifters)
    turns = program.columns.get(PREFIX + "phase_move")
    at_levels, held = [], []
    for level in range(change.shape[1]):
        terms = [(flows, change[:, level], 1.0)]
        terms += [] if turns is None else [(angles, turns.index[:, level], 1.0)]
        moved = entries((size, size), *terms)
        injected = np.arange(len(nodes)), injection[:, level, ~grid.is_slack].ravel(), 1.0
        at_levels.append(laws @ moved + entries(laws.shape, injected))
        held.append(limits + limits @ moved)

    count = change.shape[1]
    program = _with_levels(
        program, _FLOW_MOVE, at_levels, np.zeros((2, count * laws.shape[0])), DEFINING
    )
    return _with_levels(program, FLOW_LIMITS, held, np.tile([lower, upper], count), SELDOM)


def with_transfer_limits(program: Program, zones: BiddingZones) -> Program:
    """The same for a zonal market, whose trade must keep to the transfer capacities."""
    injection = program.variable(PREFIX + "injection")  # snapshots x levels x buses
    everywhere = np.ones((*injection.shape[:2], len(zones.ends[0])), bool)
    program = program.with_columns(_TRADE_MOVE, everywhere, lower=-np.inf, kind=Kind.MARKET)
    change = program.variable(_TRADE_MOVE)
    surplus = in_zones(injection, zones) - exported(change, zones)
    program = program.constrain(_TRADE_MOVE, surplus, equals=0.0, kind=Kind.MARKET)
    return program.constrain(
        PREFIX + "transfer_limits",
        program.variable(TRADE)[:, None] + change,
        at_least=-zones.capacity[:, None, :, 1],
        at_most=zones.capacity[:, None, :, 0],
        kind=Kind.MARKET,
    )


def origins(program: Program, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The rows of PyPSA's that the limits were made from, and the limits' rows by level."""
    index = program.rows[FLOW_LIMITS].index
    return _limits(program, market)[0], np.sort(index[index >= 0]).reshape(index.shape[1], -1)


def _with_levels(
    program: Program, name: str, by_level: list[sparse.csr_array], bounds: np.ndarray, role: int
) -> Program:
    """With these rows, level after level, as a block of snapshots x levels x rows."""
    time = last_snapshots(by_level[0], program.time)
    rank = pd.Series(time).groupby(time).cumcount().to_numpy()
    index = np.full((program.time.max() + 1, len(by_level), rank.max(initial=0) + 1), -1)
    index[time, :, rank] = (
        len(program.role) + np.arange(bounds.shape[1]).reshape(len(by_level), -1).T
    )
    program = program.with_rows(sparse.vstack(by_level, format="csr"), bounds[0], bounds[1], role)
    block = Block(index, dims=("snapshot", "level", "row"), kind=Kind.MARKET)
    return replace(program, rows={**program.rows, name: block})


def _flows(program: Program, market: Market) -> np.ndarray:
    return np.hstack([program.positions(f"{c}-s", market.names[c]) for c in PASSIVE])


def _define_idle_injections(program: Program, injection: np.ndarray, buses: np.ndarray) -> None:
    """Nothing is injected where nobody trades, so a solver need not see those columns."""
    rows = program.rows[PREFIX + "injection"].ordered("level", "name")
    idle = (np.diff(program.matrix.indptr)[rows] == 1) & (rows >= 0) & buses
    program.defined[injection[idle]], program.role[rows[idle]] = True, DEFINING


def _limits(
    program: Program, market: Market
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
    watched = [(c, name) in market.grid.watched for c in PASSIVE for name in market.names[c]]
    marked = np.zeros(len(program.cost), bool)
    put(marked, _flows(program, market)[:, np.array(watched, bool)], True)
    rows = program.rows_of_kind(Kind.FLOW) & program.rows_touching(marked)
    return _without_losses(program, np.flatnonzero(rows))


def _without_losses(
    program: Program, rows: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
    """The limits on flows alone: the row that each comes from, their matrix, and their bounds.

    A branch's loss takes up some of its capacity. At a level it is that of the level's flow, so a
    limit is written once for each line that the loss must lie above, and once for no loss.
    """
    limits, lower, upper = program.matrix[rows], program.row_lower[rows], program.row_upper[rows]
    is_loss = program.columns_of_kind(Kind.LOSS)
    if not is_loss.any():
        return rows, limits, lower, upper
    lines = np.flatnonzero(program.rows_of_kind(Kind.LOSS))
    losses, others = (sparse.diags_array(1.0 * marked) for marked in (is_loss, ~is_loss))
    pairs = (limits @ losses @ program.matrix[lines].T).tocoo()  # a line has its loss once
    line, factor = lines[pairs.col], pairs.data
    combined = limits[pairs.row] - sparse.diags_array(factor) @ program.matrix[line]
    shift = factor * program.row_lower[line]
    return (
        np.r_[rows, rows[pairs.row]],
        sparse.csr_array(sparse.vstack([limits, combined]) @ others),
        np.r_[lower, lower[pairs.row] - shift],
        np.r_[upper, upper[pairs.row] - shift],
    )
