"""A model as the program that every market and dispatch starts from."""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_flexoptions import families
from pypsa_flexoptions.families import Kind
from pypsa_flexoptions.operation.dispatch import balance_rows
from pypsa_flexoptions.solving.program import DEFINING, SELDOM, Block, Program, put
from pypsa_flexoptions.system.curves import SEGMENT_ROWS, SQUARE, Curves
from pypsa_flexoptions.system.grid import Grid
from pypsa_flexoptions.system.system import System


def program_of(model: linopy.Model, system: System) -> Program:
    """With hints for the solver, and participants' costs made linear."""
    curves = system.curves
    convex = [name for name in model.variables.sos if _weighs_convex_costs(model, name, curves)]
    program = _with_roles(Program.from_model(model, unordered=convex), system.grid)
    return _with_segments(_without_weights(program, curves), system)


def _weighs_convex_costs(model: linopy.Model, variable: str, curves: Curves) -> bool:
    family = families.of_variable(variable)
    if Kind.COST_WEIGHT not in family.kind:
        return False
    convex = curves.name[curves.component == family.component]
    return bool(model[variable].indexes["name"].isin(convex).all())


def _with_roles(program: Program, grid: Grid) -> Program:
    """Few ramp limits bind, and on a grid of fixed size and without losses few flow limits do."""
    role = program.role.copy()
    role[program.rows_of_kind(Kind.RAMP)] = SELDOM
    if program.columns_of_kind(Kind.BRANCH_SIZE | Kind.LOSS).any():
        return replace(program, role=role)
    defined = program.columns_of_kind(Kind.FLOW)
    role[program.rows_touching(defined) & (program.row_lower < program.row_upper)] = SELDOM
    role[program.rows_of_kind(Kind.KIRCHHOFF)] = DEFINING
    put(role, balance_rows(program, grid.buses)[:, ~grid.is_slack], DEFINING)
    return replace(program, role=role, defined=defined)


def _without_weights(program: Program, curves: Curves) -> Program:
    """Without PyPSA's rows for the convex costs, and its weights on their breakpoints."""
    weights = np.zeros(len(program.cost), bool)
    for block in program.columns.values():
        if Kind.COST_WEIGHT in block.kind and block.names is not None:
            put(weights, block.of(curves.name[curves.component == block.component]), True)
    program = program.fixed(weights, 0.0).copy()
    put(weights, curves.cost_columns(program), True)
    rows = program.rows_touching(weights) & program.rows_of_kind(Kind.CURVE)
    program.lift(rows)
    program.role[rows] = SELDOM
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
        index, kind = program.columns[variable].index, families.of_variable(variable).kind
        block = Block(index, pd.Index(names), ("snapshot", "name"), kind, component)
        program = replace(program, columns={**program.columns, variable: block})
    above_line, intercept = curves.above(program)
    program = program.constrain(SEGMENT_ROWS, above_line, at_least=intercept, where=curves.used)
    chords = program.rows[SEGMENT_ROWS].index[:, curves.is_square, 1:]
    put(program.role, chords, SELDOM)  # they are many, and few of them bind
    return program
