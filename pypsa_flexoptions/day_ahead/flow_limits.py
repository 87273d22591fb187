"""Deliverability: every line and transformer keeps within its limits at every level."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions._pypsa import PREFIX
from pypsa_flexoptions.solving.program import Program, entries, take
from pypsa_flexoptions.system.grid import Grid, PowerFlow

_TOLERANCE = 1e-6  # MW
_NEARLY = 0.02  # of a limit: adding these too saves rounds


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
        self.origin, self._limits, *self._bounds = _without_losses(program, np.flatnonzero(rows))
        count = len(self.origin)
        on_flows = self._limits[:, flows.ravel()].tocoo()
        snapshot, branch = np.divmod(on_flows.col, max(flows.shape[1], 1))
        self._by_flow = on_flows.tocsr()
        self._by_branch = entries((count, flows.shape[1]), (on_flows.row, branch, on_flows.data))
        self.snapshot = np.zeros(count, int)
        self.snapshot[on_flows.row] = snapshot
        self.rows = np.full((count, self._injection.shape[1]), -1)  # of those that were added

        # By limit: the phase moves of its snapshot (levels x shifters), and their coefficients.
        moves = program.columns.get(PREFIX + "phase_move")
        self._phase = (
            np.full((*self.rows.shape, 0), -1) if moves is None else moves.index[self.snapshot]
        )
        self._per_degree = np.zeros((count, self._phase.shape[-1]))
        if moves is not None and count:
            angles = program.positions(_pypsa.PHASE_SHIFT, grid.shifters)
            own = self._limits[:, angles.ravel()].tocoo()
            self._per_degree += self._by_branch @ power_flow.per_degree
            self._per_degree[own.row, own.col % len(grid.shifters)] += own.data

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
        loading += (take(x, self._phase) * self._per_degree[:, None]).sum(axis=-1)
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
        phase = place[0], self._phase[row, level], self._per_degree[row]
        added = self._limits[row] + entries((len(row), len(program.cost)), (*place, factors), phase)
        return program.with_rows(sparse.csr_array(added), *(bound[row] for bound in self._bounds))


def _without_losses(
    program: Program, rows: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
    """The limits on flows alone: the row that each comes from, their matrix, and their bounds.

    A branch's loss takes up some of its capacity. At a level it is that of the level's flow, so a
    limit is written once for each line that the loss must lie above, and once for no loss.
    """
    limits, lower, upper = program.matrix[rows], program.row_lower[rows], program.row_upper[rows]
    is_loss = program.columns_like(r"(Line|Transformer)-loss$")
    if not is_loss.any():
        return rows, limits, lower, upper
    lines = np.flatnonzero(program.rows_like(_pypsa.LOSS_ROWS))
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
