"""Expressions in a program's columns have the values that numpy gives the same arithmetic."""

import linopy
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.solving.linear import Linear
from pypsa_flexoptions.solving.program import Program, take


@pytest.mark.parametrize("seed", range(5))
def test_arithmetic_is_numpys(seed):
    rng = np.random.default_rng(seed)
    x, factor = rng.normal(size=12), rng.normal(size=(3, 2))
    columns, others = rng.integers(-1, 12, (4, 3)), rng.integers(-1, 6, (4, 3, 2))
    p, q = Linear.of(columns), Linear.of(others)
    at_p, at_q = take(x, columns), take(x, others)
    cases = [
        (p - p.before(), np.diff(at_p, axis=0, prepend=0)),
        (p.before(3), np.vstack([np.zeros((3, 3)), at_p[:1]])),
        (p.before(5), np.zeros((4, 3))),
        (factor * p[..., None] + q, factor * at_p[..., None] + at_q),
        ((q * factor).sum().sum(), (at_q * factor).sum(axis=(1, 2))),
        (p.where(factor[:, 0] > 0), at_p * (factor[:, 0] > 0)),
        (p.sum_by(np.array([1, 0, 1]), 2), np.c_[at_p[:, 1], at_p[:, 0] + at_p[:, 2]]),
        (q[..., :0].sum(), np.zeros((4, 3))),
    ]
    for expression, expected in cases:
        assert (expression.as_matrix(12) @ x).reshape(expression.shape) == approx(expected)


def test_a_constraint_has_rows_where_it_is_marked():
    model = linopy.Model()
    p = model.add_variables(coords=[pd.RangeIndex(3, name="snapshot")], name="p")
    model.add_constraints(p.sum() >= 1, name="first")
    model.add_objective(p.sum())
    program = Program.from_model(model)
    p, most = program.variable("p"), np.array([5.0, 6.0, 7.0])
    program = program.constrain(
        "ramp", p - p.before(), at_most=most, where=most > 5, kind=Kind.RAMP
    )
    assert program.rows["ramp"].index.tolist() == [-1, 1, 2]
    assert program.matrix.toarray()[1:].tolist() == [[-1, 1, 0], [0, -1, 1]]
    assert program.row_upper[1:].tolist() == [6, 7]
    assert program.row_lower[1:].tolist() == [-np.inf] * 2
    assert program.rows_of_kind(Kind.RAMP | Kind.FLOW).tolist() == [False, True, True]
