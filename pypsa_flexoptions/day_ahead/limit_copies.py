"""PyPSA's own limits, made to hold when options are exercised.

Exercise moves a variable off its schedule. A limit on that variable is copied with the move added
to it, so that ramps, commitment, expansion and maintenance mean just what they mean in PyPSA.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from linopy import LinearExpression, Model

from pypsa_flexoptions.families import PREFIX, Kind, claim_copy, of_kind
from pypsa_flexoptions.solving.algebra import axis, constrain, packed
from pypsa_flexoptions.solving.expressions import TERM, expression, parts


@dataclass(frozen=True)
class Move:
    """How far variables leave their schedule, in each of several outcomes."""

    labels: np.ndarray  # snapshots x members: PyPSA's variables, -1 for those that stay
    change: LinearExpression  # (snapshot, members, level)
    before: np.ndarray | None = None  # members x outcomes, in the snapshot before the first

    def only(self, members: np.ndarray) -> Move:
        return Move(np.where(members, self.labels, -1), self.change, self.before)


def hold_at_each_level(m: Model, name: str, rows: Kind, moves: Sequence[Move]) -> None:
    """Each outcome of the moves must keep within the rows."""
    for family, copy in _copies(m, rows, moves, worst=False):
        for sign, lhs, where in copy:
            constrain(m, f"{name}-{family}", lhs, sign, where)
            claim_copy(m, f"{PREFIX}{name}-{family}", family)


def hold_at_worst(
    m: Model, name: str, rows: Kind, moves: Sequence[Move], is_headroom: bool = False
) -> None:
    """The moves have two outcomes, furthest up and furthest down. Any mix of them must fit.

    An equation is copied as an upper and a lower limit. With `is_headroom`, a solver is told that
    the copy of an inequality leaves its original nothing to do.
    """
    for family, copy in _copies(m, rows, moves, worst=True):
        for sign, lhs, where in copy:
            side = "" if len(copy) == 1 else {"<=": "-upper", ">=": "-lower"}[sign]
            constrain(m, f"{name}-{family}{side}", lhs.isel(level=0, drop=True), sign, where)
            claim_copy(m, f"{PREFIX}{name}-{family}{side}", family, is_headroom and not side)


def _copies(
    m: Model, rows: Kind, moves: Sequence[Move], worst: bool
) -> Iterator[tuple[str, list[tuple[str, LinearExpression, xr.DataArray]]]]:
    tables = [_Table(m, move) for move in moves if (move.labels >= 0).any()]
    for family in of_kind(m, rows):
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
    """A move, arranged to be looked up by the label of the variable it moves.

    An entry is one member in one snapshot. `labels` and `coeffs` are entries x outcomes x terms.
    """

    def __init__(self, m: Model, move: Move) -> None:
        member = next(d for d in move.change.coord_dims if d not in ("snapshot", "level"))
        labels, coeffs, _ = parts(move.change, "snapshot", member, "level")
        self.labels, self.coeffs = (a.reshape(-1, *a.shape[2:]) for a in packed(labels, coeffs))
        # By label: the variable's entry, or -1 if it stays.
        self.entry = np.full(max(v.range[1] for _, v in m.variables.items()) + 1, -1)
        moved = np.flatnonzero(move.labels.ravel() >= 0)
        self.entry[move.labels.ravel()[moved]] = moved
        self.before = np.zeros(self.labels.shape[:2])
        if move.before is not None:
            self.before[: len(move.before)] = move.before

    def moves_in(
        self, labels: np.ndarray, coeffs: np.ndarray, worst_for: str | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the move adds to rows with these terms (rows x terms).

        A term `a * x` gains `a` times the move of `x`. That comes back as labels and coefficients
        (rows x levels x terms). The third result is what it would have gained in the snapshot
        before the first (rows x levels), where the move is a known number.
        """
        # Keep only the terms whose variable moves: rows x 1 x those terms.
        entry, factor = (a[..., None, :] for a in packed(self.entry[labels], coeffs))
        now, before = self._outcomes(factor, worst_for)

        # Each of them brings all the terms of its move, along a last axis that is then merged.
        move_labels = np.where(entry[..., None] >= 0, self.labels[entry, now], -1)
        move_coeffs = factor[..., None] * self.coeffs[entry, now]
        merged = (*move_labels.shape[:-2], -1)
        known = (factor * self.before[entry, before]).sum(axis=-1)
        return move_labels.reshape(merged), move_coeffs.reshape(merged), known

    def _outcomes(self, factor: np.ndarray, worst_for: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The outcome that each term takes at each level, and the one in the snapshot before.

        At a level, every variable takes that level's outcome. In the worst case, each takes
        whichever of its furthest rise (0) and fall (1) pushes the row towards its bound. A ramp
        counts the snapshot before with the other sign, so there the other one is the worst.
        """
        if worst_for is None:
            levels = np.arange(self.labels.shape[1])[:, None]
            return levels, levels
        is_fall = ((factor > 0) != (worst_for == "<=")).astype(int)
        return is_fall, 1 - is_fall


def _copy(
    m: Model, data: xr.Dataset, tables: list[_Table], worst_for: str | None
) -> tuple[LinearExpression, xr.DataArray]:
    """The rows in `data` with the moves added, by level, and which of them a move touches.

    With a sign as `worst_for` there is one level, in which each variable moves against that sign.
    """
    dims = sorted(data["labels"].dims, key=lambda dim: dim != "snapshot")
    data = data.transpose(*dims, TERM)
    # "rows" stands for the axes in `dims`. These two are rows x terms.
    coeffs = np.nan_to_num(data["coeffs"].to_numpy())
    labels = np.where(coeffs != 0, data["vars"].to_numpy(), -1)
    levels = 1 if worst_for else tables[0].labels.shape[1]

    # From here on, terms are rows x levels x terms, and constants rows x levels.
    terms = [tuple(np.repeat(own[..., None, :], levels, axis=-2) for own in (labels, coeffs))]
    const, touched = -data["rhs"].to_numpy()[..., None], np.zeros(labels.shape[:-1], bool)
    for table in tables:
        new_labels, new_coeffs, earlier = table.moves_in(labels, coeffs, worst_for)
        terms.append((new_labels, new_coeffs))
        touched |= (new_labels >= 0).any(axis=(-1, -2))
        if "snapshot" in dims:  # a first ramp starts from where exercise left the last window
            earlier[1:] = 0
            const = const - earlier
            touched |= earlier.any(axis=-1)

    axes = [*(data.indexes[dim] for dim in dims), axis("level", np.arange(1, levels + 1))]
    joined = packed(*(np.concatenate(part, axis=-1) for part in zip(*terms, strict=True)))
    where = (data["labels"] >= 0) & np.isfinite(data["rhs"]) & touched
    return expression(m, axes, *joined, np.where(np.isfinite(const), const, 0.0)), where
