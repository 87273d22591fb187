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

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.opening import opening_levels
from pypsa_flexoptions.operation.steps import Steps, gained
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Block, Program, entries, put, take
from pypsa_flexoptions.system.system import System

STEADY = "step-steady"


def refined(program: Program, system: System, steps: Steps) -> Program:
    """`program` has no day-ahead products, and its storage is not cyclic."""
    of_fast_starts = _commitment_of_fast_starts(program, system)
    program = _without_rows_written_anew(program, of_fast_starts)

    # Other units keep their status through a snapshot, and start or stop once, as it begins.
    is_slow = program.columns_of_kind(Kind.COMMITMENT) & ~of_fast_starts
    once = (is_slow & program.columns_of_kind(Kind.EVENT)) | (program.time < 0)
    columns = _Copies(program.time, once, steps)

    # A row needs a copy for each step only if something in it can change from step to step.
    whole = _about_whole_snapshots(program)
    can_change = program.rows_touching(~is_slow & ~once)
    rows = _Copies(program.row_times(), whole | ~can_change, steps)

    fine = _copied(program, rows, columns, whole).with_coarse_step_of(program, steps.owner)
    fine = _with_looser_levels(fine, system, steps)
    opening = opening_levels(program, system.energy_limits)
    fine = _with_storage_balances(fine, system, steps, opening)
    return _with_steady_commitment(fine, is_slow[columns.source] & (columns.offset > 0))


def _commitment_of_fast_starts(program: Program, system: System) -> np.ndarray:
    """Which columns are their statuses, starts and stops."""
    marked = np.zeros(len(program.cost), bool)
    for attr in ("status", "start_up", "shut_down"):
        put(marked, program.positions(f"Generator-{attr}", system.starters), True)
    return marked


def _without_rows_written_anew(program: Program, of_fast_starts: np.ndarray) -> Program:
    """Fast starts switch in any step. A store has a level in each, which backs its reserves."""
    switching = program.rows_of_kind(Kind.SWITCHING) & program.rows_touching(of_fast_starts)
    return program.without_rows(switching | program.rows_of_kind(Kind.EARLY_RESERVE))


def _about_whole_snapshots(program: Program) -> np.ndarray:
    """The rows that sum over the horizon, or set the level that a snapshot ends with."""
    is_level = program.columns_of_kind(Kind.LEVEL)
    on_levels_alone = ~program.rows_touching(~is_level & (program.time >= 0))
    sets_level = on_levels_alone & (program.row_lower == program.row_upper)
    return ((program.row_times() < 0) | sets_level) & ~program.rows_of_kind(Kind.STORAGE_BALANCE)


def _copied(program: Program, rows: _Copies, columns: _Copies, whole: np.ndarray) -> Program:
    """The program that these copies make up. The `whole` rows take a snapshot's steps together."""
    # A step has its share of a snapshot's output and of its cost, but a start counts in full.
    share = np.where(program.columns_of_kind(Kind.EVENT), 1.0, 1 / columns.count)[columns.source]
    # A snapshot's level is that of its last step.
    is_level = program.columns_of_kind(Kind.LEVEL)[columns.source]
    in_snapshot = np.where(is_level, columns.is_last, share)
    squares = program.hessian.diagonal()[columns.source] * share
    hessian = sparse.csr_array(sparse.diags_array(squares))
    hessian.eliminate_zeros()
    return Program(
        matrix=_matrix(program.matrix, rows, columns, whole, in_snapshot),
        row_lower=program.row_lower[rows.source],
        row_upper=program.row_upper[rows.source],
        cost=program.cost[columns.source] * share,
        hessian=hessian,
        lower=program.lower[columns.source],
        upper=program.upper[columns.source],
        integer=program.integer[columns.source],
        time=columns.time,
        columns=columns.blocks(program.columns),
        rows=rows.blocks(program.rows),
        role=program.role[rows.source],
        defined=program.defined[columns.source],
    )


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
    scale = np.zeros(len(program.role))
    is_level = program.columns_of_kind(Kind.LEVEL)
    scale[rows] = part
    flows = sparse.diags_array(scale) @ program.matrix @ sparse.diags_array(1.0 * ~is_level)
    matrix = sparse.diags_array(1.0 * (scale == 0)) @ program.matrix + flows
    matrix += entries(matrix.shape, (rows, levels, -1.0), (rows[1:], levels[:-1], kept[1:]))
    given = part * energy_limits.inflow[steps.owner][:, stores]
    given[0] += kept[0] * opening[stores]
    program.hold(rows, -given)
    return replace(program, matrix=sparse.csr_array(matrix))


def _with_steady_commitment(program: Program, marked: np.ndarray) -> Program:
    """The marked columns equal those of the step before, which stand just before them."""
    columns = np.flatnonzero(marked)
    change = Linear.of(columns) - Linear.of(columns - 1)
    return program.constrain(STEADY, change, equals=0.0, dims=("row",))
