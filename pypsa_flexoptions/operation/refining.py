"""PyPSA's model on steps that are shorter than its snapshots.

Each row is copied for each step of its snapshot, so a limit between two snapshots holds between any
two steps that lie as far apart. The mean of a snapshot's steps is thus a dispatch PyPSA allows.
Units start and stop with the snapshots. Storage balances, ramps from one step to the next and the
commitment of fast starts are written anew.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.operation.opening import opening_levels
from pypsa_flexoptions.operation.steps import EVENTS, Steps, gained
from pypsa_flexoptions.solving.program import Block, Program, entries, put, take
from pypsa_flexoptions.system.operating_reserves import EARLY
from pypsa_flexoptions.system.system import System

STEADY = "step-steady"
_LEVELS = "|".join(f"{variable}$" for variable in _pypsa.LEVELS.values())


def refined(program: Program, system: System, steps: Steps) -> Program:
    """`program` has no day-ahead products, and its storage is not cyclic."""
    starters = np.zeros(len(program.cost), bool)
    for attr in ("status", "start_up", "shut_down"):
        put(starters, program.positions(f"Generator-{attr}", system.starters), True)
    replaced = program.rows_like(_pypsa.SWITCHING_ROWS) & program.rows_touching(starters)
    program = program.without_rows(replaced | program.rows_like(EARLY))  # each step has a level

    is_event = program.columns_like(rf"\w+-({'|'.join(EVENTS)})$")
    is_slow = program.columns_like(rf"\w+-({'|'.join(_pypsa.COMMITMENT)})$") & ~starters
    once = (is_event & is_slow) | (program.time < 0)
    columns = _Copies(program.time, once, steps)

    # A row that sets a level, or sums over the horizon, is about whole snapshots.
    time, is_level = program.row_times(), program.columns_like(_LEVELS)
    on_levels = ~program.rows_touching(~is_level & (program.time >= 0))
    whole = (time < 0) | (on_levels & (program.row_lower == program.row_upper))
    whole &= ~program.rows_like(_pypsa.STORAGE_ROWS)
    rows = _Copies(time, whole | ~program.rows_touching(~is_slow & ~once), steps)

    part = np.where(is_event, 1.0, 1 / columns.count)[columns.source]
    to_snapshot = np.where(is_level[columns.source], columns.is_last, part)
    fine = Program(
        matrix=_matrix(program.matrix, rows, columns, whole, to_snapshot),
        row_lower=program.row_lower[rows.source],
        row_upper=program.row_upper[rows.source],
        cost=program.cost[columns.source] * part,
        hessian=sparse.csr_array(
            sparse.diags_array(program.hessian.diagonal()[columns.source] * part)
        ),
        lower=program.lower[columns.source],
        upper=program.upper[columns.source],
        integer=program.integer[columns.source],
        time=columns.time,
        columns=columns.blocks(program.columns),
        rows=rows.blocks(program.rows),
        role=program.role[rows.source],
        defined=program.defined[columns.source],
    )
    fine.hessian.eliminate_zeros()
    fine = _with_looser_levels(fine, system, steps)
    fine = _with_storage_balances(
        fine, system, steps, opening_levels(program, system.energy_limits)
    )
    return _with_steady_commitment(fine, (is_slow & ~once)[columns.source] & (columns.offset > 0))


class _Copies:
    """Of columns or rows: one for each step of its snapshot, unless it is needed `once`."""

    def __init__(self, time: np.ndarray, once: np.ndarray, steps: Steps) -> None:
        self._steps, self.once = steps, once
        self.count = np.where(once, 1, steps.counts[time])
        self.first = self.count.cumsum() - self.count
        self.source = np.repeat(np.arange(len(time)), self.count)
        self.offset = np.arange(len(self.source)) - self.first[self.source]
        self.is_last = self.offset == self.count[self.source] - 1
        self.time = np.where(time < 0, -1, steps.edges[time])[self.source] + self.offset

    def blocks(self, blocks: dict[str, Block]) -> dict[str, Block]:
        def copied(block: Block) -> Block:
            if not block.timed:
                return replace(block, index=take(self.first, block.index, -1))
            index = block.index[self._steps.owner]
            offset = self._steps.offset.reshape(-1, *[1] * (index.ndim - 1))
            exists = offset < take(self.count, index, 0)
            return replace(block, index=np.where(exists, self.first[index] + offset, -1))

        return {name: copied(block) for name, block in blocks.items()}


def _matrix(
    matrix: sparse.csr_array,
    rows: _Copies,
    columns: _Copies,
    whole: np.ndarray,
    weights: np.ndarray,
) -> sparse.csr_array:
    """A row's copy takes the columns' copies at the same point of their snapshots.

    A `whole` row takes all their copies, with these weights.
    """
    copied, size = matrix[rows.source].tocoo(), len(columns.source)
    row, source = copied.row, rows.source[copied.row]
    offset = ((rows.offset[row] + 1) * columns.count[copied.col] - 1) // rows.count[source]
    offset *= ~rows.once[source]  # a row on commitments alone holds where they can change
    by_step = row, np.where(whole[source], -1, columns.first[copied.col] + offset), copied.data
    spread = entries((matrix.shape[1], size), (columns.source, np.arange(size), weights))
    summed = (matrix[whole] @ spread).tocoo()
    by_snapshot = rows.first[whole][summed.row], summed.col, summed.data
    return entries((len(rows.source), size), by_step, by_snapshot)


def _with_looser_levels(program: Program, system: System, steps: Steps) -> Program:
    """A limit on a store's level holds at the snapshot's end. On the way, a looser one may."""
    energy_limits, inside = system.energy_limits, steps.offset < steps.counts[steps.owner] - 1
    own = energy_limits.component == "Store"
    names = energy_limits.name[own]
    leeway = energy_limits.leeway[steps.owner][:, own] * inside[:, None, None]
    size, matrix = program.positions("Store-e_nom", names), program.matrix
    for side, (name, bounds) in enumerate(
        {"lower": program.row_lower, "upper": program.row_upper}.items()
    ):
        if (block := program.rows.get(f"Store-fix-e-{name}")) is not None:
            rows, more = block.of(names), leeway[..., side] * energy_limits.size[own].clip(max=1e30)
            put(bounds, rows, take(bounds, rows) + more)
        if (block := program.rows.get(f"Store-ext-e-{name}")) is not None:
            matrix = matrix + entries(matrix.shape, (block.of(names), size, -leeway[..., side]))
    return replace(program, matrix=matrix)


def _with_storage_balances(
    program: Program, system: System, steps: Steps, opening: np.ndarray
) -> Program:
    """Each step gains its part of what the snapshot would at its rates, on top of the last step."""
    energy_limits = system.energy_limits
    if not (stores := energy_limits.is_store).any():
        return program
    rows = energy_limits.balance_rows(program)[:, stores]
    levels = energy_limits.level_columns(program)[:, stores]
    kept = energy_limits.kept[steps.owner][:, stores]
    part, kept = gained(kept, steps.share), kept**steps.share
    scale, is_level = np.zeros(len(program.role)), program.columns_like(_LEVELS)
    scale[rows] = part
    flows = sparse.diags_array(scale) @ program.matrix @ sparse.diags_array(1.0 * ~is_level)
    matrix = sparse.diags_array(1.0 * (scale == 0)) @ program.matrix + flows
    matrix += entries(matrix.shape, (rows, levels, -1.0), (rows[1:], levels[:-1], kept[1:]))
    given = part * energy_limits.inflow[steps.owner][:, stores]
    given[0] += kept[0] * opening[stores]
    program.row_lower[rows] = program.row_upper[rows] = -given
    return replace(program, matrix=sparse.csr_array(matrix))


def _with_steady_commitment(program: Program, marked: np.ndarray) -> Program:
    """The marked columns equal those of the step before, which stand just before them."""
    columns, rows = np.flatnonzero(marked), np.arange(marked.sum())
    matrix = entries((len(rows), len(marked)), (rows, columns, 1.0), (rows, columns - 1, -1.0))
    block = Block(len(program.role) + rows, dims=("row",))
    program = program.with_rows(matrix, 0.0 * rows, 0.0 * rows)
    return replace(program, rows={**program.rows, STEADY: block})
