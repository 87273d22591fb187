"""Bounds that keep a short window from deciding what a later one cannot live with."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_flexoptions.solving.presolve import Presolve
from pypsa_flexoptions.solving.program import Program, last_snapshots, spans

_HUGE = 1e8  # a larger term counts as infinite, for it would round the others away
_HOPS = 2  # within a snapshot: from a store's bus through a link to the next bus, and back


def look_back(program: Program, constant: np.ndarray, unknown: np.ndarray) -> None:
    """Narrow each column's bounds to the values from which later columns can still reach theirs.

    A unit that must stop then comes down in time, and a store that must be full charges in time,
    however short the window. No row counts that has an `unknown` column, whose bounds may change.
    """
    presolve = Presolve(program, constant)
    bounds, matrix, free = presolve.bounds(program), presolve.matrix, presolve.free
    time, sides = program.time[free], np.array([bounds.row_lower, bounds.row_upper])
    usable = abs(matrix) @ (unknown[free] | (time < 0)).astype(float) == 0
    box = np.array([bounds.lower, bounds.upper])

    at_one_time = np.flatnonzero(usable & (spans(matrix, time) == 0))
    for _ in range(_HOPS):
        _narrow(box, matrix[at_one_time], sides[:, at_one_time], np.ones(len(free), bool))
    implied = box.copy()

    # The rows that tie one earlier column to those of a later snapshot, the latest first.
    latest, entry = last_snapshots(matrix, time), matrix.tocoo()
    earlier = np.bincount(entry.row, time[entry.col] < latest[entry.row], len(latest))
    linking = usable & (earlier == 1)
    for now in np.unique(latest[linking])[::-1]:
        rows = np.flatnonzero(linking & (latest == now))
        _narrow(box, matrix[rows], sides[:, rows], time < now)
    for own, found, known in zip((program.lower, program.upper), box, implied, strict=True):
        own[free] = np.where(found != known, found, own[free])


def _narrow(box: np.ndarray, rows: sparse.csr_array, sides: np.ndarray, wanted: np.ndarray) -> None:
    """Shrink `box` (lower, upper) for the `wanted` columns to what each row's other terms allow."""
    entry = rows.tocoo()
    terms = np.sort(entry.data * box[:, entry.col], axis=0)  # each term at its least and its most
    others = np.empty(terms.shape)
    for side, unbounded in enumerate((-np.inf, np.inf)):
        is_infinite = np.abs(terms[side]) > _HUGE
        finite = np.where(is_infinite, 0.0, terms[side])
        total, infinite = (np.bincount(entry.row, v)[entry.row] for v in (finite, is_infinite))
        others[side] = np.where(infinite > is_infinite, unbounded, total - finite)
    own = wanted[entry.col]
    least, most = np.sort((sides[:, entry.row] - others[::-1]) / entry.data, axis=0)[:, own]
    columns, (lower, upper) = entry.col[own], box
    np.maximum.at(lower, columns, np.minimum(least, upper[columns]))
    np.minimum.at(upper, columns, np.maximum(most, lower[columns]))
