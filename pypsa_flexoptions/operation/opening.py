"""The levels that storage starts a program from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_flexoptions.solving.program import Program, entries, put, take
from pypsa_flexoptions.system.stocks import Stocks
from pypsa_flexoptions.system.tables import ratio


def opening_levels(program: Program, stocks: Stocks) -> np.ndarray:
    """By stock: the level before the first snapshot, which PyPSA puts into that one's balance."""
    given = -take(program.row_lower, stocks.balance_rows(program)[0]) - stocks.inflow[0]
    return ratio(given, stocks.kept[0])


def opened_with(program: Program, stocks: Stocks, energy: np.ndarray) -> Program:
    """With each store bringing this much `energy` into the first snapshot, its losses taken."""
    program, rows = without_cycles(program, stocks).copy(), stocks.balance_rows(program)[0]
    for bounds in (program.row_lower, program.row_upper):
        put(bounds, rows, -energy - stocks.inflow[0])
    return program


def opened_as(program: Program, stocks: Stocks, x: np.ndarray) -> Program:
    """With each store starting from the level that the schedule `x` starts from."""
    activity = without_cycles(program, stocks).matrix @ x
    first = take(activity, stocks.balance_rows(program)[0])
    return opened_with(program, stocks, -first - stocks.inflow[0])


def without_cycles(program: Program, stocks: Stocks) -> Program:
    """Cyclic storage starts from a given level, and no longer from the one that it ends with."""
    if not stocks.is_store.any():
        return program
    matrix, rows = program.matrix, stocks.balance_rows(program)[0, stocks.is_store]
    levels = stocks.level_columns(program)[:, stocks.is_store]
    for columns, wanted in ((levels[-1], 0.0), (levels[0], -1.0)):
        matrix = matrix + entries(matrix.shape, (rows, columns, wanted - matrix[rows, columns]))
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix)
