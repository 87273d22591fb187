"""PyPSA's own limits, made to hold when options are exercised.

Exercise moves a variable off its schedule. A limit on that variable is copied with the move added
to it, so that ramps, commitment, expansion and maintenance mean just what they mean in PyPSA.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy import LinearExpression, Model

from pypsa_flexoptions._pypsa import families
from pypsa_flexoptions.day_ahead.algebra import (
    TERM,
    axis,
    constrain,
    expression,
    packed,
    parts,
)


@dataclass(frozen=True)
class Move:
    """How far variables leave their schedule, in each of several outcomes."""

    labels: np.ndarray  # snapshots x members: PyPSA's variables, -1 for those that stay
    change: LinearExpression  # (snapshot, members, level)
    before: np.ndarray | None = None  # members x outcomes, in the snapshot before the first

    def only(self, members: np.ndarray) -> Move:
        return Move(np.where(members, self.labels, -1), self.change, self.before)


def hold_at_each_level(m: Model, name: str, rows: re.Pattern[str], moves: Sequence[Move]) -> None:
    """Each outcome of the moves must keep within the rows."""
    for family, copy in _copies(m, rows, moves, worst=False):
        for sign, lhs, where in copy:
            constrain(m, f"{name}-{family}", lhs, sign, where)


def hold_at_worst(m: Model, name: str, rows: re.Pattern[str], moves: Sequence[Move]) -> None:
    """The moves have two outcomes, furthest up and furthest down. Any mix of them must fit."""
    for family, copy in _copies(m, rows, moves, worst=True):
        for sign, lhs, where in copy:
            side = "" if len(copy) == 1 else {"<=": "-upper", ">=": "-lower"}[sign]
            constrain(m, f"{name}-{family}{side}", lhs.isel(level=0, drop=True), sign, where)


def _copies(
    m: Model, rows: re.Pattern[str], moves: Sequence[Move], worst: bool
) -> Iterator[tuple[str, list[tuple[str, LinearExpression, xr.DataArray]]]]:
    tables = [_Table(m, move) for move in moves if (move.labels >= 0).any()]
    for family in families(m, rows):
        data = m.constraints[family].data
        if "name" in data.dims and tables:
            hit = xr.DataArray(
                np.any([t.entry[data["vars"].to_numpy()] >= 0 for t in tables], axis=0),
                dims=data["vars"].dims,
            )
            data = data.isel(name=hit.any([d for d in hit.dims if d != "name"]).to_numpy())
        if tables and data["labels"].size:
            sign = str(data["sign"].to_numpy().flat[0])
            signs = ["<=", ">="] if worst and sign == "=" else [sign]
            yield family, [(s, *_copy(m, data, tables, s if worst else None)) for s in signs]


class _Table:
    """A move, arranged to be looked up by the label of the variable it moves."""

    def __init__(self, m: Model, move: Move) -> None:
        member = next(d for d in move.change.coord_dims if d not in ("snapshot", "level"))
        labels, coeffs, _ = parts(move.change, "snapshot", member, "level")
        self.labels, self.coeffs = (a.reshape(-1, *a.shape[2:]) for a in packed(labels, coeffs))
        self.entry = np.full(max(v.range[1] for _, v in m.variables.items()) + 1, -1)
        moved = np.flatnonzero(move.labels.ravel() >= 0)
        self.entry[move.labels.ravel()[moved]] = moved
        self.before = np.zeros(self.labels.shape[:2])
        if move.before is not None:
            self.before[: len(move.before)] = move.before


def _copy(
    m: Model, data: xr.Dataset, tables: list[_Table], worst_for: str | None
) -> tuple[LinearExpression, xr.DataArray]:
    """The rows in `data` with the moves added, by level, and which of them a move touches."""
    dims = sorted(data["labels"].dims, key=lambda dim: dim != "snapshot")
    data = data.transpose(*dims, TERM)
    own_coeffs = np.nan_to_num(data["coeffs"].to_numpy())
    own = np.where(own_coeffs != 0, data["vars"].to_numpy(), -1)
    count = 1 if worst_for else tables[0].labels.shape[1]
    shape = (*own.shape[:-1], count, -1)
    labels = [np.repeat(own[..., None, :], count, axis=-2)]
    coeffs = [np.repeat(own_coeffs[..., None, :], count, axis=-2)]
    const = -data["rhs"].to_numpy()[..., None]
    touched = np.zeros(own.shape[:-1], bool)
    for table in tables:
        entry, factor = (a[..., None, :] for a in packed(table.entry[own], own_coeffs))
        outcome = np.arange(count)[:, None]
        earlier = outcome
        if worst_for:
            outcome = ((factor > 0) != (worst_for == "<=")).astype(int)
            earlier = 1 - outcome
        labels.append(
            np.where(entry[..., None] >= 0, table.labels[entry, outcome], -1).reshape(shape)
        )
        coeffs.append((factor[..., None] * table.coeffs[entry, outcome]).reshape(shape))
        touched |= (labels[-1] >= 0).any(axis=(-1, -2))
        if "snapshot" in dims:  # a first ramp starts from where exercise left the last window
            carried = (factor * table.before[entry, earlier]).sum(axis=-1)
            carried[1:] = 0
            const = const - carried
            touched |= carried.any(axis=-1)
    axes = [*(data.indexes[dim] for dim in dims), axis("level", np.arange(1, count + 1))]
    terms = packed(np.concatenate(labels, axis=-1), np.concatenate(coeffs, axis=-1))
    where = (data["labels"] >= 0) & np.isfinite(data["rhs"]) & touched
    return expression(m, axes, *terms, np.where(np.isfinite(const), const, 0.0)), where
