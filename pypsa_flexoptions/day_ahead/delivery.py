"""Deliverability: every branch keeps within its limits at every level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from linopy import LinearExpression, Model
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.day_ahead.algebra import (
    array,
    axis,
    constrain,
    labels_of,
    total,
    variable,
)
from pypsa_flexoptions.day_ahead.layout import Layout
from pypsa_flexoptions.day_ahead.shadows import Move, hold_at_each_level
from pypsa_flexoptions.design.market import Market
from pypsa_flexoptions.solving.program import Program, entries, take
from pypsa_flexoptions.system.grid import Grid, PowerFlow

_TOLERANCE = 1e-6  # MW
_NEARLY = 0.02  # of a limit: adding these too saves rounds


@dataclass(frozen=True)
class LinkMoves:
    move: Move
    injection: LinearExpression  # (snapshot, bus, level)
    losses: LinearExpression  # (snapshot, zone, direction, tier): what sellers must make up
    cost: LinearExpression


def move_links(m: Model, market: Market, lay: Layout) -> LinkMoves:
    """Transmission links re-dispatch freely at each level, within their own limits."""
    grid = market.grid
    link = axis("link", grid.links)
    change = variable(m, "link_move", [lay.snapshot, link, lay.level], -np.inf)
    move = Move(labels_of(m, "Link-p", grid.links), change)
    watched = np.array([("Link", name) in grid.watched for name in link], bool)
    for rows in (_pypsa.CAPACITY_ROWS, _pypsa.RAMP_ROWS):
        hold_at_each_level(m, "link", rows, [move.only(watched)])
    start, end = grid.link_ends
    arrives = change * lay.by(grid.link_efficiency, link)
    injection = total(arrives, "link", end, lay.bus) - total(change, "link", start, lay.bus)
    lost = total(
        change * lay.by(1 - grid.link_efficiency, link), "link", grid.zone[start], lay.zone
    )
    losses = (
        lost * array(_tiers_for_levels(len(lay.tier)), lay.level, lay.direction, lay.tier)
    ).sum("level")
    return LinkMoves(move, injection, losses, change * (lay.chance * lay.by(grid.link_cost, link)))


def _tiers_for_levels(tiers: int) -> np.ndarray:
    """Levels x directions x tiers: the options whose exercise gives one MW at one level alone.

    The lower half of the levels is met with up tiers, the upper half with down tiers.
    """
    options = np.zeros((tiers + 1, 2, tiers))
    for level in range(tiers + 1):
        if level <= (tiers - 1) // 2:
            options[level, 0, level] = 1
            options[level, 0, level - 1] -= level > 0
        else:
            options[level, 1, level - 1] = -1
            options[level, 1, level : level + 1] = 1
    return options


def balance_buses(m: Model, market: Market, lay: Layout, exercised: LinearExpression) -> None:
    """What exercise injects at each bus. Within an island it must add up to nothing."""
    grid = market.grid
    axes = [lay.snapshot, lay.bus, lay.level]
    injection = variable(m, "injection", axes, -np.inf, where=grid.electric[:, None])
    constrain(m, "injection", exercised - injection, "=")
    if len(grid.links):  # without links, the zones' balances say the same
        island = axis("island", grid.island.max().item() + 1)
        constrain(m, "island", total(injection, "name", grid.island, island), "=")


class FlowLimits:
    """PyPSA's limits on lines and transformers, at every level, added as they are found broken.

    Few of them ever bind, and each is a dense row, so writing them all out is far slower.
    """

    def __init__(self, program: Program, grid: Grid, power_flow: PowerFlow) -> None:
        self.power_flow = power_flow
        self._injection = program.columns[PREFIX + "injection"].index  # snapshot, level, bus
        flows = np.hstack([program.positions(f"{c}-s", x) for c, x in power_flow.names.items()])
        watched = [(c, name) in grid.watched for c, x in power_flow.names.items() for name in x]
        marked = np.zeros(len(program.cost) + 1, bool)
        marked[flows[:, np.array(watched, bool)]] = True
        rows = program.rows_like(_pypsa.FLOW_ROWS) & program.rows_touching(marked[:-1])
        self._limits = program.matrix[rows]
        self._bounds = program.row_lower[rows], program.row_upper[rows]
        on_flows = self._limits[:, flows.ravel()].tocoo()
        snapshot, branch = np.divmod(on_flows.col, max(flows.shape[1], 1))
        self._by_flow = on_flows.tocsr()
        self._by_branch = entries(
            (rows.sum(), flows.shape[1]), (on_flows.row, branch, on_flows.data)
        )
        self.snapshot = np.zeros(rows.sum(), int)
        self.snapshot[on_flows.row] = snapshot
        self.rows = np.full((rows.sum(), self._injection.shape[1]), -1)  # of those that were added

    def __call__(self, program: Program, x: np.ndarray) -> Program | None:
        """The program with the limits that `x` breaks, and those it nearly does; else None."""
        if not (self.near(x, 0.0) & (self.rows < 0)).any():
            return None
        return self.add(program, self.near(x, _NEARLY) & (self.rows < 0))

    def near(self, x: np.ndarray, margin: float) -> np.ndarray:
        """Limits x levels: those that `x` breaks, or comes within this share of."""
        if not self.rows.size:
            return self.rows >= 0
        snapshots, levels, buses = self._injection.shape
        change = self.power_flow.flows(take(x, self._injection).reshape(-1, buses).T)
        change = change.reshape(-1, snapshots, levels).transpose(1, 0, 2).reshape(-1, levels)
        loading = (self._limits @ x)[:, None] + self._by_flow @ change
        lower, upper = (bound[:, None] for bound in self._bounds)
        size = np.nan_to_num(np.minimum(abs(lower), abs(upper)), posinf=0)
        return np.maximum(loading - upper, lower - loading) > _TOLERANCE - margin * size

    def add(self, program: Program, limits: np.ndarray) -> Program:
        """The program with the marked limits (limits x levels)."""
        row, level = np.nonzero(limits)
        self.rows[row, level] = len(program.row_lower) + np.arange(len(row))
        factors = self.power_flow.factors(self._by_branch[row])
        factors[np.abs(factors) < 1e-9] = 0
        place = np.arange(len(row))[:, None], self._injection[self.snapshot[row], level]
        added = self._limits[row] + entries((len(row), len(program.cost)), (*place, factors))
        return program.with_rows(sparse.csr_array(added), *(bound[row] for bound in self._bounds))
