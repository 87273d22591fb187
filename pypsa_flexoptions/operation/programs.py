"""A model as the program that every market and dispatch starts from."""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.solving.program import DEFINING, SELDOM, Block, Program, put
from pypsa_flexoptions.system.curves import SEGMENT_ROWS, SQUARE, Curves
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.system import System

_CURVE = "-marginal_cost_piecewise"  # PyPSA's variables for such a cost start with this


def program_of(model: linopy.Model, system: System) -> Program:
    """With the user's and the product's names set apart, and participants' costs made linear."""
    curves = system.curves
    convex = [
        name
        for name in model.variables.sos
        if (component := name.partition(_CURVE)[0]) != name
        and model[name].indexes["name"].isin(curves.name[curves.component == component]).all()
    ]
    program = Program.from_model(model, unordered=convex)
    column_names, row_names = _pypsa.names_in_program(model)
    program = replace(
        program,
        columns={column_names[name]: block for name, block in program.columns.items()},
        rows={row_names[name]: block for name, block in program.rows.items()},
    )
    program = _with_roles(program, system.grid)
    return _with_segments(_without_weights(program, curves), system)


def _with_roles(program: Program, grid: Grid) -> Program:
    """Few ramp limits bind, and on a grid of fixed size and without losses few flow limits do."""
    role, ramps = program.role.copy(), _pypsa.RAMP_ROWS.pattern
    role[program.rows_like(rf"({_pypsa.PREFIX}\w+-)?{ramps}")] = SELDOM
    if program.columns_like(r"(Line|Transformer)-(s_nom|loss)$").any():
        return replace(program, role=role)
    defined = program.columns_like(_pypsa.FLOWS)
    role[program.rows_touching(defined) & (program.row_lower < program.row_upper)] = SELDOM
    role[program.rows_like(_pypsa.KIRCHHOFF_ROWS)] = DEFINING
    put(role, balance_rows(program, grid.buses)[:, ~grid.is_slack], DEFINING)
    return replace(program, role=role, defined=defined)


def _without_weights(program: Program, curves: Curves) -> Program:
    """Without PyPSA's rows for the convex costs, and its weights on their breakpoints."""
    weights = np.zeros(len(program.cost), bool)
    for component in set(curves.component):
        for name, block in program.columns.items():
            if name.startswith(f"{component}{_CURVE}_") and block.names is not None:
                put(weights, block.of(curves.name[curves.component == component]), True)
    program = program.fixed(weights, 0.0).copy()
    put(weights, curves.cost_columns(program), True)
    rows = program.rows_touching(weights) & program.rows_like(_pypsa.CURVE_ROWS)
    program.row_lower[rows], program.row_upper[rows], program.role[rows] = -np.inf, np.inf, SELDOM
    return program


def _with_segments(program: Program, system: System) -> Program:
    """Each cost is a column that lies above its curve's segments, or above its square's chords."""
    curves, weight = system.curves, system.weight
    if not len(curves):
        return program
    stays = np.ones(len(program.cost))
    put(stays, program.columns_of(curves.variable, curves.name)[:, curves.is_square], 0.0)
    hessian = sparse.csr_array(
        sparse.diags_array(stays) @ program.hessian @ sparse.diags_array(stays)
    )
    hessian.eliminate_zeros()
    program = replace(program, hessian=hessian)
    for component in sorted(set(curves.component[curves.is_square])):
        names = curves.name[curves.is_square & (curves.component == component)]
        variable = f"{component}-{SQUARE}"
        program = program.with_columns(variable, np.ones((len(weight), len(names)), bool), weight)
        block = Block(program.columns[variable].index, pd.Index(names), ("snapshot", "name"))
        program = replace(program, columns={**program.columns, variable: block})
    matrix, lower = curves.above(program)
    program = program.with_block(SEGMENT_ROWS, curves.used, matrix[curves.used.ravel()])
    rows = program.rows[SEGMENT_ROWS].index
    put(program.row_lower, rows, lower)
    put(program.role, rows[:, curves.is_square, 1:], SELDOM)  # many, and few of them bind
    return program
