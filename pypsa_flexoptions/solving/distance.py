"""Columns that cost something for leaving a target."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program


def tied_to(
    program: Program,
    name: str,
    columns: np.ndarray,
    target: np.ndarray,
    rise: np.ndarray | float,
    fall: np.ndarray | float,
) -> Program:
    """A unit above the target costs `rise`, and one below it `fall`. Infinity forbids that way."""
    cost = np.stack(np.broadcast_arrays(rise, fall, columns)[:2], axis=-1)
    is_open = (columns >= 0)[..., None] & np.isfinite(cost)
    program = program.with_columns(name, is_open, cost, kind=Kind.MARKET)
    moves = program.variable(name)
    unmoved = Linear.of(columns) - moves[..., 0] + moves[..., 1]
    return program.constrain(name, unmoved, equals=target, where=columns >= 0, kind=Kind.MARKET)
