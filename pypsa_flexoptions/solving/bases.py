"""Starting bases for HiGHS's simplex. A poor one costs time, and never changes the optimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from pypsa_flexoptions.solving.presolve import Bounds, Presolve
from pypsa_flexoptions.solving.program import Basis, Program, last_snapshots, spans

_AT_BOUND, _BASIC = highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic
_STRETCH = 24  # snapshots
LONG = 4 * _STRETCH
PINNED = 1e-2  # MW: a capacity that has no more leeway than this either way ties no snapshots


def slack(columns: int, rows: int) -> Basis:
    """The basis to start from when nothing is known."""
    return Basis(np.full(columns, _AT_BOUND, object), np.full(rows, _BASIC, object))


def unfolded(known: Any, program: Program, presolve: Presolve) -> Basis:
    """HiGHS's basis, for all of the program's columns and rows."""
    basis = slack(len(program.cost), len(program.row_lower))
    basis.columns[presolve.free], basis.rows[presolve.kept] = known.col_status, known.row_status
    return basis


def folded(basis: Basis, presolve: Presolve) -> Any:
    return _basis(basis.columns[presolve.free], basis.rows[presolve.kept])


def extended(basis: Basis, program: Program) -> Basis:
    """For a program that has gained rows."""
    rows = np.full(len(program.role) - len(basis.rows), _BASIC, object)
    return Basis(basis.columns, np.r_[basis.rows, rows])


def stages(program: Program, presolve: Presolve) -> np.ndarray | None:
    """By loaded column, the part of the horizon to solve it in first. None if that does not pay.

    A long horizon goes in stretches. Commitment, capacities that are still to be chosen, or a
    budget such as a CO2 cap, tie those too closely: their optima are then a poor start.
    """
    time = program.time[presolve.free]
    is_open = (time < 0) & ((program.upper - program.lower)[presolve.free] > 3 * PINNED)
    if is_open.any() or time.max(initial=0) < LONG or not len(presolve.kept):
        return None
    stretch = time // _STRETCH
    ties = np.diff(presolve.matrix.indptr)[spans(presolve.matrix, stretch) > 0]
    return stretch if len(ties) < 0.02 * len(presolve.kept) and (ties < _STRETCH).all() else None


def stage_by_stage(
    stage: np.ndarray,
    cost: np.ndarray,
    presolve: Presolve,
    bounds: Bounds,
    open_highs: Callable[[], Any],
    run: Callable[[Any], str],
) -> Any:
    """A basis put together from each stage's own optimum, given the stages before it.

    A simplex step costs more the larger the program, so most steps are best taken in the small
    ones. What is left is to make the stages, which storage links, look ahead.
    """
    row_stage = last_snapshots(presolve.matrix, stage)
    x, start = np.where(stage < 0, bounds.upper, 0.0), slack(len(stage), len(row_stage))
    for now in np.unique(stage[stage >= 0]):
        columns, rows = np.flatnonzero(stage == now), np.flatnonzero(row_stage == now)
        block = presolve.matrix[rows]
        known, block = block @ x, block[:, columns]
        highs = open_highs()
        highs.silent()
        highs.addVars(len(columns), bounds.lower[columns], bounds.upper[columns])
        highs.changeColsCost(len(columns), np.arange(len(columns)), cost[columns])
        limits = bounds.row_lower[rows] - known, bounds.row_upper[rows] - known
        highs.addRows(len(rows), *limits, block.nnz, block.indptr, block.indices, block.data)
        if run(highs) == "optimal":
            x[columns], basis = highs.getSolution().col_value, highs.getBasis()
            start.columns[columns], start.rows[rows] = basis.col_status, basis.row_status
    return _basis(start.columns, start.rows)


def _basis(columns: np.ndarray, rows: np.ndarray) -> Any:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = columns.tolist(), rows.tolist()
    basis.alien = True  # HiGHS is to check and complete it
    return basis
