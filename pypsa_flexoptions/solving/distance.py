"""Expressions that cost something for leaving a target."""

from __future__ import annotations

import numpy as np

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program


def tied_to(
    program: Program,
    name: str,
    tied: Linear,
    x: np.ndarray,
    rise: np.ndarray | float,
    fall: np.ndarray | float,
) -> Program:
    """A unit above its value at `x` costs `rise`, and one below `fall`. Infinity forbids that way.

    `x` has the program's first columns.
    """
    terms = tied.as_matrix(len(program.cost))
    target = (terms[:, : len(x)] @ x).reshape(tied.shape)
    exists = (np.diff(terms.indptr) > 0).reshape(tied.shape)
    cost = np.stack(np.broadcast_arrays(rise, fall, exists)[:2], axis=-1)
    program = program.with_columns(
        name, exists[..., None] & np.isfinite(cost), cost, kind=Kind.MARKET
    )
    moves = program.variable(name)
    unmoved = tied - moves[..., 0] + moves[..., 1]
    return program.constrain(name, unmoved, equals=target, where=exists, kind=Kind.MARKET)
